"""Survival at the edges of a table's groups, from its lx, qx or Lx column."""

import math
from dataclasses import dataclass

import numpy as np

from popfem.cases.tables.columns import Column

#: Values may be missing where fewer than this fraction of the newborn are left, as at 109 years.
FEW = 0.01
#: A guessed radix is doubtful if the first group is thinner than this share of it; no human table's is.
_SURE_RADIX = 0.8
#: How far rounding may make one group's mean survival exceed that of the group before.
_ROUNDED = 1e-4
#: Entrants live no more than this share of a group's width if nearly all die in it.
_MOST_DIE = 0.6


@dataclass(frozen=True)
class Survival:
    """The fraction of the newborn who are alive at each age. Only the last may be zero."""

    ages: np.ndarray
    alive: np.ndarray
    last_rate: float | None = None  # the death rate past the last age, if the column gives it

    @property
    def hazards(self) -> np.ndarray:
        """The constant death rate in each group, ln(l(x) / l(x+n)) / n; infinite where survival reaches zero."""
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(self.alive[:-1] / self.alive[1:]) / np.diff(self.ages))

    @property
    def person_years(self) -> np.ndarray:
        """The time lived in each group for each newborn, with those death rates."""
        widths = np.diff(self.ages)
        return np.asarray(self.alive[:-1] * widths * mean_survival(self.hazards * widths))


def mean_survival(exposure: np.ndarray) -> np.ndarray:
    """The mean of exp(−s) for s from 0 to ``exposure``: the share of a group's width that an entrant lives."""
    return np.divide(-np.expm1(-exposure), exposure, out=np.ones_like(exposure), where=exposure != 0)


def is_human(column: Column) -> bool:
    """Whether the last group starts at an age in years at which human tables end."""
    return column.in_years and 60 <= column.labels[-1].low <= 130


def from_survivors(column: Column) -> Survival:
    """Survival from an lx column with any radix."""
    ages, alive = column.edges[:-1], column.values
    if len(alive) < 2 or alive[0] == 0:
        raise column.fault(0, "an lx column needs two or more ages, and somebody alive at the first.")
    given = np.flatnonzero(~np.isnan(alive))
    for before, index in zip(given[:-1][rises := np.diff(alive[given]) > 0], given[1:][rises], strict=True):
        raise column.fault(
            index,
            f"survival rises from {alive[before]:g} to {alive[index]:g} at age {ages[index]:g}, "
            "but an lx column can only fall. Correct it, or check that this is the right column.",
        )
    count = _rows_in_use(column, alive / alive[0], "survival")
    return Survival(ages[:count], alive[:count] / alive[0])


def _rows_in_use(column: Column, alive: np.ndarray, noun: str) -> int:
    """How many entries of ``alive`` come before its end: its first zero, or blanks after few are left."""
    count = next((i for i, left in enumerate(alive) if not left > 0), len(alive))
    if count < len(alive) and alive[count] == 0:
        return count + 1
    row = count - (len(alive) - len(column.values))
    if count < len(alive) and (count < 2 or alive[count - 1] > FEW or np.nansum(column.values[row:]) > 0):
        raise column.fault(row, f"{noun} at age {column.labels[row].text} is missing. Fill it in.")
    return count


def from_probabilities(column: Column) -> Survival:
    """Survival from a qx column: l(x+n) = l(x) (1 − qx). An open group's qx of 1 says nothing of its death rate."""
    chances, edges = column.values * column.table.scale, column.edges
    chances = np.where(np.isclose(chances, 1, rtol=1e-12, atol=0), 1, chances)
    for index in np.flatnonzero(chances > 1).tolist():
        raise column.fault(
            index,
            f"the probability {chances[index]:g} at age {column.labels[index].text} is more than 1. "
            "For percentages add scale = 0.01, and for values per thousand scale = 0.001.",
        )
    alive = np.r_[1, np.cumprod(1 - chances)]
    if edges[-1] == math.inf and len(chances) > 1 and np.isnan(chances[-1]):
        alive[-1] = 0 * alive[-2]
    count = _rows_in_use(column, alive, "the probability")
    is_open = edges[-1] == math.inf or (chances[-1] == 1 and column.labels[-1].high is None and is_human(column))
    if count < len(alive) or not is_open:
        return Survival(edges[:count], alive[:count])
    if len(chances) < 2:
        raise column.fault(0, "a qx column needs a group that is not open. Add one, or give a death rate.")
    # Adults' yearly chance of dying is often given for an open group: it holds over each width of the group before.
    rate = -math.log1p(-chances[-1]) / (edges[-2] - edges[-3]) if 0 < chances[-1] < 1 else None
    return Survival(edges[:-1], alive[:-1], rate)


def from_person_years(column: Column, warnings: list[str]) -> Survival:
    """Survival whose integral is the sum of an Lx column, and is each Lx too if constant rates allow that."""
    edges = column.edges
    if len(column.values) < 2 or not column.values[0] > 0 or not column.values[1] > 0:
        raise column.fault(0, "an Lx column needs two or more groups in which somebody is alive.")
    widths = np.diff(edges)
    lived = column.values / _radix(column, column.values[0] / widths[0], warnings)
    count = _rows_in_use(column, lived / np.where(np.isinf(widths), 1, widths), "Lx")
    count -= int(lived[count - 1] == 0)
    means = lived[: count - 1] / widths[: count - 1]
    for index in np.flatnonzero(np.diff(np.r_[1, means]) > _ROUNDED * means).tolist():
        raise column.fault(
            index,
            f"Lx at age {column.labels[index].text} means that survival rises. "
            "Correct it, or check that this is the right column, and that scale is 1 / radix.",
        )
    means = np.minimum.accumulate(np.minimum(means, 1))
    closed = _matching_each_group(edges[:count], means) or _through_the_middles(edges[:count], means)
    left = float(lived[:count].sum() - closed.person_years.sum())
    left = left if left > 0 else float(lived[count - 1])
    opened = Survival(closed.ages, closed.alive, closed.alive[-1] / left)
    width, share = widths[count - 1], lived[count - 1] / (closed.alive[-1] * widths[count - 1])
    if count < len(lived) or width == math.inf or not _MOST_DIE < share < 1:
        return opened
    # The table may have been cut off, so that its last group is closed. Under a single age, that is likely unless the
    # death rate would then drop by half.
    cut = Survival(edges, np.r_[closed.alive, closed.alive[-1] * math.exp(-_exposure_for(share))])
    return cut if column.labels[-1].high is not None or cut.hazards[-1] > closed.hazards[-1] / 2 else opened


def _radix(column: Column, first_mean: float, warnings: list[str]) -> float:
    """The number of newborn: 1 / scale, or the first of the table's lx, or else the next power of ten."""
    if column.table.scaled:
        return 1 / column.table.scale
    for other in sorted(column.companions, key=lambda other: -other.kinship):
        if other.measure == "lx" and other.values[1] <= first_mean <= other.values[0]:
            return float(other.values[0])
    radix = 10.0 ** math.ceil(math.log10(first_mean) - _ROUNDED)
    if first_mean < _SURE_RADIX * radix:
        warnings.append(
            f"{column.sheet.path.name}: '{column.name}' is taken to be the time lived by {radix:g} newborn. "
            "If they were another number, give its inverse as scale."
        )
    return radix


def _exposure_for(share: float) -> float:
    """The inverse of ``mean_survival``."""
    from scipy.optimize import brentq  # slow to import

    return float(brentq(lambda s: mean_survival(np.array([s]))[0] - share, 0, 2 / share, xtol=1e-15))


def _matching_each_group(edges: np.ndarray, means: np.ndarray) -> Survival | None:
    """The survival with constant rates that has these means; None if it would have to rise somewhere."""
    alive = [1.0]
    for mean, following in zip(means, [*means[1:], 0], strict=True):
        alive.append(alive[-1] * math.exp(-_exposure_for(mean / alive[-1])))
        if alive[-1] < following or alive[-1] == 0:
            return None
    return Survival(edges, np.array(alive))


def _through_the_middles(edges: np.ndarray, means: np.ndarray) -> Survival:
    """Survival from a monotone curve of the cumulative hazard, with each group's mean survival at its middle."""
    from scipy.interpolate import PchipInterpolator

    middles, hazard = np.r_[0, (edges[:-1] + edges[1:]) / 2], -np.log(np.r_[1, means])
    at_edges = PchipInterpolator(middles, hazard)(edges)
    # A cubic is no guide to the last half group, where the death rate goes on rising as it did.
    rates = np.diff(hazard) / np.diff(middles)
    growth = rates[-1] / rates[-2] if len(rates) > 2 and 0 < rates[-2] < rates[-1] else 1
    at_edges[-1] = hazard[-1] + rates[-1] * growth**0.75 * (edges[-1] - middles[-1])
    return Survival(edges, np.exp(-np.maximum.accumulate(at_edges)))
