"""Compares popfem's error estimates with the true errors of problems whose answers are known independently.

Each problem runs with its resolution left open, and again at settings that are too coarse. The study fails if a figure
is over 1% off without a warning, or if a run fails. On the tuning half it also fails if a true error is over three
times its estimate; on the blind half that ratio is only reported, so that no constant is ever fitted to it.
"""

import argparse
import math
import sys
from collections.abc import Sequence
from pathlib import Path

from study import picture, report
from study.catalogue import HALVES, problems_of
from study.trial import SETTINGS, SLACK, attempt

from popfem.runtime.parallel import is_root


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the study and print its table; exit only on a fault. `arguments` stand in for the command line's."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="run only the problems whose names contain one of these")
    parser.add_argument("--half", choices=HALVES, default="blind", help="the problems to run; default: blind")
    parser.add_argument("--verbose", action="store_true", help="print a line for each run")
    parser.add_argument("--picture", type=Path, metavar="FILE", help="plot the estimates against the true errors")
    options = parser.parse_args(arguments)

    problems = [(model, problem) for model, group in problems_of(options.half).items() for problem in group]
    names = [problem.name for _, problem in problems]
    for part in options.names:
        if not any(part in name for name in names):
            parser.error(f"no problem's name contains {part!r}. The names are {', '.join(names)}.")

    trials = []
    for model, problem in problems:
        if options.names and not any(part in problem.name for part in options.names):
            continue
        truth = problem.truth()
        for settings in SETTINGS:
            trials.append(attempt(model, problem, truth, settings))
            if options.verbose and is_root():
                print(report.line(trials[-1]), flush=True)

    if is_root():
        print(report.table(trials), end="\n\n", flush=True)
        if options.picture:
            picture.draw(trials, options.picture)
    slack = SLACK if options.half == "tuning" else math.inf
    faults = [f"  {trial.name}, {trial.settings}: {fault}" for trial in trials for fault in trial.faults(slack)]
    if faults:
        sys.exit("\n".join(["Faults in the error study:", *faults]) if is_root() else 1)


if __name__ == "__main__":
    main()
