"""The schema of ``model = "age"``."""

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PrivateAttr, StrictBool, model_validator

from popfem.cases.base import Accuracy, Case, Degree, Exact, Reporting, require_free
from popfem.cases.dispersal_tables import own_key
from popfem.cases.fields import (
    Count,
    FormulaField,
    Mistake,
    Positive,
    Probes,
    RateField,
    Table,
    WrittenFormula,
    about,
    walk,
)
from popfem.cases.formulas import Formula
from popfem.cases.management import require_species
from popfem.cases.schedules import LifeTable, Role, Schedule, ScheduleField, read_schedule
from popfem.cases.species import Transfer, check_species
from popfem.cases.timing import MAX_STEPS, Interval
from popfem.cases.zones import overlaid
from popfem.runtime.errors import InputError

MAX_AGE_CELLS = 100_000


class Ages(Table):
    """The ages from 0 to ``max``. With ``open``, those who pass it stay on in one open class."""

    max: Positive = about("The last age.")
    cells: Annotated[Count, Field(ge=1, le=MAX_AGE_CELLS)] | None = about(
        "The number of age steps; the time step has the same length. Without it, "
        "popfem starts from a count that has a node at every jump of the rates, and refines until the tolerance holds.",
        None,
    )
    open: StrictBool = about(
        "Keep those who pass `max` in one class, with the formulas' rates at `max` and the tables' own rows. "
        "Otherwise they leave, and the summary counts them.",
        False,
    )


def refuse_step(given: Any) -> Any:
    """Keep the keys of a free time step out of [time]."""
    for key in {"step", "theta", "tolerance"}.intersection(given if isinstance(given, dict) else ()):
        raise Mistake(key, "does not apply: with ages, the time step is the age step. Change age.cells.")
    return given


def cells_to_fit(span: float, breaks: Iterable[float], at_least: int) -> int | None:
    """The fewest equal cells, no fewer than ``at_least``, with a node at every break; None if that is very many."""
    fractions = [(Fraction(point / span).limit_denominator(10_000), point / span) for point in breaks]
    unit = math.lcm(*(fraction.denominator for fraction, _ in fractions))
    if unit > 10_000 or any(abs(fraction - exact) > 1e-10 for fraction, exact in fractions):
        return None
    return unit * math.ceil(at_least / unit)


class Total(Table):
    """∫ weight · u da, which rates may use by its name. With space it is taken at each place."""

    weight: ScheduleField = about(
        'What one individual counts for: a test such as `"a > 2"`, a formula for its mass, or a life table. '
        "`NAME = weight` is short for `NAME = { weight = … }`."
    )
    of: str | None = about("The species that it counts. Default: all of them.", None)


def _as_total(given: Any) -> Any:
    return given if isinstance(given, dict) and "file" not in given else {"weight": given}


_ROLES: dict[str, Role] = {"u": "initial", "mortality": "mortality", "fertility": "fertility"}


class AgedCase(Case):
    """What the models with ages share: the age mesh, weighted totals, and life tables."""

    age: Ages
    totals: dict[str, Annotated[Total, BeforeValidator(_as_total, WrittenFormula | LifeTable | Total)]] = {}
    time: Annotated[Interval, BeforeValidator(refuse_step)] | None = None

    _schedules: dict[str, Schedule] = PrivateAttr(default_factory=dict)
    _own_keys: dict[str, str] = PrivateAttr(default_factory=dict)

    @property
    def schedules(self) -> dict[str, Schedule]:
        return self._schedules

    @property
    def counted(self) -> dict[str, Total]:
        """What each name that stands for a total over age counts."""
        return {"P": Total.model_construct(weight=Formula.of(1)), **self.totals}

    @property
    def total_names(self) -> list[str]:
        return list(self.counted)

    @property
    def last_age(self) -> float:
        return self.age.max

    @property
    def densities(self) -> dict[str | None, str]:
        """A species' own name stands for its total over age, if for anything."""
        return {kind: f"u {kind}" if kind else "u" for kind in self.kinds}

    @property
    def age_degree(self) -> int:
        """That of the polynomials in age and time."""
        return self.method.degree

    @property
    def release_ages(self) -> list[float]:
        """The different ages at which individuals are released, in order."""
        return []

    @property
    def has_start(self) -> bool:
        """Whether any species has an initial density."""
        return any(self.own("initial", kind)[1] for kind in self.kinds)

    def offspring_of(self, name: str) -> dict[str, Formula]:
        """The share of a species' young that each species gets."""
        shares = dict(self.species[name])["offspring"]
        return {name: Formula.of(1)} if shares is None else shares

    @property
    def crowding(self) -> list[str]:
        """The totals that some rate uses."""
        used = {name for _, rate in self.dynamics() for name in rate.names}
        return [name for name in self.total_names if name in used]

    @property
    def has_equilibrium(self) -> bool:
        """Whether something sets the size of the population: crowding, or individuals that come from outside."""

        def feeds(key: str) -> bool:
            table, name = own_key(key).split(".")[0], key.rsplit(".", 1)[1]
            return (
                name in ("source", "recruits", "influx")
                or table.endswith("_source")
                or (table, name) == ("boundary", "u")
            )

        return bool(self.crowding) or any(
            feeds(key) and getattr(rate, "tree", None) != 0 for key, rate in self.rates_by_key()
        )

    def rate_in(self, habitat: Any, name: str, species: str | None = None) -> tuple[str, Any]:
        """The key and the value (None if there is none) of a species' rate in a habitat."""
        raise NotImplementedError

    def rates_by_key(self) -> list[tuple[str, Any]]:
        """Every formula, function and life table that stands for a rate, with its key."""
        return [*self.formulas(), *self._schedules.items()]

    def written(self, key: str) -> tuple[str, Any]:
        """For a key such as ``rates.mortality``: the key under which the case has it, and its value or None."""
        table, name = key.split(".")
        value = getattr(getattr(self, table), name, None)
        return overlaid(name, self._own_keys.get(key, key), value, self.changes_to(name, None))

    @property
    def last_tabulated_age(self) -> float:
        """The age from which an open class has constant rates, as far as the life tables say."""
        tables = [table for key, table in self._schedules.items() if not key.endswith("initial.u") and self.age.open]
        return float(max([self.age.max, *(age for table in tables for age in (*table.ages, *table.brood_ages))]))

    def fitting_cells(self, about: int) -> int:
        """About this many cells over all ages, counted up to ``age.max``, with the tables' breaks at nodes."""
        last, tables = self.last_tabulated_age, self._schedules.values()
        breaks = [age for table in tables for age in (*table.ages, *table.brood_ages) if age <= last]
        breaks += [time - self.start for table in tables for time in table.times[1:]]
        least = math.ceil(about * self.age.max / last)
        return cells_to_fit(self.age.max, breaks, least) or least

    @property
    def age_cells(self) -> int:
        """As given; else about 100."""
        return self.age.cells or self.fitting_cells(100)

    @model_validator(mode="after")
    def _read_tables(self) -> Self:
        species = self.species
        for name, total in self.totals.items():
            require_free(name, self.parameters, f"totals.{name}")
            if total.of is not None:
                require_species(total.of, species, f"totals.{name}.of")
        for name in species:
            for kind, share in self.offspring_of(name).items():
                require_species(kind, species, key := f"species.{name}.offspring.{kind}")
                if not 0 <= share(self.parameters) < math.inf:
                    raise Mistake(key, "must be a share of zero or more.")
        oldest = math.inf if self.age.open else self.age.max
        for key, table in walk(self):
            if isinstance(table, LifeTable):
                role = _ROLES.get(key.rsplit(".", 1)[1], "source")
                try:
                    self._schedules[key] = read_schedule(table, role, self.start, self.end, oldest)
                except InputError as error:
                    raise Mistake(key, str(error)) from None
        if (self.end - self.start) * self.age_cells / self.age.max > MAX_STEPS:
            raise Mistake("time.end", f"takes more than {MAX_STEPS:,} steps. Shorten the run, or use fewer age.cells.")
        return self


class VitalRates(Table):
    """The coefficients of u_t + u_a + μ u = f, u(0, t) = ∫ β u da + R."""

    mortality: ScheduleField | None = about("μ, deaths per head and time. It may blow up at `age.max`.", None)
    fertility: ScheduleField | None = about("β, offspring per head and time; daughters, if females are counted.", None)
    source: ScheduleField | None = about("f, migrants or stock per age and time; negative for removals.", None)
    recruits: RateField | None = about(
        "R, the newborn per time that are added to ∫ β u da: a constant inflow, or a curve of a total.", None
    )


class InitialAges(Table):
    """Individuals per unit age at the start."""

    u: ScheduleField = about(
        "Individuals per unit age. Without `[initial]` it is `exact.u`, or 0 if there are recruits or a source."
    )


class AgedSpecies(Table):
    """One species, stage or sex. What it leaves out comes from the top level."""

    rates: VitalRates = Field(default_factory=VitalRates)
    offspring: dict[str, FormulaField] | None = about(
        "`{ NAME = share }`: what its births and recruits become. Default: its own kind.", None
    )
    initial: InitialAges | None = None
    exact: Exact | None = None


class AgeMethod(Accuracy):
    """The degree in age and time together, and the rule for births."""

    degree: Annotated[Degree, Field(ge=0)] = about("The degree of the polynomials in age and time.", 2)
    births: Literal["galerkin", "simpson"] = about("The rule for the integral of births.", "galerkin")


class AgeOutput(Reporting):
    """What is reported besides the standard summary. The growth rate is always reported."""

    probes: Probes = about("Ages at which to report u: a list, or a table `{ NAME = age }`.", ())
    fields: StrictBool = about("Write files for ParaView, and the state for `popfem.open_result`.", True)
    growth_rate: StrictBool = about("Has no effect in this model.", True)


class AgeCase(AgedCase):
    """A population structured by age alone. Without [time], its equilibrium or its stable age distribution."""

    rates: VitalRates = Field(default_factory=VitalRates)
    initial: InitialAges | None = None
    species: dict[str, AgedSpecies] = {}
    transfer: tuple[Transfer, ...] = ()
    method: AgeMethod = Field(default_factory=AgeMethod)
    exact: Exact | None = None
    output: AgeOutput = Field(default_factory=AgeOutput)

    def of_species(self, name: str | None) -> Self:
        """A quick copy that has one species' rates, start and exact solution as its own. With None, itself."""
        if name is None:
            return self
        own = self.species[name]
        rates = {key: rate for key, rate in own.rates if rate is not None}
        tables = {key: table for key in ("initial", "exact") if (table := getattr(own, key))}
        removals = {
            key: one.model_copy(update={"species": ()}) for key, one in self.removal.items() if one.acts_on(name)
        }
        tables |= {"rates": self.rates.model_copy(update=rates), "removal": removals}
        copy = self.model_copy(update={**tables, "species": {}, "transfer": ()})
        keys = [*(f"rates.{key}" for key in rates), *(f"{key}.u" for key in tables)]
        copy._own_keys = {key: f"species.{name}.{key}" for key in keys}
        return copy

    def equations(self) -> list[str]:
        each = [self.of_species(name).rates for name in self.kinds]
        gains = " + f" * any(rates.source for rates in each) + " + transfers" * bool(self.transfer)
        births = "∫ β u da" + " + R" * any(rates.recruits for rates in each)
        return [f"∂u/∂t + ∂u/∂a = −μ u{gains}", f"u(0, t) = {f'Σ share · ({births})' if self.species else births}"]

    def rate_in(self, habitat: None, name: str, species: str | None = None) -> tuple[str, Any]:
        """The key and the value (None if there is none) of a species' rate. One place has no habitats."""
        return self.of_species(species).written(f"rates.{name}")

    def variables_for(self, key: str) -> Iterable[str]:
        table = key.split(".")[2 * key.startswith("species.")]
        if table in ("fit", "offspring"):
            return ("t",) * (table == "fit")
        ages = () if key.endswith("rates.recruits") else ("a",)
        totals = self.total_names if table in ("rates", "transfer", "removal", "event", "figures") else ()
        return (*ages, "t", *totals, *("u", *self.species) * (table == "figures"))

    def check_names(self) -> None:
        check_species(self.species, self.transfer, [*self.parameters, *self.totals, "age"])
        for key, rate in self.formulas():
            for name in sorted(rate.names & {*self.species}) if not key.startswith("figures.") else ():
                remedy = f'Use its number, as [totals] all_{name} = {{ weight = 1, of = "{name}" }}'
                raise Mistake(key, f"with ages, a species is no variable. {remedy}.")

    @model_validator(mode="after")
    def _complete(self) -> Self:
        each = [self.of_species(name) for name in self.kinds]
        fed = any(one.initial or one.exact or one.rates.source or one.rates.recruits for one in each)
        if self.time and not (fed or any(event.add or event.set for event in self.event)):
            raise Mistake("initial.u", "is missing. Give the number per unit age at the start, or a table of counts.")
        if any(one.exact and one.exact.manufacture for one in each):
            for name in (name for name, one in zip(self.species, each, strict=False) if not one.exact):
                raise Mistake(f"species.{name}.exact", "is missing. A manufactured source needs that of every species.")
        if self.method.births == "simpson" and self.age_cells < 2:
            raise Mistake("age.cells", "Simpson's rule needs at least 2 cells.")
        for probe in self.output.probes:
            if len(probe) != 1 or not 0 <= probe[0] <= self.age.max:
                raise Mistake(
                    "output.probes", f"{list(probe)} is outside the ages. Give ages from 0 to {self.age.max:g}."
                )
        return self
