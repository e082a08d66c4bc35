"""What every case has, whatever its model."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import BeforeValidator, Field, PrivateAttr, StrictBool, field_validator, model_validator
from pydantic.json_schema import SkipJsonSchema

from popfem.cases.clock import Clock, agreed
from popfem.cases.controls import Optimise
from popfem.cases.events import Event, schedule
from popfem.cases.fields import Count, Mistake, Number, RateField, Table, WrittenFormula, about, walk
from popfem.cases.fitting import Fit
from popfem.cases.formulas import Formula, PythonRate, Rate
from popfem.cases.labels import Labels
from popfem.cases.management import check_management
from popfem.cases.syntax import FUNCTIONS, LOGIC, Node
from popfem.cases.tallies import FigureField, Removal, Tally, tallies_of
from popfem.cases.terms import OwnTerm, as_terms, read_functions
from popfem.cases.timing import MAX_LIVES, MAX_PERIODS, Interval, Seasons, Stepping
from popfem.cases.uncertain import Distribution
from popfem.cases.zones import Change
from popfem.runtime.errors import suggest
from popfem.runtime.thresholds import MAX_DEGREE, QUICK, TOLERANCE

if TYPE_CHECKING:
    import numpy as np

    from popfem.cases.rasters.raster import Raster
    from popfem.cases.schedules import Schedule

VARIABLES = ("x", "y", "t", "a", "u", "P")
#: The parameter that ``Case.nudged`` adds to a rate. No formula can write its name.
NUDGE = "a small change"

Degree = Annotated[Count, Field(le=MAX_DEGREE)]


def require_free(name: str, taken: Iterable[str] = (), key: str = "") -> None:
    """Raise a Mistake, at ``key`` or else at the name, unless formulas could use this name for something new."""
    if name in (*VARIABLES, *LOGIC, *FUNCTIONS, "pi", *taken):
        raise Mistake(key or name, "this name already has a meaning in formulas. Choose another.")
    if not name.isidentifier():
        raise Mistake(key or name, "a name starts with a letter and has only letters, digits and _.")


class Accuracy(Table):
    """The keys of ``[method]`` that every model has."""

    if TYPE_CHECKING:  # each model describes it in its own way
        degree: int

    tolerance: Annotated[Number, Field(ge=1e-10, le=0.1)] | None = about(
        "The relative error to reach in the total, the probes and the growth rate. Setting it lets popfem refine "
        "even a resolution that the case gives, and allows far more work. "
        "Default: 0.001, for what the case leaves open.",
        None,
    )
    quick: bool = about("Aim at an error of 2% in place of any `tolerance`, as `--quick` does.", False)

    @model_validator(mode="before")
    @classmethod
    def _quick_overrules(cls, given: Any) -> Any:
        return given | {"tolerance": None} if isinstance(given, dict) and given.get("quick") is True else given

    @property
    def goal(self) -> float:
        """The relative error to reach."""
        return self.tolerance or (QUICK if self.quick else TOLERANCE)


class Reporting(Table):
    """The keys of ``[output]`` that every model has."""

    error: StrictBool = about(
        "Estimate the error of the answer. With `false` there is one solve, and nothing is refined.", True
    )
    checkpoint_seconds: Annotated[Number, Field(ge=0)] | None = about(
        "The time between checkpoints. Default: 5, or more if writing is slow.", None
    )


class Exact(Table):
    """A known solution to measure errors against."""

    u: RateField = about("The solution, against which errors are measured.")
    manufacture: StrictBool = about(
        "Add the source that makes `u` a solution. You must give edge conditions that match it.", False
    )


class Case(Table):
    """A validated case. Make one with ``popfem.load``."""

    model: str = about("Which equation is solved.")
    title: str = about("For the terminal and the pictures. Default: the file's name.", "")
    parameters: dict[str, Number] = about("Named numbers, for formulas, `--set` and fits.", {})
    define: dict[str, WrittenFormula] = about("Named formulas, for use in any other.", {})
    removal: dict[str, Removal] = {}
    figures: dict[str, FigureField] = {}
    terms: SkipJsonSchema[Annotated[dict[str, OwnTerm], BeforeValidator(as_terms)]] = {}  # only from Python
    event: tuple[Event, ...] = ()
    scenario: dict[str, dict[str, Any]] = about(
        "For each NAME, keys to lay over the case. `false` removes a table.", {}
    )
    time: Interval | None = None
    clock: Clock | None = None
    labels: Labels = Field(default_factory=Labels)
    seasons: Seasons | None = None
    fit: Fit | None = None
    uncertain: dict[str, Distribution] = {}
    optimise: Optimise | None = None
    if TYPE_CHECKING:  # every model has these tables, each with keys of its own
        method: Accuracy
        output: Reporting
        species: Mapping[str, Table]

    _given: dict[str, Any] = PrivateAttr(default_factory=dict)
    _path: Path | None = PrivateAttr(default=None)
    _is_cycle: bool = PrivateAttr(default=False)
    _kernel_halvings: int = PrivateAttr(default=0)
    _nudge: tuple[str, str | None, Any] | None = PrivateAttr(default=None)

    @property
    def path(self) -> Path | None:
        """The file that it was read from, if any."""
        return self._path

    @property
    def name(self) -> str:
        """The name of its file, without the ending."""
        return self._path.stem if self._path else "case"

    @property
    def given(self) -> Mapping[str, Any]:
        """The tables as they were written, with settings applied and paths made absolute."""
        return self._given

    @property
    def start(self) -> float:
        """The time at which the run starts."""
        return self.time.start if self.time else 0.0

    @property
    def end(self) -> float:
        """The time at which it ends."""
        return self.time.end if self.time else 0.0

    @property
    def kinds(self) -> list[str | None]:
        """The names of the species; or None alone, which stands for the one species of a case that names none."""
        return [*self.species] or [None]

    def own(self, table: str, species: str | None) -> tuple[str, Any]:
        """The key and the value of a species' table, such as its start: its own, or else that of the top level."""
        if species and table in self.species[species].model_fields_set:
            return f"species.{species}.{table}", getattr(self.species[species], table)
        return table, getattr(self, table)

    @property
    def schedules(self) -> "dict[str, Schedule]":
        """The life tables that were read, by dotted key."""
        return {}

    @property
    def total_names(self) -> list[str]:
        """The names that stand for totals over age."""
        return []

    @property
    def last_age(self) -> float | None:
        """The age up to which ages are told apart; None if they are not."""
        return None

    @property
    def rasters(self) -> "Mapping[str, Raster]":
        """Those that lie under its mesh, by name."""
        return {}

    @property
    def agreed_clock(self) -> Clock:
        """The date of t = 0 and the unit of t, wherever the case gives them or its rasters imply them."""
        tables = {f"raster.{name}": table for name, table in getattr(self, "raster", {}).items()}
        clock = agreed(self.clock, tables | ({"fit.samples": self.fit.samples} if self.fit else {}))
        implied = {raster.frames.start for raster in self.rasters.values()} - {None}
        clock = Clock(start=implied.pop(), unit=clock.unit) if not clock.start and len(implied) == 1 else clock
        clock._label = self.labels.times
        return clock

    @property
    def units(self) -> Labels:
        """Its labels, but with the units that a map or a clock sets."""
        mesh = getattr(self, "mesh", None)
        length = mesh.units if mesh and mesh.land else self.labels.length
        return self.labels.model_copy(update={"length": length, "time": self.agreed_clock.unit or self.labels.time})

    def to_plane(self, points: "np.ndarray") -> "np.ndarray":
        """Points as the user gives them, in the coordinates that the case is solved in."""
        return points

    @property
    def clocks(self) -> list[str]:
        """The names that change as time passes."""
        return ["t"]

    def formulas(self) -> Iterator[tuple[str, Rate]]:
        """Every number, formula and function that stands for a rate, with its key."""
        return ((key, value) for key, value in walk(self) if isinstance(value, Formula | PythonRate))

    def dynamics(self) -> Iterator[tuple[str, Rate]]:
        """Those of the ``formulas`` that bear on the population, and not only on what is reported of it."""
        for key, rate in self.formulas():
            is_weight = key.startswith("removal.") and key.endswith("weight")
            if not (key.startswith(("fit.", "figures.", "control.")) or is_weight):
                yield key, rate

    @property
    def densities(self) -> dict[str | None, str]:
        """The name of each species' density, in the formulas of its ``tallies`` and ``gains``."""
        return {kind: kind or "u" for kind in self.kinds}

    @property
    def crowd_names(self) -> set[str]:
        """The names in its formulas whose values depend on the population."""
        return {"u", *self.species, *self.total_names, *getattr(self, "nearby", ())}

    @property
    def tallies(self) -> list[Tally]:
        """The integrals behind its removals and its own figures."""
        return list(tallies_of(self.removal, self.figures, self.densities, bool(self.time or self.seasons)))

    def changes_to(self, rate: str, species: str | None) -> list[Change]:
        """What is laid over a species' rate."""
        removals = self.removal.items() if rate == "mortality" else ()
        found: list[Change] = [
            (f"removal.{name}", None, None, one.rate) for name, one in removals if one.acts_on(species)
        ]
        if self._nudge and self._nudge[:2] in ((rate, None), (rate, species)):
            found.append((NUDGE, None, None, self._nudge[2]))
        return found

    @property
    def space_dimension(self) -> int:
        """That of the habitat; 0 at one place."""
        return 0

    @property
    def control_names(self) -> list[str]:
        """Those of the fields that a plan may choose."""
        return []

    @classmethod
    def scalar_rates(cls) -> list[str]:
        """The rates over a habitat that one number or formula can give."""
        return []

    def nudged(self, rate: str, species: str | None, axis: tuple[int, int] | None = None) -> Self:
        """A quick copy in which the parameter NUDGE, which is 0, is added to a rate of one species or of all.

        For a vector, ``axis`` has the index of an entry, and their number.
        """
        copy, added = self.with_parameters({NUDGE: 0.0}), Formula(NUDGE, NUDGE)
        entries = axis and tuple(added if index == axis[0] else Formula.of(0) for index in range(axis[1]))
        copy._nudge = rate, species, entries or added
        return copy

    def inside(self, place: str, key: str = "") -> Node:
        """What is true in a habitat or zone. Raises a Mistake at ``key`` if there is none of that name."""
        raise Mistake(key, "names a place, and this model has no space. Remove it.")

    def gains(self, index: int, born: bool = False) -> dict[str | None, Formula]:
        """The density that each species gains by an event's changes and moves, or only the ``born`` among them."""
        event = self.event[index]
        inside = event.place and self.inside(event.place, f"event.{index + 1}.in")
        gains: dict[str | None, Formula] = event.gains(self.densities, inside, born)
        return gains

    def happenings(self, end: float | None = None) -> list[tuple[float, int]]:
        """The time and the index of each event, in order, up to the end or this other time."""
        end = self.end if end is None else end
        return schedule(self.event, self.agreed_clock, self.start, end, self._is_cycle) if self.event else []

    @property
    def rhythm(self) -> float | None:
        """The period of the seasons, or else the longest interval of the events that repeat, if there are any."""
        intervals = (event.every for event in self.event if event.repeats)
        return self.seasons.period if self.seasons else max(intervals, default=None)

    @property
    def probe_names(self) -> list[str]:
        """Those of the probes, if they were given as a table."""
        probes = self.given.get("output", {}).get("probes")
        return list(probes) if isinstance(probes, dict) else []

    def with_parameters(self, changes: Mapping[str, float]) -> Self:
        """A quick copy with other parameter values; nothing is read or checked again."""
        return self.model_copy(update={"parameters": {**self.parameters, **changes}})

    def over_one_period(self) -> Self:
        """A quick copy of a case with seasons that runs through one period from its start."""
        assert self.seasons
        table = Stepping if self.model == "dispersal" else Interval
        copy = self.model_copy(update={"time": table(start=self.start, end=self.start + self.seasons.period)})
        copy._is_cycle = True
        return copy

    @property
    def is_cycle(self) -> bool:
        """Whether it is such a copy."""
        return self._is_cycle

    def as_marched(self) -> Self:
        """The case itself; but one period of it, if its answer is the settled cycle."""
        return self.over_one_period() if self.seasons and not self.time else self

    def projected(self) -> Self:
        """The case with its points in the coordinates that it is solved in."""
        return self

    def equations(self) -> list[str]:
        """The model's equations, with the terms that this case has."""
        raise NotImplementedError

    def variables_for(self, key: str) -> Iterable[str]:
        """The variables that a formula at this dotted key may use."""
        raise NotImplementedError

    def check_names(self) -> None:
        """Raise a Mistake if a name that the case defines, such as that of a species, is not free."""

    @field_validator("parameters")
    @classmethod
    def _free_names(cls, parameters: dict[str, float]) -> dict[str, float]:
        for name in parameters:
            require_free(name)
        return parameters

    @model_validator(mode="after")
    def _known_names(self) -> Self:
        read_functions(self)
        self.check_names()
        _ = self.agreed_clock  # which refuses two units
        if self.seasons and self.end - self.start > MAX_PERIODS * self.seasons.period:
            raise Mistake("seasons.period", f"goes into the run over {MAX_PERIODS:,} times. Check its unit.")
        if self.seasons and self.last_age and not 1 / MAX_LIVES <= self.seasons.period / self.last_age <= MAX_LIVES:
            raise Mistake("seasons.period", f"must be within a factor of {MAX_LIVES:,} of age.max. Check its unit.")
        tables = dict(self)
        if "method" in tables and tables["method"].tolerance and not tables["output"].error:
            raise Mistake(
                "output.error", "cannot be false, as method.tolerance needs the estimate. Remove one of them."
            )
        for name, (low, high) in self.fit.parameters.items() if self.fit else ():
            users = [key for key, rate in self.formulas() if name in rate.names]
            if not users or name in VARIABLES:
                hint = suggest(name, self.parameters) if self.parameters.keys() - {name} else ""
                raise Mistake(
                    f"fit.parameters.{name}", f"no formula uses this parameter. Write it in a rate. {hint}".strip()
                )
            for key in (key for key in users if key.endswith("where")):
                raise Mistake(f"fit.parameters.{name}", f"cannot be fitted, as {key} shapes the mesh with it. Fix it.")
            self.parameters.setdefault(name, (low * high) ** 0.5 if low > 0 else (low + high) / 2)
        for name, (low, high) in self.optimise.parameters.items() if self.optimise else ():
            if name in self.control_names or not any(name in rate.names for _, rate in self.formulas()):
                raise Mistake(f"optimise.parameters.{name}", "no formula uses such a parameter. Write it in a rate.")
            self.parameters.setdefault(name, (low + high) / 2)
        for key, value in self.formulas():
            known = [*self.variables_for(key), *self.parameters]
            for name in sorted(value.names.difference(known)):
                if name == "t" and not self.time and not key.endswith("where"):
                    raise Mistake(key, "cannot depend on t in a steady case. Add a [time] table, or seasons.period.")
                if name in (*VARIABLES, *self.crowd_names):
                    raise Mistake(key, f"cannot depend on {name} in this case. It may use: {', '.join(known)}.")
                raise Mistake(
                    key,
                    f"'{name}' is not defined. {suggest(name, [*known, *self.define, 'pi'])} "
                    "Or add it to [parameters].",
                )
        check_management(self)
        return self
