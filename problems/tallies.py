"""Removals, figures and barriers in a summary, and the limits of the rates that go with them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from popfem.cases.base import Case
from popfem.cases.events import within
from popfem.cases.formulas import Formula
from popfem.cases.management import range_of
from popfem.cases.tallies import Tally
from popfem.problems.scope import Limit, Scope

_ROUNDING = 1e-10  # of two flows: a difference that is not one
_AGES, _TIMES = 40, 20  # at which a rate is checked


def _less(flow: float, part: float) -> float:
    return flow - part if abs(flow - part) > _ROUNDING * abs(part) else 0.0


def add_tallies(summary: dict[str, Any], values: Mapping[Tally, float], barriers: Iterable[str] = ()) -> None:
    """Put these into a summary that has its species. In its balance sheets, removals leave the deaths.

    The flows that leave and that cross a barrier become one entry there, which is those who are killed. The user's own
    gains go into a table, so that their names are free.
    """
    each = summary.get("species", {})
    for sheet in filter(None, (own.get("balance") for own in (summary, *each.values()))):
        for key in [key for key in sheet if key.startswith("terms.")]:
            sheet.setdefault("terms", {})[key.removeprefix("terms.")] = sheet.pop(key)
    for tally, value in values.items():
        table, name = tally.address[-2:]
        if tally.is_figure:
            summary.setdefault(table, {})[name] = float(value)
            continue
        for sheet in filter(None, (own.get("balance") for own in [summary, *map(each.get, tally.address[1:-3])])):
            removed = sheet.setdefault(table, {})
            removed[name], sheet["deaths"] = removed.get(name, 0) - float(value), _less(sheet["deaths"], -float(value))
    for name in barriers:
        for own in (summary, *each.values()):
            left, crossed = (own["balance"].pop(f"{way} {name}", 0.0) for way in ("leaving", "crossing"))
            own["balance"].setdefault("barriers", {})[name] = lost = _less(left, -crossed)
            own.setdefault("barriers", {})[name] = {"crossings": crossed, "killed": 0.0 - lost}


def check_ranges(case: Case, points: np.ndarray | None = None, beside: Mapping[str, np.ndarray] = {}) -> None:
    """Raise an InputError if a share, a factor or a removal leaves its range at some of these points (n, dimension).

    ``beside`` has other points for the formulas whose keys hold one of its own. Those that use a density are left out.
    """
    scope, densities = Scope(case), case.crowd_names
    scope.path = scope.path if points is None else None  # with a mesh, the caller names the file
    for key, formula in case.formulas():
        if not (isinstance(formula, Formula) and formula.names.isdisjoint(densities) and (found := range_of(key))):
            continue
        times = np.linspace(case.start, case.as_marched().end, _TIMES)
        if key.startswith("event."):
            index = int(key.split(".")[1]) - 1
            times = np.array([time for time, one in case.as_marched().happenings() if one == index])
            formula = within(case.event[index].place and case.inside(case.event[index].place), formula.tree)
        given = {"t": times[:: 1 + len(times) // _TIMES, None, None] if "t" in formula.names else times[:1]}
        given |= {"a": (np.arange(_AGES)[:, None] + 0.5) * case.last_age / _AGES} if case.last_age else {}
        there = next((own for part, own in beside.items() if f"{part}." in key), points)
        limit = Limit(lambda values: (values < 0) | (values > found[0]), found[1])
        scope.checked(key, formula, limit, there if there is None else there[:: 1 + len(there) // 500], **given)
