"""The ``[time]`` and ``[seasons]`` tables."""

import math
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from popfem.cases.fields import Mistake, Number, Positive, Table, about, listed

MAX_STEPS = 10_000_000
MAX_SAVES = 10_000
MAX_LIVES = 10_000  # in one period, and periods in one life: the steps in time are those of age
MAX_PERIODS = 1_000_000  # in one run


def _saved(given: Any, info: ValidationInfo) -> Any:
    if not isinstance(given, dict):
        return listed(given)
    start, every = info.data.get("start", 0.0), given.get("every")
    if len(given) > 1 or not (isinstance(every, int | float) and 0 < every < math.inf):
        raise ValueError(f"must be a list of times, or a table such as {{ every = 1 }}, not {given!r}.")
    end = info.data.get("end", start)
    count = min((end - start) / every * (1 - 1e-9), MAX_SAVES + 1)
    return [start + index * every for index in range(math.ceil(count))]


class Interval(Table):
    """From when to when a model runs, and the times at which its state is kept."""

    start: Number = about("The time of the initial state.", 0.0)
    end: Number = about("The time of the answer.")
    save: Annotated[tuple[Number, ...], BeforeValidator(_saved, list[float] | float | dict[str, float])] | None = about(
        "Times at which to keep the state, besides the start and the end; or `{ every = 1 }`. Default: twenty times, "
        "for dispersal.",
        None,
    )

    @property
    def saved_times(self) -> list[float]:
        """The start, the times asked for, and the end."""
        return sorted({self.start, *(self.save or ()), self.end})

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.end <= self.start:
            raise Mistake("end", f"must come after the start, {self.start:g}.")
        for time in self.save or ():
            if not self.start <= time <= self.end:
                raise Mistake("save", f"{time:g} is outside the run. Choose times from {self.start:g} to {self.end:g}.")
        if len(self.save or ()) > MAX_SAVES:
            raise Mistake("save", f"may list at most {MAX_SAVES:,} times.")
        return self


class Seasons(Table):
    """Rates that repeat. The growth rate is then Floquet's, and without [time] the answer is the settled cycle."""

    period: Positive = about("The time after which every rate repeats.")

    @model_validator(mode="after")
    def _sane(self) -> Self:
        if not 1e-30 <= self.period <= 1e30:
            raise Mistake("period", "must be from 1e-30 to 1e30. Use another unit of time.")
        return self


class Stepping(Interval):
    """A fixed ``step``, by the θ-method if ``theta`` is given; or adaptive steps, to ``tolerance``."""

    step: Positive | None = about("A fixed time step. Without it, steps are adaptive.", None)
    theta: Annotated[Number, Field(ge=0, le=1)] | None = about("With `step`: use the θ-method, and not TR-BDF2.", None)
    tolerance: Annotated[Number, Field(ge=1e-12, le=0.1)] = about("The relative error of each adaptive step.", 1e-5)

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if self.step is None and self.theta is not None:
            raise Mistake("theta", "is for fixed steps. Give time.step too, or remove theta for adaptive steps.")
        if self.step and "tolerance" in self.model_fields_set:
            raise Mistake("tolerance", "is for adaptive steps. Remove it, or remove time.step.")
        if self.step and (self.end - self.start) / self.step > MAX_STEPS:
            raise Mistake("step", f"makes more than {MAX_STEPS:,} steps. Use a longer one, or leave it out.")
        return self
