"""The schema of ``model = "age-dispersal"``."""

from collections.abc import Iterable
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from popfem.cases import dispersal
from popfem.cases.age import AgedCase, InitialAges, refuse_step
from popfem.cases.fields import Mistake, Number, Span, walk
from popfem.cases.schedules import ScheduleField
from popfem.cases.timing import Interval

_INAPPLICABLE = {
    "growth": "Give fertility.",
    "capacity": "For crowding, let mortality or fertility depend on P.",
    "tolerance": "Check the accuracy with `popfem converge`.",
    "positive": "Remove it; an undershoot is a warning.",
    "nonlinear": "Remove it.",
}


class Rates(dispersal.Rates):
    """The coefficients of u_t + u_a = div(D grad u) − div(V u) − μ u + f, u(0) = ∫ β u da."""

    mortality: ScheduleField | None = None  # type: ignore[assignment]
    fertility: ScheduleField | None = None


class Habitat(dispersal.Habitat):
    """A part of the domain, and the rates that differ there."""

    mortality: ScheduleField | None = None  # type: ignore[assignment]
    fertility: ScheduleField | None = None


class Release(dispersal.Release):
    """Individuals of one age, set free at one place at the start."""

    age: Annotated[Number, Field(ge=0)] = 0.0


class Output(dispersal.Output):
    """What is reported besides the standard summary."""

    age_bands: tuple[Span, ...] = ()


class AgeDispersalCase(AgedCase, dispersal.DispersalCase):
    """An age-structured population that disperses over a habitat."""

    rates: Rates = Field(default_factory=Rates)
    habitat: dict[str, Habitat] = {}  # type: ignore[assignment]
    release: tuple[Release, ...] = ()
    initial: InitialAges | None = None  # type: ignore[assignment]
    time: Annotated[Interval, BeforeValidator(refuse_step)]  # type: ignore[assignment]
    output: Output = Field(default_factory=Output)

    def equations(self) -> list[str]:
        return [super().equations()[0].replace("∂u/∂t", "∂u/∂t + ∂u/∂a").replace("b u", "μ u"), "u(0, x, t) = ∫ β u da"]

    def variables_for(self, key: str) -> Iterable[str]:
        spatial = list(super().variables_for(key))
        if key.endswith("where") or key.startswith(("fit", "release")):
            return spatial
        return ["a", *("P" if name == "u" else name for name in spatial)]

    @model_validator(mode="after")
    def _applicable(self) -> Self:
        for key, table in walk(self):
            for name in getattr(table, "model_fields_set", set()) & _INAPPLICABLE.keys():
                raise Mistake(f"{key}.{name}", f"does not apply with ages. {_INAPPLICABLE[name]}")
        if self.method.layer == "special-basis":
            raise Mistake("method.layer", "the special basis does not apply with ages. Use 'graded'.")
        for index, release in enumerate(self.release, start=1):
            if release.age >= self.age.max:
                raise Mistake(f"release.{index}.age", f"must be below age.max, {self.age.max:g}.")
        return self
