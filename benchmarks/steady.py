"""Steady dispersal at scale: popfem beside a plain DOLFINx script, as whole processes. It takes some minutes."""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

HERE, BIN = Path(__file__).parent, Path(sys.executable).parent


def measure(ranks: int, *arguments: object, program: str = sys.executable, one_thread: bool = True) -> dict[str, Any]:
    """What the program prints, with its seconds and the peak memory of its largest rank."""
    env = os.environ | ({"OMP_NUM_THREADS": "1"} if one_thread else {})
    command = [*([BIN / "mpirun", "-n", str(ranks)] if ranks > 1 else []), program, *map(str, arguments)]
    with tempfile.TemporaryDirectory() as scratch, Path(scratch, "printed").open("w+") as printed:
        start = time.perf_counter()
        process = subprocess.Popen(command, cwd=scratch, stdout=printed, stderr=subprocess.DEVNULL, env=env)
        usage = os.wait4(process.pid, 0)[2]
        seconds = time.perf_counter() - start
        printed.seek(0)
        text = printed.read()
    return (json.loads(text) if text.startswith("{") else {}) | {"wall": seconds, "GB": usage.ru_maxrss / 2**20}


def popfem(ranks: int, cells: int, *settings: str, verb: str = "run") -> dict[str, Any]:
    """The benchmark case with this many cells in x."""
    changes = [f"--set={setting}" for setting in (f"mesh.cells=[{cells},{cells // 2}]", *settings)]
    return measure(ranks, "-m", "popfem", verb, HERE / "invasion.toml", "--json", "--no-plots", *changes)


def best(*runs: Callable[[], dict[str, Any]], repeats: int = 3) -> list[dict[str, Any]]:
    """The quickest of each, taking them in turn so that a machine's drift touches all alike."""
    rounds = [[run() for run in runs] for _ in range(repeats)]
    return [min(tries, key=lambda found: found["wall"]) for tries in zip(*rounds, strict=True)]


def show(name: str, run: dict[str, Any]) -> None:
    """One line for a run."""
    stages = ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in run.get("stages", {}).items())
    size = f"; {run['unknowns']:,} unknowns, {run['linear_iterations']} iterations; {stages}" if stages else ""
    print(f"{name}: {run['wall']:.2f} s, {run['GB']:.2f} GB{size}", flush=True)


def main() -> None:
    """Print each figure of docs/performance.md."""
    plain = partial(measure, 2, HERE / "plain_dolfinx.py")
    small = {
        "--help": partial(measure, 1, "-m", "popfem", "--help"),
        "check": partial(popfem, 1, 64, verb="check"),
        "small run": partial(popfem, 1, 64),
        "tolerance 1e-5": partial(popfem, 1, 64, "method.tolerance=1e-5"),
    }
    large = {
        "popfem": partial(popfem, 2, 704),
        "plain DOLFINx": partial(plain, 704),
        "with MUMPS": partial(plain, 704, "mumps"),
        "its floor": partial(plain, 704, "floor"),
        "one rank": partial(popfem, 1, 704),
        "with fields": partial(popfem, 2, 704, "output.fields=true"),
        "smaller": partial(popfem, 2, 448),
        "larger": partial(popfem, 2, 1408),
    }
    others = {
        "the regular case": [],  # timed again among its variants, since the machine drifts
        "unstructured": ['mesh={shape="rectangle", x=[0,40], y=[0,20], size=0.061}'],
        "quadrilaterals": ["mesh.cell=quadrilateral"],
        "degree 4": ["mesh.cells=[352,176]", "method.degree=4"],
        "a jump of 1000 in D": ["habitat.east.diffusion=4000"],
        "strong drift": ["rates.drift=[-20,-50]"],
        "the growth rate too": ["output.growth_rate=true"],
        "cells that cannot be halved": ["mesh.cells=[703,351]"],
    }
    scratch = tempfile.TemporaryDirectory()
    measure(1, HERE / "users_meshes.py", scratch.name)
    others["a Gmsh file"] = [f'mesh={{file="{scratch.name}/field.msh"}}']
    others["a detailed map"] = [
        f'mesh={{file="{scratch.name}/island.geojson", crs="none", units="m", size=0.062}}',
        "boundary.gate.where='y > 18'",
    ]
    runs = {}
    for group, repeats in (
        (small, 5),
        (large, 3),
        ({name: partial(popfem, 2, 704, *given) for name, given in others.items()}, 2),
    ):
        for name, run in zip(group, best(*group.values(), repeats=repeats), strict=True):
            runs[name] = run
            show(name, run)
    scratch.cleanup()
    ours, theirs, adaptive = runs["popfem"], runs["plain DOLFINx"], runs["tolerance 1e-5"]
    if not math.isclose(theirs["total"], ours["total"], rel_tol=1e-7):
        sys.exit(f"The totals differ: {theirs['total']} and {ours['total']}.")
    print(
        f"{theirs['wall'] / ours['wall']:.1f} times faster, totals {abs(ours['total'] / theirs['total'] - 1):.0e} apart"
    )
    print(f"tolerance 1e-5: estimate {adaptive['total_error']:.1e}, true {abs(adaptive['total'] / 26835.394 - 1):.1e}")


if __name__ == "__main__":
    main()
