"""How long a user waits, beside the first release, which is taken from this clone's history.

Five of that release's examples run with their pictures, and a front is marched at degree 4 with 20,000 unknowns.
"""

import math
import os
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

from steady import HERE, best, measure
from timing import unpack_first_release

EXAMPLES = {"invasion": "run", "medfly": "run", "fisher": "run", "traps": "fit", "reserve": "run"}
MARCH = ["run", HERE / "front.toml", "--no-plots", "--set=mesh.size=15", "--set=method.degree=4"]
FRONT_TOTAL = 2965076.7


def run(folder: Path | None, *arguments: object) -> dict[str, Any]:
    """One command of the package in this folder, or of the installed one, with the threads that it gives itself."""
    with mock.patch.dict(os.environ, {"PYTHONPATH": str(folder)} if folder else {}):
        return measure(1, "-m", "popfem", *arguments, "--json", one_thread=False)


def main() -> None:
    """Print both times of each, and the geometric mean of their ratios. Name examples to run only those."""
    with tempfile.TemporaryDirectory() as scratch:
        unpack_first_release(old := Path(scratch))
        ratios = []
        for name in sys.argv[1:] or EXAMPLES:
            command = EXAMPLES[name], old / "popfem" / "examples" / f"{name}.toml"
            then, now = best(partial(run, old, *command), partial(run, None, *command))
            ratios.append(then["wall"] / now["wall"])
            print(f"{name}: {then['wall']:.1f} s then, {now['wall']:.1f} s now, {ratios[-1]:.2f} times", flush=True)
        print(f"geometric mean: {math.prod(ratios) ** (1 / len(ratios)):.2f} times")
        ours = partial(run, None, *MARCH, "--set=output.error=false")
        marches = best(partial(run, old, *MARCH), ours, partial(ours, "--set=time.tolerance=3e-5"))
        for when, one in zip(("then", "now", "now, with longer steps"), marches, strict=True):
            error = abs(one["total"] / FRONT_TOTAL - 1)
            print(f"march {when}: {one['stages']['solve']:.2f} s, {one['steps']} steps, error {error:.1e}")


if __name__ == "__main__":
    main()
