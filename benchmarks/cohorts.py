"""Ages and space: the time to an accuracy on the ``reserve`` example against the first release, and a case on a line.

Run it with ``.venv/bin/python benchmarks/cohorts.py``, in a clone that has the first release in its history. Each time
is that of a warm ``popfem.run`` with the growth rate, without pictures and without an estimate of the error.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import unpack_first_release

ROOT = Path(__file__).resolve().parents[1]
#: The reserve's total, extrapolated from elements of degree 3 with 80 and 160 age cells.
TRUTH = 1959.8
LINE = {
    "model": "age-dispersal",
    "age": {"max": 10, "cells": 100},
    "mesh": {"shape": "interval", "x": [0, 50], "cells": 100},
    "rates": {"diffusion": 1.5, "mortality": "0.1 + 0.02*a", "fertility": "where(a > 2, 0.6, 0)"},
    "boundary": {"rest": {"u": 0}},
    "initial": {"u": "exp(-a - (x - 25)^2 / 20)"},
    "time": {"end": 10},
}
_RUN = """
import json, sys, time, popfem
case, settings = json.loads(sys.argv[1])
popfem.run(case, settings | {"time.end": 0.5})
began = time.perf_counter()
summary = popfem.run(case, settings).summary
seconds = time.perf_counter() - began
print(json.dumps([summary["total"], seconds, summary["stages"]["solve"], summary["factorisations"]]))
"""


def timed(case: object, settings: dict, release: Path | None = None) -> list[float]:
    """The total, the seconds of the run and of its march, and the number of matrices, in a process of its own."""
    settings = settings if release else settings | {"output.error": False}
    env = os.environ | {"OMP_NUM_THREADS": "1"} | ({"PYTHONPATH": str(release)} if release else {})
    command = [sys.executable, "-c", _RUN, json.dumps([case, settings])]
    return json.loads(subprocess.run(command, env=env, capture_output=True, check=True, text=True).stdout)


def main() -> None:
    """Print a line for each run."""
    reserve = str(ROOT / "examples" / "reserve.toml")
    with tempfile.TemporaryDirectory() as scratch:
        unpack_first_release(first := Path(scratch))
        for name, release, goal in (("the first release", first, 2e-2), ("today", None, 1e-3)):
            for cells in (20, 30, 40):
                total, seconds, _, matrices = timed(reserve, {"age.cells": cells}, release)
                error = abs(total / TRUTH - 1)
                print(f"reserve, {name}, {cells} age cells: error {error:.1e}, {seconds:.1f} s, {matrices} matrices")
                if error <= goal:
                    break
        variants = {"plain": {}, "diffusion by age": {"rates.diffusion": "1 + a"}}
        for name, settings in (variants | {"crowded": {"rates.mortality": "0.1 + 0.02*P"}}).items():
            now, then = (timed(LINE, settings, release)[2] for release in (None, first))
            print(
                f"100 steps of 100 ages on 201 nodes, {name}: {now:.2f} s, {now / then:.1f} times the first release's"
            )


if __name__ == "__main__":
    main()
