"""A model and a plan in; a row for each run, and what they say together, out."""

import time
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from popfem.analyses.interfaces.model import Model
from popfem.analyses.questions.journal import Journal
from popfem.analyses.questions.plan import Plan, in_words
from popfem.analyses.questions.runs import Findings, Runs, Viewer
from popfem.analyses.questions.statistics import statistics
from popfem.analyses.solution import Solution
from popfem.analyses.summary import kind_of
from popfem.runtime.errors import InputError, SolverError, counted
from popfem.runtime.parallel import on_root

_MOST_KINDS = 5  # of warnings, and of failures, that the summary repeats from its rows


def run_sweep[S: Solution](
    model: Model[S], plan: Plan, journal: Journal | None = None, viewer: Viewer[S] | None = None
) -> dict[str, Any]:
    """The summary of a sweep. It fails only if every run does. Collective."""
    began = time.perf_counter()
    runs = Runs(model, plan, journal, viewer)
    runs.make()
    found = dict(sorted(runs.found.items()))
    if not (solved := {run: one for run, one in found.items() if "failed" not in one}):
        on_root(lambda: journal.discard() if journal else None)
        failure = InputError if all(one["refused"] for one in found.values()) else SolverError
        raise failure(f"Every run failed. At {in_words(plan[0])}: {found[0]['failed']}")
    # A parameter that is named like a figure goes by its whole key.
    taken = {"failed", *(name for one in solved.values() for name in one)}
    keys = [f"parameters.{key}" if key in taken else key for key in plan.keys]
    rows = [
        dict(zip(keys, plan[run].values(), strict=True))
        | {"failed": one.get("failed")}
        | (one if run in solved else {"total": None, "warnings": []})
        for run, one in found.items()
    ]
    summary = model.header()
    summary |= {"varied": keys, "runs": len(plan), "failures": len(plan) - len(solved), "resumed": runs.resumed}
    if plan.seed is not None:
        summary |= {"draws": len(plan), "seed": plan.seed, **statistics(plan, solved)}
    warnings = [*plan.warnings, *warnings_of(plan, found)]
    return summary | {"rows": rows, "warnings": warnings, "seconds": time.perf_counter() - began}


def warnings_of(plan: Plan, found: Mapping[int, Findings]) -> list[str]:
    """Each kind of failure and of warning once, with the number of runs that have it."""
    failures, doubts = defaultdict(list), defaultdict(list)
    for run, one in found.items():
        if "failed" in one:
            failures[kind_of(one["failed"])].append((run, one["failed"]))
        for kind, warning in {kind_of(warning): warning for warning in one.get("warnings", ())}.items():
            doubts[kind].append((run, warning))

    def told(kinds: Mapping[str, list[tuple[int, str]]], verb: str) -> list[str]:
        lines = []
        for runs in sorted(kinds.values(), key=len, reverse=True)[:_MOST_KINDS]:
            run, first = runs[0]
            where = f"{counted(len(runs), 'run')} {verb}, {'the first ' * (len(runs) > 1)}at {in_words(plan[run])}: "
            is_general = len(runs) == len(plan) and all(text == first for _, text in runs)
            lines.append(first if is_general else where + first)
        return lines + [f"Other runs {verb} for other reasons, which their rows give."] * (len(kinds) > _MOST_KINDS)

    left_out = "The means, quantiles and chances leave out the runs that failed, and may be biased by that."
    return [*told(failures, "failed"), *[left_out] * bool(failures and plan.seed is not None), *told(doubts, "warned")]
