"""The schema of ``model = "age-dispersal"``."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, ConfigDict, Field, PrivateAttr, model_validator

from popfem.cases import dispersal_tables
from popfem.cases.age import AgedCase, InitialAges, refuse_step
from popfem.cases.dispersal import DispersalCase
from popfem.cases.fields import Mistake, Number, RateField, Span, about, walk
from popfem.cases.schedules import ScheduleField
from popfem.cases.timing import Interval

_INAPPLICABLE = {
    "growth": "Give fertility.",
    "capacity": "For crowding, let mortality or fertility depend on P or on another total.",
    "positive": "Remove it; an undershoot is a warning.",
    "nonlinear": "Remove it.",
    **dict.fromkeys(("species", "transfer"), 'Several species need model = "age" or model = "dispersal".'),
    **dict.fromkeys(("taxis", "preference", "diffusion_form"), 'It needs model = "dispersal".'),
}


def _without_inapplicable(schema: dict[str, Any]) -> None:
    schema["properties"] = {key: entry for key, entry in schema["properties"].items() if key not in _INAPPLICABLE}


_WITH_AGES = ConfigDict(json_schema_extra=_without_inapplicable)


class Rates(dispersal_tables.Rates):
    """The coefficients of u_t + u_a = div(D grad u) − div(V u) − μ u + f, u(0) = ∫ β u da + R."""

    model_config = _WITH_AGES
    mortality: ScheduleField | None = about("μ, deaths per head and time.", None)  # type: ignore[assignment]
    fertility: ScheduleField | None = about("β, offspring per head and time.", None)
    source: ScheduleField | None = about("f, migrants per area, age and time.", None)  # type: ignore[assignment]
    recruits: RateField | None = about("R, the newborn per area and time that are added to ∫ β u da.", None)


class Habitat(dispersal_tables.Habitat):
    """A part of the domain, and the rates that differ there."""

    model_config = _WITH_AGES
    mortality: ScheduleField | None = about("μ, deaths per head and time.", None)  # type: ignore[assignment]
    fertility: ScheduleField | None = about("β, offspring per head and time.", None)
    source: ScheduleField | None = about("f, migrants per area, age and time.", None)  # type: ignore[assignment]
    recruits: RateField | None = about("R, the newborn per area and time that are added to ∫ β u da.", None)


class Release(dispersal_tables.Release):
    """Individuals of one age, set free at one place at the start."""

    age: Annotated[Number, Field(ge=0)] = about("Their age.", 0.0)


class Method(dispersal_tables.Method):
    """The elements in space."""

    model_config = _WITH_AGES


class Output(dispersal_tables.Output):
    """What is reported besides the standard summary."""

    age_bands: tuple[Span, ...] = about("Ranges of age whose totals are drawn as maps, as `[[0, 1], [3, 10]]`.", ())


class AgeDispersalCase(AgedCase, DispersalCase):
    """An age-structured population that disperses over a habitat. Without [time], its equilibrium."""

    model_config = _WITH_AGES
    rates: Rates = Field(default_factory=Rates)
    habitat: dict[str, Habitat] = {}  # type: ignore[assignment]
    release: tuple[Release, ...] = ()
    initial: InitialAges | None = None  # type: ignore[assignment]
    time: Annotated[Interval, BeforeValidator(refuse_step)] | None = None  # type: ignore[assignment]
    method: Method = Field(default_factory=Method)
    output: Output = Field(default_factory=Output)

    _in_cells: Any = PrivateAttr(default=None)

    def with_patches(self, in_cells: Callable[..., tuple[str, Any]]) -> Self:
        """A quick copy whose ``rate_in`` a habitat is that in its cells, which may hold habitats of pixels too.

        ``in_cells`` takes a habitat, and a function that returns the key and the value that are written for any.
        """
        copy = self.model_copy()
        copy._in_cells = in_cells
        return copy

    def rate_in(self, habitat: str | None, name: str, species: str | None = None) -> tuple[str, Any]:
        written = partial(super().rate_in, name=name, species=species)
        return self._in_cells(habitat, written) if self._in_cells else written(habitat)

    def equations(self) -> list[str]:
        change = super().equations()[0].split(" = ")[1].replace("b u", "μ u")
        recruits = " + R" if self.values_of("recruits") else ""
        return [
            f"{'∂u/∂t + ' if self.time or self.seasons else ''}∂u/∂a = {change}",
            f"u(0, x, t) = ∫ β u da{recruits}",
        ]

    def variables_for(self, key: str) -> Iterable[str]:
        spatial = list(super().variables_for(key))
        if key.endswith("where") or key.startswith(("fit", "release")):
            return spatial
        totals = self.total_names if "u" in spatial else []
        return [*["a"] * (not key.endswith("recruits")), *(name for name in spatial if name != "u"), *totals]

    @model_validator(mode="before")
    @classmethod
    def _applicable(cls, given: Any) -> Any:
        tables = dict(given) if isinstance(given, Mapping) else {}
        for key, _ in walk({name: tables[name] for name in tables.keys() - {"parameters", "totals", "fit", "raster"}}):
            *parents, name = key.split(".")
            if (
                name in _INAPPLICABLE
                and parents not in (["habitat"], ["boundary"])
                and len(parents) <= 1 + (parents[:1] == ["habitat"])
            ):
                raise Mistake(key, f"does not apply with ages{' and space' * (not parents)}. {_INAPPLICABLE[name]}")
        return given

    @model_validator(mode="after")
    def _complete_with_ages(self) -> Self:
        if not (self.time or self.seasons or self.has_equilibrium):
            raise Mistake("time.end", "is missing. Without it, an equilibrium needs crowding, recruits or a source.")
        if self.method.layer == "special-basis":
            raise Mistake("method.layer", "the special basis does not apply with ages. Use 'graded'.")
        for index, release in enumerate(self.release, start=1):
            if release.age >= self.age.max:
                raise Mistake(f"release.{index}.age", f"must be below age.max, {self.age.max:g}.")
        return self
