"""``invasion.toml`` at 248,865 unknowns in popfem and in each peer that is installed, as whole processes."""

import importlib.util
import math
import shutil
from functools import partial

from steady import HERE, best, measure, popfem

CELLS = 352


def main() -> None:
    """Print each program's time, if its total agrees with popfem's."""
    plain = partial(measure, 2, HERE / "plain_dolfinx.py", CELLS)
    quick = {
        "popfem, 2 ranks": partial(popfem, 2, CELLS),
        "DOLFINx and algebraic multigrid, 2 ranks": plain,
        "DOLFINx and MUMPS, 2 ranks": partial(plain, "mumps"),
    }
    runs = dict(zip(quick, best(*quick.values()), strict=True))
    for module, name in (("ngsolve", "NGSolve and UMFPACK, 2 threads"), ("skfem", "scikit-fem and SuperLU")):
        if importlib.util.find_spec(module):
            runs[name] = measure(1, HERE / f"plain_{module}.py", CELLS)
    if freefem := shutil.which("FreeFem++-nw"):
        runs["FreeFEM"] = measure(1, "-v", 0, HERE / "plain_freefem.edp", CELLS, program=freefem)
    ours = runs["popfem, 2 ranks"]
    for name, run in runs.items():
        agrees = math.isclose(run.get("total", math.nan), ours["total"], rel_tol=1e-7)
        print(
            f"{name}: "
            + (
                f"{run['wall']:.1f} s, {run['wall'] / ours['wall']:.1f} times popfem's"
                if agrees
                else f"got {run.get('total')}"
            )
        )


if __name__ == "__main__":
    main()
