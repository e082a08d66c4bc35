"""What a yearly event and twenty zones add to a run: ten years of an invasion, on one rank.

One solve on cells of a set size shows the cost of the terms. At the defaults there is also more to be resolved.
"""

from functools import partial
from typing import Any

import numpy as np
from timing import best_time

import popfem

CASE: dict[str, Any] = {
    "model": "dispersal",
    "mesh": {"shape": "rectangle", "x": [0, 40], "y": [0, 20]},
    "rates": {"diffusion": 1.5, "growth": 0.9, "capacity": 50, "mortality": 0.1},
    "habitat": {"wood": {"where": "hypot(x - 22, y - 9) < 6", "capacity": 120}},
    "initial": {"u": "20*exp(-((x - 8)^2 + (y - 10)^2)/9)"},
    "time": {"end": 10},
}


def variants(strength: float) -> dict[str, dict[str, Any]]:
    """Events that take this share, and zones that add this mortality."""
    square = np.array([[0, 0], [5, 0.5], [4.5, 3], [0, 3.5]])
    corners = [(2 + 7.5 * column, 0.7 + 4.8 * row) for column, row in np.ndindex(5, 4)]
    zones = [{"polygon": (square + corner).tolist(), "add": {"mortality": strength}} for corner in corners]
    return {
        "a yearly event": {"event": [{"every": 1, "first": 0.5, "multiply": 1 - strength}]},
        "a yearly event in a habitat": {"event": [{"every": 1, "first": 0.5, "in": "wood", "multiply": 1 - strength}]},
        "twenty zones": {"zone": {f"zone{index}": zone for index, zone in enumerate(zones)}},
    }


if __name__ == "__main__":
    for label, settings in (("one solve", {"output.error": False, "mesh.size": 0.7}), ("defaults", {})):
        print(f"plain, {label}: {(plain := best_time(partial(popfem.run, CASE, settings), 3)):.2f} s")
        for name, tables in variants(0.3).items():
            seconds = best_time(partial(popfem.run, CASE | tables, settings), 3)
            print(f"{name}, {label}: {seconds:.2f} s, {seconds / plain:.2f} times the plain run", flush=True)
