"""The schema of ``model = "age-dispersal"``."""

from collections.abc import Iterable
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from popfem.cases import dispersal
from popfem.cases.age import AgedCase, InitialAges, refuse_step
from popfem.cases.fields import Mistake, Number, Span, about, walk
from popfem.cases.schedules import ScheduleField
from popfem.cases.timing import Interval

_INAPPLICABLE = {
    "growth": "Give fertility.",
    "capacity": "For crowding, let mortality or fertility depend on P.",
    "positive": "Remove it; an undershoot is a warning.",
    "nonlinear": "Remove it.",
}


def _without_inapplicable(schema: dict[str, Any]) -> None:
    schema["properties"] = {key: entry for key, entry in schema["properties"].items() if key not in _INAPPLICABLE}


_WITH_AGES = ConfigDict(json_schema_extra=_without_inapplicable)


class Rates(dispersal.Rates):
    """The coefficients of u_t + u_a = div(D grad u) − div(V u) − μ u + f, u(0) = ∫ β u da."""

    model_config = _WITH_AGES
    mortality: ScheduleField | None = about("μ, deaths per head and time.", None)  # type: ignore[assignment]
    fertility: ScheduleField | None = about("β, offspring per head and time.", None)


class Habitat(dispersal.Habitat):
    """A part of the domain, and the rates that differ there."""

    model_config = _WITH_AGES
    mortality: ScheduleField | None = about("μ, deaths per head and time.", None)  # type: ignore[assignment]
    fertility: ScheduleField | None = about("β, offspring per head and time.", None)


class Release(dispersal.Release):
    """Individuals of one age, set free at one place at the start."""

    age: Annotated[Number, Field(ge=0)] = about("Their age.", 0.0)


class Method(dispersal.Method):
    """The elements in space."""

    model_config = _WITH_AGES


class Output(dispersal.Output):
    """What is reported besides the standard summary."""

    age_bands: tuple[Span, ...] = about("Ranges of age whose totals are drawn as maps, as `[[0, 1], [3, 10]]`.", ())


class AgeDispersalCase(AgedCase, dispersal.DispersalCase):
    """An age-structured population that disperses over a habitat."""

    rates: Rates = Field(default_factory=Rates)
    habitat: dict[str, Habitat] = {}  # type: ignore[assignment]
    release: tuple[Release, ...] = ()
    initial: InitialAges | None = None  # type: ignore[assignment]
    time: Annotated[Interval, BeforeValidator(refuse_step)]  # type: ignore[assignment]
    method: Method = Field(default_factory=Method)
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
