"""The tables of a dispersal case: its rates, places, sources, species, method and output."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainValidator, StrictBool, WrapValidator, model_validator

from popfem.cases.base import Accuracy, Degree, Exact, Reporting
from popfem.cases.fields import (
    FormulaField,
    LineField,
    Mistake,
    Point,
    Polygon,
    Positive,
    Probes,
    RateField,
    Table,
    Test,
    WrittenFormula,
    about,
    listed,
    read_rate,
)
from popfem.cases.first_census import StartField
from popfem.cases.formulas import Rate
from popfem.cases.zones import Crossing

type Tensor = tuple[tuple[Rate, ...], ...]

#: The tables of sources that are placed by coordinates.
SOURCES = ("point_source", "line_source", "release")


def own_key(key: str) -> str:
    """A dotted key without the ``species.NAME.`` that it may start with."""
    return key.split(".", 2)[-1] if key.startswith("species.") else key


def _read_diffusion(given: object) -> Rate | Tensor:
    if not isinstance(given, list | tuple):
        return read_rate(given)
    if len(given) != 2 or not all(isinstance(row, list | tuple) and len(row) == 2 for row in given):
        raise ValueError("must be a number, a formula or a tensor [[Dxx, Dxy], [Dyx, Dyy]].")
    return tuple(tuple(read_rate(entry) for entry in row) for row in given)


class LocalRates(Table):
    """The coefficients of u_t = div(D grad u) − div(V u) + λ u (1 − u/K) − b u + f."""

    diffusion: Annotated[Any, PlainValidator(_read_diffusion, WrittenFormula | list[list[WrittenFormula]])] = about(
        "How fast individuals wander, in length² per time. This is D: a scalar, or a tensor "
        "`[[Dxx, Dxy], [Dyx, Dyy]]`. Every cell needs one.",
        None,
    )
    drift: Annotated[tuple[RateField, ...], BeforeValidator(listed)] | None = about(
        "The wind or the current, in length per time. This is V: `[Vx, Vy]`, or one value on an interval.", None
    )
    growth: RateField | None = about("The growth per head and time at low density. This is λ.", None)
    capacity: RateField | None = about(
        "The density at which growth stops. This is K > 0. Where there is none, growth is exponential.", None
    )
    mortality: RateField | None = about(
        "Deaths per head and time. This is b. A negative number is an error, and a formula that turns negative a "
        "warning.",
        None,
    )
    source: RateField | None = about("Individuals added per area and time; negative for a harvest. This is f.", None)
    preference: RateField | None = about(
        "w > 0, which may vary with the place. The diffusive flux is −D w grad(u/w), so u/w is continuous at borders. "
        "Default: 1.",
        None,
    )
    taxis: dict[str, RateField] = about(
        "`{ NAME = χ }` adds χ u grad NAME to the flux, where NAME is a species or a raster. A negative χ means "
        "avoidance.",
        {},
    )


class Rates(LocalRates):
    """The rates that hold wherever no habitat has its own."""

    drift_form: Literal["conservative", "advective"] = about(
        '`"advective"` has V·grad u in place of div(V u).', "conservative"
    )
    diffusion_form: Literal["fick", "ecological"] = about(
        'With `"ecological"`, individuals gather where they move slowly. The flux is then −grad(D u).', "fick"
    )


class Habitat(LocalRates):
    """A part of the domain, and the rates that differ there."""

    where: Test | None = about("A test that is true there. One that uses a raster is made pixel by pixel.", None)
    polygon: Polygon | None = about(
        "Its corners, in order. With neither this nor `where`, it is the mesh's group or the map's class called NAME.",
        None,
    )

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if self.where and self.polygon:
            raise ValueError("give where or polygon, not both.")
        return self


class Condition(Table):
    """A fixed density ``u`` on an edge, or net outflow = loss·u − influx. With none of them, the edge is closed."""

    u: RateField | None = about("A fixed density; 0 is a lethal edge.", None)
    influx: RateField | None = about(
        "Individuals that enter per length and time. With advective drift, `influx` and "
        "`loss` concern the diffusive flux alone.",
        None,
    )
    loss: RateField | None = about("The outflow per length and time is `loss` times u.", None)

    @model_validator(mode="after")
    def _one_condition(self) -> Self:
        if self.u and (self.influx or self.loss):
            raise ValueError("an edge has either a fixed density (u), or influx and loss. Remove one kind.")
        return self


class Boundary(Condition):
    """An edge with a fixed density ``u``, or with net outflow = loss·u − influx. Other edges are closed."""

    where: Test | None = about(
        'The test that holds there, such as `"y == 20 and 15 <= x <= 25"`. Equality allows for rounding.', None
    )
    line: LineField | None = about("Places the edge along these points, or along the lines of a map file.", None)
    within: Positive | None = about("How far from `line` the edge may lie. Default: about one cell.", None)

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if (self.where and self.line) or (self.within and not self.line):
            raise ValueError("place an edge by where, or by line (and within), but not by both.")
        return self


class PointSource(Table):
    """Individuals released at one place, per unit time."""

    at: Point = about("The place.")
    rate: FormulaField = about("Individuals per time.")


class LineSource(Table):
    """Individuals released along a broken line, per unit time and length."""

    points: Annotated[tuple[Point, ...], Field(min_length=2)] = about("The corners of the line.")
    rate: FormulaField = about("Individuals per length and time.")


class Release(Table):
    """Individuals set free at one place, at the start."""

    at: Point = about("The place.")
    count: FormulaField = about("The number released.")


class Initial(Table):
    """Where the population starts. A steady solve uses it to choose between stable states."""

    u: StartField = about("The density at the start. Without `[initial]` it is `exact.u`, or else 0.")


class Species(Table):
    """One species, stage or sex. What it leaves out comes from the top level, which places the habitats and edges."""

    rates: Rates = Field(default_factory=Rates)
    habitat: dict[str, LocalRates] = {}
    boundary: dict[str, Condition] = {}
    barrier: dict[str, Crossing] = {}
    point_source: tuple[PointSource, ...] = ()
    line_source: tuple[LineSource, ...] = ()
    release: tuple[Release, ...] = ()
    initial: Initial | None = None
    exact: Exact | None = None

    @model_validator(mode="before")
    @classmethod
    def _places_nothing(cls, given: Any) -> Any:
        for kind in ("habitat", "boundary") if isinstance(given, Mapping) else ():
            for name, table in given[kind].items() if isinstance(given.get(kind), Mapping) else ():
                for key in sorted(
                    {"where", "polygon", "line", "within"} & {*(table if isinstance(table, dict) else ())}
                ):
                    raise Mistake(f"{kind}.{name}.{key}", f"is the same for every species. Move it to [{kind}.{name}].")
        return given


def _name_or_point(given: Any, as_point: Any) -> Any:
    return str(given) if isinstance(given, str | int) else as_point(given)


def _places(given: Any) -> Any:
    """A lone name, or a lone point with a decimal in it, stands for a list of one."""
    return [given] if not isinstance(given, list) or any(isinstance(entry, float) for entry in given) else given


class Method(Accuracy):
    """The elements and the nonlinear solver."""

    degree: Annotated[Degree, Field(ge=1)] = about(
        "The degree of the elements' polynomials. Without it, popfem may raise it on a mesh that it chooses.", 2
    )
    nonlinear: Literal["newton", "picard", "descent-newton"] = about("The nonlinear iteration.", "newton")
    layer: Literal["auto", "none", "quarter-point", "refined", "graded", "mapped", "special-basis"] = about(
        "The treatment of square-root layers.", "auto"
    )
    layer_at: (
        Annotated[
            tuple[Annotated[Point, WrapValidator(_name_or_point, str | Point)], ...],
            BeforeValidator(_places, str | int | list[str | Point]),
        ]
        | None
    ) = about("Names of edges, or points, to treat. Default: the edges where diffusion vanishes with u.", None)
    positive: StrictBool = about("Guarantee u ≥ 0, between nodes too.", False)
    spectral: StrictBool = about(
        "Integrate by Lobatto's rule at the nodes, so that the mass matrix is "
        "diagonal. For intervals and quadrilaterals.",
        False,
    )

    @property
    def layer_points(self) -> list[tuple[float, ...]]:
        """The singular points in ``layer_at``."""
        return [place for place in self.layer_at or () if not isinstance(place, str)]


class Output(Reporting):
    """What is reported besides the standard summary."""

    probes: Probes = about("Points at which to report u: a list, or a table `{ NAME = point }`.", ())
    threshold: Positive | None = about(
        "The density that counts as present, for the occupied area, the arrival times and the speed of the front.", None
    )
    establishment: StrictBool = about(
        "The chance that one founder's line lasts, as a map and at the probes. In time, also `chance_extinct`.",
        False,
    )
    fields: StrictBool = about("Write files for ParaView, and the state for `popfem.open_result`.", True)
    growth_rate: StrictBool | None = about(
        "`true` reports it even when sources or edges add individuals, or rates vary in "
        "time; `false` saves the time that it takes.",
        None,
    )
