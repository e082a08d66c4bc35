"""Time to an error of 1e-3 in the total: popfem at its defaults, beside plain DOLFINx scripts refined uniformly.

All are whole processes on one rank. A script is given its resolution for nothing: only its first run that is accurate
enough counts, though its user could not know that without the others. popfem's time includes its search and estimate.
"""

import math
from collections.abc import Iterable
from functools import partial
from typing import Any

from steady import HERE, best, measure

TARGET = 1e-3
PATIENCE = 120  # seconds of one run, after which a script is refined no further
#: For each problem: its true total, the settings that leave its resolution open, and the script's arguments in turn.
#: The front's script needs LU: under multigrid its Newton's method fails.
PROBLEMS = {
    "invasion": (26835.394, ['--set=mesh={shape="rectangle", x=[0,40], y=[0,20]}'], [[16 * n] for n in range(1, 20)]),
    "front": (2965076.7, [], [[round(20 * 1.25**n) * 3, round(160 * 1.25**n), "mumps"] for n in range(3, 8)]),
}
SCRIPTS = {"invasion": "plain_dolfinx.py", "front": "plain_front.py"}


def first_accurate(script: str, ladder: Iterable[list[Any]], truth: float) -> tuple[list[Any], dict[str, Any]]:
    """The first arguments with which a script meets the target or takes too long, and its run."""
    for arguments in ladder:
        run = {"total": math.nan} | measure(1, script, *arguments)  # a run that fails prints none
        if abs(run["total"] / truth - 1) <= TARGET or run["wall"] > PATIENCE:
            break
    return arguments, run


def main() -> None:
    """Print each program's time and true error."""
    for name, (truth, settings, ladder) in PROBLEMS.items():
        ours = partial(measure, 1, "-m", "popfem", "run", HERE / f"{name}.toml", "--json", "--no-plots", *settings)
        arguments, theirs = first_accurate(script := str(HERE / SCRIPTS[name]), ladder, truth)
        ours()  # compiles
        runs = [ours(), theirs] if theirs["wall"] > 10 else best(ours, partial(measure, 1, script, *arguments))
        for program, run in zip(("popfem", f"the script at {arguments}"), runs, strict=True):
            print(f"{name}, {program}: {run['wall']:.1f} s, error {abs(run['total'] / truth - 1):.1e}", flush=True)


if __name__ == "__main__":
    main()
