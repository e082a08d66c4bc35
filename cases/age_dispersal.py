"""The schema of ``model = "age-dispersal"``."""

import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, ConfigDict, Field, PrivateAttr, model_validator

from popfem.cases import dispersal_tables
from popfem.cases.age import AgedCase, AgedSpecies, InitialAges, Total, refuse_step
from popfem.cases.base import require_free
from popfem.cases.dispersal import DispersalCase
from popfem.cases.dispersal_tables import own_key
from popfem.cases.fields import FormulaField, Mistake, Number, RateField, Span, about, walk
from popfem.cases.formulas import Formula
from popfem.cases.kernels import is_kernel
from popfem.cases.schedules import ScheduleField
from popfem.cases.timing import Interval
from popfem.cases.zones import overlaid

_INAPPLICABLE = {
    "growth": "Give fertility.",
    "capacity": "For crowding, let mortality or fertility depend on P or on another total.",
    "positive": "Remove it; an undershoot is a warning.",
    "nonlinear": "Remove it.",
}
_OF_NAMES = {
    "parameters",
    "define",
    "totals",
    "fit",
    "raster",
    "removal",
    "figures",
    "terms",
    "zone",
    "barrier",
    "scenario",
    "nearby",
    "control",
    "optimise",
}


def _without_inapplicable(schema: dict[str, Any]) -> None:
    schema["properties"] = {key: entry for key, entry in schema["properties"].items() if key not in _INAPPLICABLE}


_WITH_AGES = ConfigDict(json_schema_extra=_without_inapplicable)


class LocalRates(dispersal_tables.LocalRates):
    """The coefficients of u_t + u_a = div(D grad u) − div(V u) − μ u + f, u(0) = ∫ β u da + R."""

    model_config = _WITH_AGES
    mortality: ScheduleField | None = about("μ, deaths per head and time.", None)  # type: ignore[assignment]
    fertility: ScheduleField | None = about("β, offspring per head and time.", None)
    source: ScheduleField | None = about("f, migrants per area, age and time.", None)  # type: ignore[assignment]
    recruits: RateField | None = about("R, the newborn per area and time that are added to ∫ β u da.", None)


class Rates(LocalRates, dispersal_tables.Rates):
    """The coefficients of u_t + u_a = div(D grad u) − div(V u) − μ u + f, u(0) = ∫ β u da + R."""


class Habitat(LocalRates, dispersal_tables.Habitat):
    """A part of the domain, and the rates that differ there."""


class Release(dispersal_tables.Release):
    """Individuals of one age, set free at one place at the start."""

    age: Annotated[Number, Field(ge=0)] = about("Their age.", 0.0)


class Species(dispersal_tables.Species):
    """One species, stage or sex. What it leaves out comes from the top level, which places the habitats and edges."""

    rates: Rates = Field(default_factory=Rates)
    habitat: dict[str, LocalRates] = {}  # type: ignore[assignment]
    release: tuple[Release, ...] = ()
    initial: InitialAges | None = None  # type: ignore[assignment]
    offspring: dict[str, FormulaField] | None = AgedSpecies.model_fields["offspring"]  # type: ignore[assignment]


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
    species: dict[str, Species] = {}  # type: ignore[assignment]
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
        written = partial(self.rate_beneath, name=name, species=species)
        key, beneath = self._in_cells(habitat, written) if self._in_cells else written(habitat)
        return overlaid(name, key, beneath, self.changes_to(name, species))

    @classmethod
    def scalar_rates(cls) -> list[str]:
        return [name for name in super().scalar_rates() if name not in _INAPPLICABLE] + ["fertility", "recruits"]

    @property
    def counted(self) -> dict[str, Total]:
        """The name of a species stands for its local total. A nearby total is one of those, before its kernel."""
        local = super().counted | {name: Total.model_construct(weight=Formula.of(1), of=name) for name in self.species}
        return local | {name: local.get(one.of or "P", local["P"]) for name, one in self.nearby.items()}

    @property
    def crowds(self) -> dict[str, list[str | None]]:
        return {name: [total.of] if total.of else self.kinds for name, total in self.counted.items()}

    @property
    def crowding(self) -> list[str]:
        used = {*super().crowding, *(name for kind in self.kinds for name in self.followed_by(kind))}
        return [name for name in self.total_names if name in used]

    @property
    def age_degree(self) -> int:
        """With the scheme that disperses the cohorts, this gives order 3."""
        return 2

    @property
    def release_ages(self) -> list[float]:
        return sorted({release.age for kind in self.kinds for release in self.own("release", kind)[1]})

    def equations(self) -> list[str]:
        ageing = "∂u/∂t + ∂u/∂a" if self.time or self.seasons else "∂u/∂a"
        each = [
            re.sub("(∂u/∂t|0) = ", f"{ageing} = ", one, count=1).replace("b u", "μ u") for one in super().equations()
        ]
        births = "∫ β u da + R" if any(self.values_of("recruits", kind) for kind in self.kinds) else "∫ β u da"
        return [*each, f"u(0, x, t) = Σ share · ({births})" if self.species else f"u(0, x, t) = {births}"]

    def check_names(self) -> None:
        super().check_names()
        for name in self.totals:
            require_free(name, self.species, f"totals.{name}")

    def variables_for(self, key: str) -> Iterable[str]:
        spatial = list(super().variables_for(key))
        if own_key(key).startswith("offspring"):
            return []
        if (
            key.endswith(("where", "preference", ".count", ".to"))
            or is_kernel(key)
            or own_key(key).startswith(("fit", "release", "control"))
        ):
            return spatial
        if key.startswith(("figures.", "terms.")):
            return ["a", *spatial, *self.total_names]
        totals = [name for name in self.total_names if name not in spatial] if "u" in spatial else []
        return [*["a"] * (not key.endswith("recruits")), *(name for name in spatial if name != "u"), *totals]

    @model_validator(mode="before")
    @classmethod
    def _applicable(cls, given: Any) -> Any:
        tables = dict(given) if isinstance(given, Mapping) else {}
        for key, _ in walk({name: tables[name] for name in tables.keys() - _OF_NAMES}):
            *parents, name = own_key(key).split(".")
            if (
                name in _INAPPLICABLE
                and parents not in (["habitat"], ["boundary"], ["offspring"])
                and key != f"species.{name}"
                and len(parents) <= 1 + (parents[:1] == ["habitat"])
            ):
                raise Mistake(key, f"does not apply with ages. {_INAPPLICABLE[name]}")
        return given

    @model_validator(mode="after")
    def _complete_with_ages(self) -> Self:
        if not (self.time or self.seasons or self.has_equilibrium):
            raise Mistake("time.end", "is missing. Without it, an equilibrium needs crowding, recruits or a source.")
        if self.output.establishment:
            raise Mistake("output.establishment", "does not apply with ages. Write the stages of life as species.")
        if self.method.layer == "special-basis":
            raise Mistake("method.layer", "the special basis does not apply with ages. Use 'graded'.")
        fertilities = (one for kind in self.kinds for one in self.values_of("fertility", kind))
        for name in (name for one in fertilities for name in getattr(one, "names", ())):
            if name in self.schedules and len(self.schedules[name].brood_ages):
                raise Mistake(name, "is a table of broods, which a zone cannot change. Use an event with births.")
        for key, releases in (self.own("release", kind) for kind in self.kinds):
            for index, release in enumerate(releases, start=1):
                if release.age >= self.age.max:
                    raise Mistake(f"{key}.{index}.age", f"must be below age.max, {self.age.max:g}.")
        return self
