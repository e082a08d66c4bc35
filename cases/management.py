"""The checks of removals, figures, events, zones and barriers against the rest of a case."""

import math
import re
from collections.abc import Collection
from typing import Any

from popfem.cases.fields import Mistake, walk
from popfem.cases.formulas import Formula
from popfem.runtime.errors import suggest

_SHARE = (1.0, "must be a share from 0 to 1. For 60%, write 0.6")
#: By the pattern of a key: the greatest value that it may have, and the rule. None of them may be negative.
_RANGES = {
    r"event\.\d+\.move\.share": _SHARE,
    r"(species\.[^.]+\.)?barrier\..*\.survival": _SHARE,
    r"(species\.[^.]+\.)?barrier\..*\.permeability": (math.inf, "cannot be negative. To stop everyone, give 0"),
    r"event\.\d+\.(multiply(\..*)?|births|release\.\d+\.count)": (math.inf, "cannot be negative. Give zero or more"),
    r"jump\.\d+\.(rate|to)": (math.inf, "cannot be negative. Give zero or more"),
    r"removal\..*\.rate": (math.inf, "cannot be negative. For individuals that are added, use a source"),
}


def range_of(key: str) -> tuple[float, str] | None:
    """The greatest value of a share or a rate that cannot be negative, and the rule in words; None for other keys."""
    return next((found for pattern, found in _RANGES.items() if re.fullmatch(pattern, key)), None)


def require_species(name: str, names: Collection[str], key: str) -> None:
    """Raise a Mistake at ``key`` unless this is the name of a species."""
    if name not in names:
        hint = suggest(name, names) if names else "Add a [species.NAME] table for each."
        raise Mistake(key, f"there is no species '{name}'. {hint}")


def check_management(case: Any) -> None:
    """Raise a Mistake at the first of them that does not fit the case."""
    for key, table in walk({name: getattr(case, name, {}) for name in ("removal", "event", "zone", "jump")}):
        for name in getattr(table, "species", ()):
            require_species(name, case.species, f"{key}.species")
    for key, formula in case.formulas():
        found = isinstance(formula, Formula) and formula.names <= case.parameters.keys() and range_of(key)
        if found and not 0 <= (value := float(formula(case.parameters))) <= found[0]:
            raise Mistake(key, f"is {value:g}, and {found[1]}.")
    for name in (name for name, one in case.figures.items() if one.over_time and not (case.time or case.seasons)):
        raise Mistake(f"figures.{name}.over_time", "needs [time] or seasons.period. In a steady state, remove it.")
    for name in (name for name in case.scenario if name == "base"):
        raise Mistake(f"scenario.{name}", "is the name of the case itself. Choose another.")
    for index in range(len(case.event)):
        _check_event(case, index)
    case.as_marched().happenings()


def _check_event(case: Any, index: int) -> None:
    event, key = case.event[index], f"event.{index + 1}"
    if not (case.time or (case.seasons and event.repeats)):
        raise Mistake(key, "needs a [time] table. One that has `every` and no `last` may have seasons.period instead.")
    turns = case.seasons.period / event.every if case.seasons and event.repeats else 1
    if abs(turns - round(turns)) > 1e-9 * turns:
        raise Mistake(f"{key}.every", f"must go into seasons.period, {case.seasons.period:g}, a whole number of times.")
    for action in ("multiply", "add", "set"):
        for name in given if isinstance(given := getattr(event, action), dict) else ():
            require_species(name, event.species or case.species, f"{key}.{action}.{name}")
    if event.move:
        for end in ("from", "to"):
            require_species(getattr(event.move, end), case.species, f"{key}.move.{end}")
        if getattr(event.move, "from") == event.move.to:
            raise Mistake(f"{key}.move.to", "is the same species as `from`. Name another one.")
    if event.births and not case.last_age:
        raise Mistake(f"{key}.births", "needs ages. Without them, write multiply = 1 + the young of each.")
    if event.spread and not hasattr(case, "mesh"):
        raise Mistake(f"{key}.spread", "needs a model with space. Remove it.")
    for number, release in enumerate(event.release, start=1):
        if not hasattr(case, "mesh"):
            raise Mistake(f"{key}.release", "needs a place. With ages alone, use add.")
        if release.age >= (case.last_age or math.ulp(0)):
            raise Mistake(f"{key}.release.{number}.age", "needs a model with ages, and must be below age.max.")
    case.gains(index)
