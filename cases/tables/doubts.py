"""Signs that a column of a life table holds something other than what it is read as."""

import math
import re
from collections.abc import Iterator

import numpy as np

from popfem.cases.tables.columns import Column
from popfem.cases.tables.measures import Measure

#: What each function is, and how to read it, when it is not death rates.
_REMEDIES: dict[Measure, str] = {
    "lx": 'If it counts survivors, add kind = "survival".',
    "qx": 'If it holds chances of dying, add kind = "probability".',
    "Lx": 'If it holds the time lived in each group, add kind = "person-years".',
    "px": 'If it holds chances of surviving each group, use 1 minus them with kind = "probability".',
    "dx": "If it counts deaths, name the column to divide them by as exposure, or use the table's mx, qx or lx.",
    "Tx": "If it holds the time lived above each age, use the table's mx, qx, lx or Lx.",
    "ex": "If it holds life expectancies, use the table's mx, qx, lx or Lx.",
}
_KINDS: dict[str, Measure] = {"survival": "lx", "probability": "qx", "person-years": "Lx"}
_RADIXES = (1, 100, 1000, 10_000, 100_000)
_SURELY_RATES = re.compile(r"(?<![^\W_])n?[mM]\W?x(?![^\W_])|^mu$|[hH]azard")
_PER_MANY = re.compile(r"(?:per|/) ?(?:(1)[ ,.]?(0{2}[ ,.]?0{1,3})(?![0-9])|(thousand|mille))|(‰)", re.IGNORECASE)
#: A column matches one reading of its table's lx if it is this many times nearer to it than to the other.
_CLEARLY = 5


def doubts_of_mortality(column: Column) -> Iterator[str]:
    """Warnings for a column whose heading or values suggest another ``kind``."""
    table, values = column.table, column.values[~np.isnan(column.values)]
    subject = f"{column.sheet.path.name}: '{column.name}'"
    if table.kind in _KINDS:
        as_declared = values[0] in _RADIXES if table.kind == "survival" else values[-1] * table.scale == 1
        others = ("qx", "px", "Tx", "ex", "Lx") if table.kind == "survival" else ("mx", "px", "lx", "Tx", "ex")
        if column.measure in others and not as_declared:
            remedy = _REMEDIES.get(column.measure, 'If it holds death rates, set kind = "rate".')
            yield f"{subject} is read as {_KINDS[table.kind]}. {remedy.replace('add kind', 'set kind')}"
        return
    if table.kind is None and (suspect := _suspected(column, values)):
        yield f'{subject} is read as death rates. {_REMEDIES[suspect]} If not, add kind = "rate".'
    elif table.kind is None and column.measure == "mx" and _spares_the_dying(column):
        yield (
            f"{subject} is read as death rates, but is 0 where lx falls. An ecologist's mx is a brood: "
            'for mortality, use the lx column with kind = "survival".'
        )
    hazards = column.values[:-1] * np.diff(column.edges)[:-1]
    if not table.scaled and not _per_many(column) and len(hazards) > 2 and np.median(np.nan_to_num(hazards)) > 2:
        yield "Nearly all die within each age group. If the rates are per thousand, add scale = 0.001."
    yield from doubts_of_scale(column)


def _suspected(column: Column, values: np.ndarray) -> Measure | None:
    """What a column with no ``kind`` seems to hold, by its heading or else by its values, if not death rates."""
    if column.table.exposure:
        return None
    if column.measure == "dx":
        return "dx" if np.all(values % 1 == 0) or values.max() * column.table.scale > 1 else None
    if column.measure in _REMEDIES:
        return "lx" if column.measure == "Lx" and values[0] in _RADIXES else column.measure
    if len(values) < 3 or any(map(_SURELY_RATES.search, column.headings)):
        return None
    if values[0] in _RADIXES and np.all(np.diff(values) <= 0) and values[-1] < values[-2]:
        return "lx"
    # Rates for the last few centenarians are ratios of small counts, and may be 1 by chance.
    ends = not np.isnan(column.values[-1]) or column.labels[len(values) - 1].low < 100
    if ends and values[-1] in (1, 100, 1000) and values[-1] == values.max() > np.median(values):
        return "qx"
    return "qx" if any(_are_chances(column, other.values) for other in column.companions) else None


def _are_chances(column: Column, alive: np.ndarray) -> bool:
    """Whether the values are 1 − l(x+n) / l(x) for these survivors, rather than their death rates."""
    known = (alive[1:] > 0) & (alive[1:] < alive[:-1]) & ~np.isnan(column.values[:-1])
    if known.sum() < 3 or np.any(np.diff(alive) > 0):
        return False
    values, ratios = column.values[:-1][known] * column.table.scale, alive[1:][known] / alive[:-1][known]
    rates = -np.log(ratios) / np.diff(column.edges)[:-1][known]
    return bool(_CLEARLY * np.median(abs(values - 1 + ratios)) < np.median(abs(values - rates)))


def _spares_the_dying(column: Column) -> bool:
    survivors = (other.values for other in column.companions if other.measure == "lx")
    return column.values[0] == 0 and any(len(alive) > 1 and alive[1] < alive[0] for alive in survivors)


def _per_many(column: Column) -> int | None:
    """The 1000 of a heading or a unit such as "per 1,000"."""
    for match in filter(None, map(_PER_MANY.search, column.headings)):
        return int(re.sub(r"\D", "", match[1] + match[2])) if match[1] else 1000
    return None


def doubts_of_scale(column: Column) -> Iterator[str]:
    """A warning if the headings say that rates are per thousand or the like, and the case gives no ``scale``."""
    if not column.table.scaled and (many := _per_many(column)):
        per = "thousand" if many == 1000 else f"{many:,}"
        yield (
            f"{column.sheet.path.name}: '{column.name}' is said to be per {per}. "
            f"If so, add scale = {1 / many:g}; if not, 1."
        )


def doubts_of_fertility(column: Column) -> Iterator[str]:
    """Warnings for rates that look like births per thousand, or like an ecologist's broods."""
    table, fertile = (
        column.table,
        [label.low for label, value in zip(column.labels, column.values, strict=True) if value > 0],
    )
    if not fertile:
        return
    peak = np.nanmax(column.values)
    # Women bear from about 15 to about 50, and at most 0.6 a year.
    human_span = column.in_years and 10 <= fertile[0] <= 20 and 35 <= fertile[-1] <= 60
    per_thousand = human_span and 20 < peak < 600
    if per_thousand and not table.scaled and not _per_many(column):
        yield f"Fertility reaches {peak:g}. If that is per thousand, add scale = 0.001; if not, 1."
    yield from doubts_of_scale(column)
    says_rate = table.exposure or any(re.search(r"(?i)rate|asfr|per ", heading) for heading in column.headings)
    if table.kind is not None or says_rate or per_thousand or (human_span and peak < 0.6):
        return
    at_exact_ages = all(label.high in (None, math.inf) for label in column.labels)
    named, beside_lx = column.measure in ("mx", "bx"), any(other.measure == "lx" for other in column.companions)
    if at_exact_ages + named + beside_lx >= 2:
        yield (
            f"{column.sheet.path.name}: '{column.name}' is read as births per unit time over each age group. If it is "
            "the brood of each survivor at exactly that age, as in an ecologist's table of l(x) and m(x), "
            'add kind = "brood". If not, add kind = "rate".'
        )
