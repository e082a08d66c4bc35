"""Mortality past the last age of an lx, qx or Lx column: from the table's own functions, or else extrapolated."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from popfem.cases.tables.columns import Column, Companion
from popfem.cases.tables.survival import Survival, is_human, mean_survival

#: The hazard, per group's width, beyond the age at which survival reaches zero.
_LETHAL = 30.0
#: A change of life expectancy below this share is lost in the rounding of published tables.
_NEGLIGIBLE = 1e-3
#: The median misfit of a function that belongs to the same population. The other sex's is several times as large.
_SAME_EXPECTANCY, _SAME_RATES = 0.015, 0.05
#: A column is recognised from its values alone if it agrees over this many groups.
_TELLING_GROUPS = 4
#: The law of mortality is fitted to this many groups, or to those in this share of the ages if they are more.
_FITTED_GROUPS, _FITTED_SHARE = 3, 0.2
#: Human death rates begin to level off at about this age. A logistic law fitted to younger ages levels off too soon.
_LEVELLING_AGE = 90
#: An open group gives each entrant at least this many times as long as the closed group before it.
_LONGER = 1.05
#: The tail has groups this wide in a human table. It ends when this share of its entrants is left.
_HUMAN_WIDTH, _TAIL_LEFT, _MAX_TAIL_GROUPS = 5.0, 0.01, 8
#: A law is integrated over each group of the tail in this many slices.
_SLICES = 50


@dataclass(frozen=True)
class Tail:
    """Death rates from each of these ages on; the last holds for ever."""

    ages: np.ndarray
    rates: np.ndarray
    source: str  # for a message

    @property
    def expectancy(self) -> float:
        """The mean time left to live at the first age."""
        exposures = self.rates[:-1] * np.diff(self.ages)
        alive = np.exp(-np.r_[0, np.cumsum(exposures)])
        within = alive[:-1] @ (np.diff(self.ages) * mean_survival(exposures))
        return float(within + alive[-1] / self.rates[-1]) if self.rates[-1] > 0 else math.inf


def death_rates(column: Column, survival: Survival, oldest: float) -> tuple[np.ndarray, np.ndarray, str | None]:
    """The ages at which the death rate changes, its value from each on, and any doubt about the last of them.

    There is no doubt if nobody is followed past the table, as when it reaches ``oldest``.
    """
    ages, hazards = survival.ages, survival.hazards
    if survival.alive[-1] == 0:
        # A qx of 1 in the last row may mark an open group, if the table gives more time to live than it is wide.
        before = Survival(ages[:-1], survival.alive[:-1])
        own = _own_tail(column, before) if len(column.values) == len(before.ages) > 1 else None
        if own is None or own.expectancy <= ages[-1] - ages[-2]:
            return ages, np.r_[hazards, _LETHAL / (ages[-1] - ages[-2])], None
        return death_rates(column, before, oldest)
    held = Tail(ages[-1:], hazards[-1:], "the death rate of the last group holds")
    if survival.last_rate is not None and column.table.kind == "person-years":
        return ages, np.r_[hazards, survival.last_rate], None
    own, law = _own_tail(column, survival), _extrapolated(column, survival)
    is_open = column.edges[-1] == math.inf or is_human(column)
    if own is None and survival.last_rate is not None:
        source = f"its qx is taken as the chance of dying in each span of {ages[-1] - ages[-2]:g}"
        tail = Tail(ages[-1:], np.array([survival.last_rate]), source)
    else:
        tail = own or (law if is_open else None) or held
    doubt = _doubt(column, survival, tail, held, tail is own) if ages[-1] < oldest else None
    return np.r_[ages[:-1], tail.ages], np.r_[hazards, tail.rates], doubt


def _doubt(column: Column, survival: Survival, tail: Tail, held: Tail, is_own: bool) -> str | None:
    """What was assumed past the last age, and its effect on life expectancy; None if that is negligible."""
    within, left = survival.person_years.sum(), survival.alive[-1]
    used, other = within + left * tail.expectancy, within + left * held.expectancy
    if (abs(other - used) if is_own else max(other, used) - within) < _NEGLIGIBLE * used:
        return None
    told = (
        f"{column.sheet.path.name}: '{column.name}' does not say how long the {100 * left:.3g}% who reach age "
        f"{survival.ages[-1]:g} live, so {tail.source}. "
    )
    if math.isinf(used):
        return told + "That rate is 0, so they never die. Add older ages to the table."
    told += f"The ages past it add {used - within:.3g} to a life expectancy of {used:.4g}"
    if tail is not held and math.isfinite(other):
        told += f", which would be {other:.4g} with the death rate of the group before"
    return told + ("." if is_own else ". To settle it, add older ages to the table, or its ex or mx column.")


def _own_tail(column: Column, survival: Survival) -> Tail | None:
    """The constant death rate that gives the time left to live in the table's own ex, Tx, Lx or mx.

    A function counts only if it agrees with this survival at the younger ages, which rules out the other sex's.
    Those that give the table's own life expectancy come before mx, since some offices close with another rate.
    """
    found = [
        ((-other.kinship, is_rate, misfit), other.name, expectancy)
        for other in column.companions
        for is_rate, misfit, expectancy in _readings(column, survival, other)
        if misfit < (_SAME_RATES if is_rate else _SAME_EXPECTANCY) and 0 < expectancy < math.inf
    ]
    if not found:
        return None
    _, name, expectancy = min(found)
    return Tail(survival.ages[-1:], np.array([1 / expectancy]), f"the table is closed from its own '{name}'")


def _readings(column: Column, survival: Survival, other: Companion) -> Iterator[tuple[bool, float, float]]:
    """For each function that a column may be: whether it is mx, its misfit, and the time left at the last age."""
    rows = min(len(survival.ages), len(column.values))  # a closed last group of qx has no row at its end
    values, alive, widths = other.values[:rows], survival.alive, np.diff(survival.ages)
    if rows < 2 or not values[-1] > 0 or np.isnan(values[:-1]).all():
        return
    if other.measure == "mx":
        hazards = survival.hazards[: rows - 1]
        ratios = (values[:-1] / np.where(hazards > 0, hazards, np.nan))[(hazards > 0) & (values[:-1] > 0)]
        if len(ratios) and (rows == len(alive) or not is_human(column)):
            unit = _power_of_ten(np.median(ratios))
            yield True, float(np.median(abs(ratios / unit - 1))), unit / values[-1]
        return
    unnamed = other.measure is None and rows > _TELLING_GROUPS
    totals = [values * alive[:rows]] if other.measure == "ex" or unnamed else []  # Tx for each newborn
    is_open = rows == len(column.values) and (
        column.edges[-1] == math.inf or values[-1] > _LONGER * values[-2] * alive[rows - 1] / alive[rows - 2]
    )
    if other.measure == "Tx" or unnamed or (other.measure == "Lx" and is_open):
        counts = np.cumsum(values[::-1])[::-1] if other.measure == "Lx" else values
        if counts[0] > counts[-1]:
            radix = _power_of_ten((counts[0] - counts[-1]) / survival.person_years[: rows - 1].sum())
            totals += [counts / radix, *([counts / column.values[0]] if column.table.kind == "survival" else [])]
    # Tables spread the deaths of a group evenly, or at a constant rate.
    for total in totals:
        for lived in (survival.person_years, widths * (alive[:-1] + alive[1:]) / 2):
            expected = total[-1] + np.cumsum(lived[: rows - 1][::-1])[::-1]
            misfit = float(np.nanmedian(abs(total[:-1] / expected - 1)))
            yield False, misfit, (total[-1] - lived[rows - 1 :].sum()) / alive[-1]


def _power_of_ten(number: float) -> float:
    return float(10.0 ** round(math.log10(number)))


def _central_rates(rates: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Deaths over time lived in each group, from the rates in its slices: shape (groups, slices), one step a group."""
    exposures = rates * steps[:, None]
    entering = np.exp(-np.cumsum(np.c_[np.zeros(len(rates)), exposures[:, :-1]], axis=1))
    return np.asarray(np.average(rates, axis=1, weights=entering * mean_survival(exposures)))


def _extrapolated(column: Column, survival: Survival) -> Tail | None:
    """Further groups, from a law of mortality fitted to the last ones; None if their death rates do not rise.

    The law is Gompertz's, ln μ = α + β a, or for a human table that reaches the oldest ages Kannisto's,
    logit μ = α + β a. The fit is by least squares, weighted by the deaths in each group.
    """
    ages, last = survival.ages, survival.ages[-1]
    count = max(_FITTED_GROUPS, int(np.sum(ages[:-1] >= (1 - _FITTED_SHARE) * last)))
    middles, rates = ((ages[:-1] + ages[1:]) / 2)[-count:], survival.hazards[-count:]
    deaths = -np.diff(survival.alive)[-count:]
    used = rates > 0
    if used.sum() < _FITTED_GROUPS or rates[-1] <= rates[used][0]:
        return None
    kannisto = is_human(column) and last >= _LEVELLING_AGE and rates.max() < 1
    levels = np.log(rates[used] / (1 - rates[used]) if kannisto else rates[used])
    slope, level = np.polyfit(middles[used] - last, levels, 1, w=np.sqrt(deaths[used]))
    if slope * (last - middles[0]) < _NEGLIGIBLE:
        return None
    width = _HUMAN_WIDTH if is_human(column) else last - ages[-2]
    origin = width * math.floor(last / width) if is_human(column) else last
    edges = np.r_[last, origin + width * np.arange(1, _MAX_TAIL_GROUPS + 1)]
    odds = np.exp(
        level + slope * (edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(_SLICES) + 0.5) / _SLICES - last)
    )
    fitted = _central_rates(odds / (1 + odds) if kannisto else odds, np.diff(edges) / _SLICES)
    groups = int(np.sum(np.cumsum(fitted * np.diff(edges)) < -math.log(_TAIL_LEFT))) + 1
    law = "Kannisto" if kannisto else "Gompertz"
    return Tail(edges[:-1][:groups], fitted[:groups], f"their death rates are extrapolated by {law}'s law")
