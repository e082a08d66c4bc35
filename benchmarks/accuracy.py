"""What knowing the error costs: an estimate at a set resolution, and the search for one that is left open."""

from functools import partial

from steady import HERE, best, measure

import popfem
from popfem.examples import EXAMPLES

INVASION = HERE / "invasion.toml"
SET = {
    "A million unknowns, two ranks": (2, INVASION, "mesh.cells=[704,352]"),
    "A million unknowns, one rank": (1, INVASION, "mesh.cells=[704,352]"),
    "Steady, 8,385 unknowns": (1, INVASION),
    "Steady with the growth rate: disc": (1, EXAMPLES["disc"]),
    "In time: fisher, on cells of size 2": (1, EXAMPLES["fisher"], "mesh.size=2", "time.tolerance=1e-4"),
    "Ages: medfly": (1, EXAMPLES["medfly"]),
    "Ages and space: reserve": (1, EXAMPLES["reserve"]),
}
LEFT_OPEN = {
    "invasion": {},
    "habitats-slow": {},
    "habitats-alike": {},
    "fisher": {},
    "crowded": {"age.cells": None},
}


def run(ranks: int, case: object, *settings: str) -> dict:
    """The whole process of one run."""
    return measure(ranks, "-m", "popfem", "run", case, "--json", "--no-plots", *(f"--set={one}" for one in settings))


def main() -> None:
    """Print the figures of the section on accuracy in docs/performance.md."""
    for name, given in SET.items():
        with_estimate, without = best(partial(run, *given), partial(run, *given, "output.error=false"))
        print(f"{name}: {with_estimate['wall']:.2f} s, {with_estimate['wall'] / without['wall']:.2f} times", flush=True)
    for name, settings in LEFT_OPEN.items():
        summary = min((popfem.run(EXAMPLES[name], settings).summary for _ in range(3)), key=lambda one: one["seconds"])
        own = summary["seconds"] - summary["stages"]["accuracy"]
        print(
            f"{name}, left open: {summary['seconds']:.2f} s, {summary['seconds'] / own:.1f} times its last solve",
            flush=True,
        )


if __name__ == "__main__":
    main()
