"""Steady dispersal at scale: popfem beside a plain DOLFINx script, as whole processes. It takes a few minutes."""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

HERE, BIN = Path(__file__).parent, Path(sys.executable).parent


def measure(ranks: int, *arguments: object, program: str = sys.executable) -> dict[str, Any]:
    """What the program prints, with its seconds and the peak memory of its largest rank."""
    command = [*([BIN / "mpirun", "-n", str(ranks)] if ranks > 1 else []), program, *map(str, arguments)]
    with tempfile.TemporaryDirectory() as scratch, Path(scratch, "printed").open("w+") as printed:
        start = time.perf_counter()
        process = subprocess.Popen(
            command, cwd=scratch, stdout=printed, stderr=subprocess.DEVNULL, env={**os.environ, "OMP_NUM_THREADS": "1"}
        )
        usage = os.wait4(process.pid, 0)[2]
        seconds = time.perf_counter() - start
        printed.seek(0)
        text = printed.read()
    return (json.loads(text) if text.startswith("{") else {}) | {"wall": seconds, "GB": usage.ru_maxrss / 2**20}


def popfem(ranks: int, cells: int, *settings: str, verb: str = "run") -> dict[str, Any]:
    """The benchmark case with this many cells in x."""
    changes = [f"--set={setting}" for setting in (f"mesh.cells=[{cells},{cells // 2}]", *settings)]
    return measure(ranks, "-m", "popfem", verb, HERE / "invasion.toml", "--json", "--no-plots", *changes)


def main() -> None:
    """Print each figure of docs/performance.md."""
    for warm_up in range(2):
        small, adaptive = popfem(1, 64), popfem(1, 64, "method.tolerance=1e-5")
        measure(2, HERE / "plain_dolfinx.py", 16 << warm_up)
    print(
        f"--help {measure(1, '-m', 'popfem', '--help')['wall']:.2f} s, check "
        f"{popfem(1, 64, verb='check')['wall']:.2f} s, small run {small['wall']:.2f} s"
    )
    print(
        f"tolerance 1e-5: {adaptive['seconds']:.1f} s, {adaptive['unknowns']:,} unknowns, estimate "
        f"{adaptive['total_error']:.1e}, true {abs(adaptive['total'] / 26835.394 - 1):.1e}"
    )
    theirs, ours = measure(2, HERE / "plain_dolfinx.py", 704), popfem(2, 704)
    if not math.isclose(theirs["total"], ours["total"], rel_tol=1e-7):
        sys.exit(f"The totals differ: {theirs['total']} and {ours['total']}.")
    for name, run in (("plain DOLFINx", theirs), ("popfem", ours)):
        print(f"{name}, 2 ranks: {run['wall']:.1f} s, {run['GB']:.2f} GB")
    print(
        f"{theirs['wall'] / ours['wall']:.1f} times faster; stages:",
        {k: round(s, 1) for k, s in ours["stages"].items()},
    )
    print(f"two ranks are {popfem(1, 704)['wall'] / ours['wall']:.2f} times faster than one")
    print(f"writing the fields adds {popfem(2, 704, 'output.fields=true')['wall'] - ours['wall']:.1f} s", flush=True)
    for cells in (448, 1408):
        run = popfem(2, cells)
        millions = run["unknowns"] / 1e6
        print(
            f"{run['unknowns']:,} unknowns: {run['wall'] / millions:.1f} s and {run['GB'] / millions:.2f} "
            f"GB a million, {run['linear_iterations']} iterations"
        )


if __name__ == "__main__":
    main()
