"""The schema of ``model = "dispersal"``."""

from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainValidator, StrictBool, ValidationInfo, WrapValidator, model_validator

from popfem.cases.base import Accuracy, Case, Degree, Exact, Reporting
from popfem.cases.fields import (
    FormulaField,
    Mistake,
    Point,
    Polygon,
    Positive,
    RateField,
    Table,
    Test,
    WrittenFormula,
    WrittenPath,
    about,
    existing_file,
    listed,
    read_rate,
    walk,
)
from popfem.cases.first_census import StartField
from popfem.cases.formulas import Formula, PythonRate, Rate
from popfem.cases.geometry import MeshTable
from popfem.cases.timing import Stepping
from popfem.runtime.errors import counted

type Tensor = tuple[tuple[Rate, ...], ...]


def _read_diffusion(given: object) -> Rate | Tensor:
    if not isinstance(given, list | tuple):
        return read_rate(given)
    if len(given) != 2 or not all(isinstance(row, list | tuple) and len(row) == 2 for row in given):
        raise ValueError("must be a number, a formula or a tensor [[Dxx, Dxy], [Dyx, Dyy]].")
    return tuple(tuple(read_rate(entry) for entry in row) for row in given)


class LocalRates(Table):
    """The coefficients of u_t = div(D grad u) − div(V u) + λ u (1 − u/K) − b u + f."""

    diffusion: Annotated[Any, PlainValidator(_read_diffusion, WrittenFormula | list[list[WrittenFormula]])] = about(
        "D, in length² per time: a scalar, or a tensor `[[Dxx, Dxy], [Dyx, Dyy]]`. Every cell needs one.", None
    )
    drift: Annotated[tuple[RateField, ...], BeforeValidator(listed)] | None = about(
        "V, in length per time: `[Vx, Vy]`, or one value on an interval.", None
    )
    growth: RateField | None = about("λ, the growth per head and time at low density.", None)
    capacity: RateField | None = about("K, a positive density. Where there is none, growth is exponential.", None)
    mortality: RateField | None = about(
        "b, deaths per head and time. A negative number is an error, and a formula that turns negative a warning.", None
    )
    source: RateField | None = about("f, individuals added per area and time; negative for a harvest.", None)


class Rates(LocalRates):
    """The rates that hold wherever no habitat has its own."""

    drift_form: Literal["conservative", "advective"] = about(
        '`"advective"` has V·grad u in place of div(V u).', "conservative"
    )


class Habitat(LocalRates):
    """A part of the domain, and the rates that differ there."""

    where: Test | None = about("A test that is true there.", None)
    polygon: Polygon | None = about(
        "Its corners, in order. With neither this nor `where`, it is the mesh's group or the map's class called NAME.",
        None,
    )

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if self.where and self.polygon:
            raise ValueError("give where or polygon, not both.")
        return self


def _points_or_file(given: Any, as_points: Any, info: ValidationInfo) -> Any:
    return existing_file(given, info) if isinstance(given, str) else as_points(given)


class Boundary(Table):
    """An edge with a fixed density ``u``, or with net outflow = loss·u − influx. Other edges are closed."""

    where: Test | None = about(
        'The test that holds there, such as `"y == 20 and 15 <= x <= 25"`. Equality allows for rounding.', None
    )
    line: (
        Annotated[tuple[Point, ...], Field(min_length=2), WrapValidator(_points_or_file, list[Point] | WrittenPath)]
        | None
    ) = about("Places the edge along these points, or along the lines of a map file.", None)
    within: Positive | None = about("How far from `line` the edge may lie. Default: about one cell.", None)
    u: RateField | None = about("A fixed density; 0 is a lethal edge.", None)
    influx: RateField | None = about(
        "Individuals that enter per length and time. With advective drift, `influx` and "
        "`loss` concern the diffusive flux alone.",
        None,
    )
    loss: RateField | None = about("The outflow per length and time is `loss` times u.", None)

    @model_validator(mode="after")
    def _one_condition(self) -> Self:
        if (self.where and self.line) or (self.within and not self.line):
            raise ValueError("place an edge by where, or by line (and within), but not by both.")
        if self.u and (self.influx or self.loss):
            raise ValueError("an edge has either a fixed density (u), or influx and loss. Remove one kind.")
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

    probes: tuple[Point, ...] = about("Points at which to report u.", ())
    fields: StrictBool = about("Write files for ParaView, and the state for `popfem.open_result`.", True)
    growth_rate: StrictBool | None = about(
        "`true` reports it even when sources or edges add individuals, or rates vary in "
        "time; `false` saves the time that it takes.",
        None,
    )


class DispersalCase(Case):
    """A population that diffuses, drifts and grows over a habitat. Without [time], its steady state."""

    mesh: MeshTable
    rates: Rates = Field(default_factory=Rates)
    habitat: dict[str, Habitat] = {}
    boundary: dict[str, Boundary] = {}
    point_source: tuple[PointSource, ...] = ()
    line_source: tuple[LineSource, ...] = ()
    release: tuple[Release, ...] = ()
    initial: Initial | None = None
    time: Stepping | None = None
    method: Method = Field(default_factory=Method)
    exact: Exact | None = None
    output: Output = Field(default_factory=Output)

    def variables_for(self, key: str) -> Iterable[str]:
        table, last = key.split(".")[0], key.split(".")[-1]
        if table == "fit":
            return ("t",)
        if last == "where" and self.mesh.has_longitudes:
            return ("x", "y", "lon", "lat")
        crowded = table in ("rates", "habitat", "boundary") and last not in ("where", "u")
        return (
            ("x", "y")[: self.mesh.dimension] + ("t",) * (self.time is not None and last != "where") + ("u",) * crowded
        )

    def with_degree(self, degree: int) -> Self:
        """A quick copy with other elements; nothing is checked again."""
        return self.model_copy(update={"method": self.method.model_copy(update={"degree": degree})})

    def values_of(self, rate: str) -> list[Any]:
        """Each value that the case gives to a rate, by default or in a habitat."""
        tables: list[LocalRates] = [self.rates, *self.habitat.values()]
        return [value for table in tables if (value := getattr(table, rate)) is not None]

    @property
    def spots(self) -> list[tuple[float, ...]]:
        """The places of the point sources and the releases."""
        return [source.at for source in self.point_source] + [release.at for release in self.release]

    def rate_in(self, habitat: str | None, name: str) -> tuple[str, Any]:
        """The key and the value (None if there is none) of the rate that holds in a habitat."""
        if habitat in self.habitat and (value := getattr(self.habitat[habitat], name)) is not None:
            return f"habitat.{habitat}.{name}", value
        return f"rates.{name}", getattr(self.rates, name)

    def equations(self) -> list[str]:
        has = {name: bool(self.values_of(name)) for name in LocalRates.model_fields}
        has["source"] |= bool(self.point_source or self.line_source or (self.exact and self.exact.manufacture))
        terms = {
            "diffusion": "div(D grad u)",
            "drift": "− V·grad u" if self.rates.drift_form == "advective" else "− div(V u)",
            "growth": "+ λ u (1 − u/K)" if has["capacity"] else "+ λ u",
            "mortality": "− b u",
            "source": "+ f",
        }
        return [f"{'∂u/∂t' if self.time else 0} = " + " ".join(term for name, term in terms.items() if has[name])]

    def projected(self) -> Self:
        """On a map: a copy whose points are all in the plane of the mesh."""
        if self.mesh.land is None:
            return self

        def moved(value: Any, key: str = "") -> Any:
            if key == "layer_at" and value:
                return tuple(place if isinstance(place, str) else moved(place, "at") for place in value)
            if key in ("points", "polygon", "line") and isinstance(value, tuple):
                return tuple(map(tuple, self.mesh.line_to_plane(value, closed=key == "polygon").tolist()))
            if key in ("at", "probes") and isinstance(value, tuple) and value:
                points = self.mesh.to_plane(value).tolist()
                return tuple(points) if key == "at" else tuple(map(tuple, points))
            if isinstance(value, Table) and key not in ("mesh", "fit"):
                return value.model_copy(update={name: moved(inner, name) for name, inner in value})
            if isinstance(value, dict):
                return {name: moved(inner) for name, inner in value.items()}
            return tuple(map(moved, value)) if isinstance(value, tuple) else value

        projected: Self = moved(self)
        return projected

    @property
    def rate_names(self) -> list[str]:
        """The rates that may differ from one habitat to another."""
        return [name for name in type(self.rates).model_fields if name != "drift_form"]

    def check_dimension(self, dimension: int) -> None:
        """Raise a Mistake at the first point, vector or formula that does not fit the mesh."""
        example = "[x]" if dimension == 1 else "[x, y]"
        for key, value in walk(self):
            *parents, last = key.split(".")
            if isinstance(value, Formula | PythonRate) and "y" in value.names and dimension == 1:
                raise Mistake(key, "cannot depend on y, as the mesh is one-dimensional.")
            if not isinstance(value, tuple):
                continue
            if dimension == 1 and value and last in ("diffusion", "polygon", "line_source"):
                raise Mistake(key, "in this form needs a two-dimensional mesh, and this one is an interval.")
            is_vector = last in ("at", "drift") or parents[-1:] in (["probes"], ["points"], ["layer_at"], ["line"])
            by_function = len(value) == 1 and isinstance(value[0], PythonRate)
            if is_vector and len(value) != dimension and not by_function:
                raise Mistake(key, f"needs {counted(dimension, 'number')}, as {example}, on this mesh.")

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.values_of("diffusion"):
            raise Mistake("rates.diffusion", "is missing. Give the diffusion coefficient, in length² per time.")
        for index, source in enumerate(self.line_source, start=1):
            if len(set(source.points)) < 2:
                raise Mistake(f"line_source.{index}.points", "has no length. Give two different points.")
        if self.release and not self.time:
            raise Mistake("release", "happens once, so it needs a [time] table. For a steady flow use point_source.")
        if self.mesh.dimension:
            self.check_dimension(self.mesh.dimension)
        return self
