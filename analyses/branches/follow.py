"""A model and a range in, the summary and the table of its branches out."""

import math
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from popfem.analyses.branches.diagram import Branch
from popfem.analyses.branches.refinement import Located, Refinement
from popfem.analyses.interfaces.model import Model
from popfem.analyses.interfaces.parameter import ContinuationParameter
from popfem.runtime.errors import InputError
from popfem.runtime.progress import report

_INWARDS = 1e-3  # of the range: how far an end is moved if the case does not allow it, as with a capacity of zero


@dataclass(frozen=True)
class Followed:
    """The summary, and the table of every state as columns."""

    summary: dict[str, Any]
    table: dict[str, list[Any]]


def follow_branch(model: Model, key: str, start: float, end: float) -> Followed:
    """The steady states as the number at ``key`` goes from ``start`` to ``end``. Collective."""
    began, names = time.perf_counter(), model.species
    report("Checking the case")
    steady, parameter, warnings = _allowed(model, key, start, end)
    with ExitStack() as stack:
        found = Refinement(steady, parameter, stack)
    diagram, family = found.diagram, found.diagram.family
    summary = model.header() | family.figures
    summary |= {"parameter": key, "range": [parameter.start, parameter.end], "logarithmic": parameter.is_logarithmic}
    summary["points"] = [_described(one, names) for one in found.points]
    for point, described in zip(diagram.points, summary["points"], strict=True):
        if point.group is not None:
            described["invaders"] = [name for name, flag in zip(names, diagram.invaders(point), strict=False) if flag]
    table = _table(found, parameter, names)
    summary["branches"] = [_outline(one, table, number) for number, one in enumerate(diagram.branches, start=1)]
    summary["branch_error"] = found.error if found.error is not None and math.isfinite(found.error) else None
    summary["warnings"] = list(dict.fromkeys([*warnings, *family.warnings, *diagram.warnings, *found.doubts()]))
    return Followed(summary | {"seconds": time.perf_counter() - began}, table)


def _allowed(model: Model, key: str, start: float, end: float) -> tuple[Model, ContinuationParameter, list[str]]:
    """What ``Model.along`` gives, and a warning if an end had to be moved."""
    try:
        return *model.along(key, start, end), []
    except InputError as error:
        if (start == 0) != (end == 0):
            near = _INWARDS * (start + end)
            with suppress(InputError):
                return *model.along(key, start or near, end or near), [
                    f"The range stops at {key} = {near:g}, short of 0. {error}"
                ]
        raise


def _described(located: Located, names: list[str]) -> dict[str, Any]:
    value, frequency, total, *each = located.figures.tolist()
    errors = [None] * 3 if located.errors is None else located.errors.tolist()
    found = {"kind": located.point.kind, "value": value, "error": errors[0], "total": total}
    found["total_error"] = errors[2] and errors[2] / (abs(total) or 1)
    found |= {"frequency": frequency or None, "frequency_error": errors[1] if frequency else None}
    return found | ({"species": dict(zip(names, each, strict=True))} if names else {})


def _table(found: Refinement, parameter: ContinuationParameter, names: list[str]) -> dict[str, list[Any]]:
    """A special point has the figures of the summary, which may be from a finer resolution."""
    best = {id(point): one.figures for point, one in zip(found.diagram.points, found.points, strict=True)}
    rows = []
    for number, branch in enumerate(found.diagram.branches, start=1):
        for row in branch.rows:
            if (figures := best.get(id(row.point))) is None:
                figures = np.r_[parameter.shown(row.solution.q), 0, row.totals.sum(), row.totals]
            value, _, total, *each = figures.tolist()
            rows.append((number, value, total, *each[: len(names)], row.is_stable, row.point and row.point.kind))
    headings = ["branch", "value", "total", *(f"{name} total" for name in names), "stable", "point"]
    return dict(zip(headings, map(list, zip(*rows, strict=True)), strict=True))


def _outline(branch: Branch, table: dict[str, list[Any]], number: int) -> dict[str, Any]:
    """The summary's entry for one branch."""
    first, values, totals = table["branch"].index(number), table["value"], table["total"]
    last, stable = first + len(branch.rows) - 1, {row.is_stable for row in branch.rows if not row.point}
    ends = {"from": values[first], "to": values[last], "total_from": totals[first], "total_to": totals[last]}
    return ends | {"stable": stable.pop() if len(stable) == 1 else "partly", "end": branch.end}
