"""The times that a user asks a result for, among those that its run saved."""

import datetime
import math
from collections.abc import Callable, Sequence
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from popfem.cases.clock import Clock
from popfem.cases.fields import Mistake
from popfem.cases.tables.dates import DAYS
from popfem.runtime.errors import InputError

#: A number or a date, or a list of them.
type Times = ArrayLike | datetime.date | Sequence[float | str | datetime.date]

_LISTED = 6  # saved times in a message


def at_times(t: Times, saved: Sequence[float], clock: Clock, values: Callable[[int], np.ndarray]) -> np.ndarray:
    """The values at a time, or a row of them for each of a list, given those at the saved time with each index."""
    if not saved:
        raise InputError("This result does not change in time, so leave t out. For a run in time, add time.end.")
    given = np.asarray(t)
    given = given.astype("datetime64[s]").astype(str) if given.dtype.kind == "M" else np.asarray(t, dtype=object)
    rows = np.array([values(_index(one, saved, clock)) for one in given.ravel().tolist()])
    return rows if given.ndim else rows[0]


def _index(given: object, saved: Sequence[float], clock: Clock) -> int:
    """Nothing is interpolated, as an event or a season may come between two saved times."""
    slack = 1e-9 * max(abs(saved[0]), abs(saved[-1]))
    if isinstance(given, str | datetime.date):
        try:
            time = clock.time_of(str(given), "t")
        except Mistake as mistake:
            raise InputError(f"t: {mistake}") from None
        slack += 1 / (86400 * DAYS[str(clock.unit)])  # dates are given to the second
    else:
        time = float(given) if isinstance(given, Real) else math.nan
    if not math.isfinite(time):
        raise InputError(f"t must be a number, a date such as '2024-05-01', or a list of them, and not {given!r}.")
    order = np.argsort(np.abs(np.subtract(saved, time))).tolist()
    if abs(saved[order[0]] - time) <= slack:
        return int(order[0])
    listed = ", ".join(f"{saved[index]:.10g}{clock.date_at(saved[index])}" for index in sorted(order[:_LISTED]))
    remedy = f"add {time:.10g} to time.save" if saved[0] < time < saved[-1] else "widen time.start and time.end"
    raise InputError(
        f"The density at t = {time:.10g}{clock.date_at(time)} was not saved. The nearest saved times are "
        f"{listed}. Choose one, or {remedy} and run the case again."
    )
