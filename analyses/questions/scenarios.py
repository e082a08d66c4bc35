"""Several versions of a model side by side: their figures, and the changes from the first, which is the base.

Each draw of uncertain parameters serves them all. So a change is known far better than the figures on either side.
"""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from popfem.analyses.interfaces.model import Model, Repeats
from popfem.analyses.questions.journal import Journal
from popfem.analyses.questions.plan import Plan
from popfem.analyses.questions.runs import Findings, Runs, Viewer
from popfem.analyses.questions.statistics import LEVELS, blocks_of, moments
from popfem.analyses.questions.sweep import warnings_of
from popfem.analyses.solution import Solution
from popfem.analyses.summary import Address, error_at, figures_in, nested, value_at
from popfem.runtime.errors import InputError, SolverError
from popfem.runtime.progress import as_part_of

_ZERO_IF_ABSENT = ("removals", "barriers", "balance")


def each_once(count: int) -> Plan:
    """The plan whose runs are so many scenarios."""
    return Plan(["scenario"], np.arange(count, dtype=float)[:, None], np.linspace(0, 1, count)[:, None])


class _ByNumber[S: Solution](Repeats[S]):
    def __init__(self, models: Sequence[Model[S]]) -> None:
        super().__init__(models[0])
        self._models = models

    def model(self, values: Mapping[str, float]) -> Model[S]:
        return self._models[int(values["scenario"])]


def compare_scenarios[S: Solution](
    models: Mapping[str, Model[S]],
    draws: Mapping[str, Plan],
    journals: Mapping[str, Journal],
    viewer: Viewer[S] | None,
) -> dict[str, Any]:
    """The summary. ``draws`` has the same draws for each, of the keys that it takes, or nothing. Collective.

    The ``journals`` are those of each scenario's draws, and under the empty name that of the runs as they are written.
    """
    began, each = time.perf_counter(), list(models.values())
    (runs := Runs(each[0], each_once(len(each)), journals.get(""), viewer, _ByNumber(each))).make()
    found, resumed = {name: runs.found[index] for index, name in enumerate(models)}, runs.resumed
    for name, one in found.items():
        if "failed" in one:
            raise (InputError if one["refused"] else SolverError)(f"Scenario {name}: {one['failed']}")
    warnings = {name: list(one["warnings"]) for name, one in found.items()}
    drawn: dict[str, dict[int, Findings]] = {}
    for name, plan in draws.items():
        drawn[name] = dict.fromkeys(range(len(plan)), found[name])
        if plan.keys:
            with as_part_of(f"Scenario {name}"):
                (runs := Runs(models[name], plan, journals.get(name), None)).make()
            drawn[name], resumed = runs.found, resumed + runs.resumed
            warnings[name] += [*plan.warnings, *warnings_of(plan, runs.found)]
    values, errors = _table({name: [one] for name, one in found.items()})
    scenarios = {}
    for row, (name, one) in enumerate(found.items()):
        changes = (nested({key: float(of[key][0]) for key in of}) for of in _changes(values, errors, row))
        scenarios[name] = one | dict(zip(("change", "change_errors"), changes, strict=True))
    summary = each[0].header() | {"scenarios": scenarios, "resumed": resumed}
    summary |= _over_draws(next(iter(draws.values())), drawn, scenarios) if draws else {}
    return summary | {"warnings": _together(warnings), "seconds": time.perf_counter() - began}


type Columns = dict[Address, np.ndarray]


def _table(runs: Mapping[str, Sequence[Findings]]) -> tuple[Columns, Columns]:
    """Each figure and its absolute error, as (scenarios, runs); NaN where a scenario does not have it."""
    addresses = dict.fromkeys(address for own in runs.values() for address, _ in figures_in(own[0]))

    def of(read: Any, address: Address) -> np.ndarray:
        absent = 0.0 if read is error_at or not {*address}.isdisjoint(_ZERO_IF_ABSENT) else np.nan
        rows = [[absent if (one := read(run, address)) is None else one for run in own] for own in runs.values()]
        return np.array(rows, dtype=float)

    return {one: of(value_at, one) for one in addresses}, {one: of(error_at, one) for one in addresses}


def _changes(values: Columns, errors: Columns, row: int) -> tuple[Columns, Columns]:
    """Those of one scenario from the base, and bounds on their errors."""
    changes = {key: one[row] - one[0] for key, one in values.items() if np.isfinite(one[[0, row]]).all()}
    return changes, {key: (errors[key][row] + errors[key][0]) * (row > 0) for key in changes}


def _over_draws(plan: Plan, drawn: Mapping[str, Mapping[int, Findings]], scenarios: dict[str, Any]) -> dict[str, Any]:
    """Give each scenario its ``draws``, from those that every scenario could solve, and return the summary's keys."""
    kept = [run for run in range(len(plan)) if not any("failed" in own[run] for own in drawn.values())]
    if len(kept) < 2:
        failure = next(one for own in drawn.values() for one in own.values() if "failed" in one)
        raise (InputError if failure["refused"] else SolverError)(f"Nearly every draw failed. {failure['failed']}")
    values, errors = _table({name: [own[run] for run in kept] for name, own in drawn.items()})
    blocks, shared = (
        blocks_of(plan, np.array(kept)),
        {key: one for key, one in values.items() if np.isfinite(one).all()},
    )
    for row, own in enumerate(scenarios.values()):
        known = {key: one[row] for key, one in values.items() if np.isfinite(one[row]).all()}
        own["draws"] = moments(known, {key: errors[key][row] for key in known}, blocks)
        own["draws"]["change"] = moments(*_changes(values, errors, row), blocks)
        for name, sign in (("chance_highest", 1), ("chance_lowest", -1)):
            own["draws"][name] = nested({key: _wins(sign * one, errors[key])[row] for key, one in shared.items()})
    return {"draws": len(plan), "seed": plan.seed, "failures": len(plan) - len(kept), "quantile_levels": list(LEVELS)}


def _wins(values: np.ndarray, errors: np.ndarray) -> list[float]:
    """The share of the draws in which each scenario is highest. Those that the errors cannot tell apart share one."""
    best = values + errors >= (values - errors).max(axis=0)
    return list((best / best.sum(axis=0)).mean(axis=1).tolist())


def _together(warnings: Mapping[str, list[str]]) -> list[str]:
    """Each once, after the names of the scenarios that have it, unless all do."""
    holders = {
        text: [name for name, own in warnings.items() if text in own] for own in warnings.values() for text in own
    }
    return [
        text if len(names) == len(warnings) else f"In {', '.join(names)}: {text}" for text, names in holders.items()
    ]
