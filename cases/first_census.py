"""What a dispersal case may give as its density at the start: a formula, or a census joined by straight lines."""

import itertools
from collections.abc import Callable, Collection, Mapping
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import PlainValidator, PrivateAttr, ValidationInfo

from popfem.cases.fields import Table, WrittenFormula, about, read_rate
from popfem.cases.fitting import USUAL_HEADINGS
from popfem.cases.formulas import Formula, PythonRate
from popfem.cases.tables.sheets import Heading, SheetSource
from popfem.runtime.errors import InputError, counted


class CensusTable(SheetSource):
    """Densities measured at some places, and joined by straight lines. Beyond them, the nearest value holds."""

    default_headings: ClassVar[tuple[str, ...]] = (*USUAL_HEADINGS["x"], *USUAL_HEADINGS["y"])

    value: Heading = about("The column of the density. Rows without one are left out, with a warning.", "value")
    x: Heading | None = about("The column of x. Default: `x`, `lon`, `longitude` or `easting`.", None)
    y: Heading | None = about(
        "The column of y. Default: `y`, `lat`, `latitude` or `northing`; without one, the density depends on x alone.",
        None,
    )


class Place(Table):
    """A point of a census in two dimensions. A case on a map projects it like its other points."""

    at: tuple[float, ...]


class Census(CensusTable, Formula):  # type: ignore[misc]
    """A census that has been read. As a formula of the place it has values, and no parts to look into."""

    text: ClassVar[str] = "a census"  # type: ignore[misc]
    tree: ClassVar[str] = "census"  # type: ignore[misc]

    places: tuple[Place, ...] = ()
    _x: list[float] = PrivateAttr(default_factory=list)
    _densities: list[float] = PrivateAttr(default_factory=list)
    _warnings: list[str] = PrivateAttr(default_factory=list)

    @classmethod
    def read_from(cls, table: CensusTable) -> Self:
        """Read the file. Several rows for one place count as their mean."""
        sheet = table.read([table.value, *filter(None, (table.x, table.y))])
        x, y = (getattr(table, key) or sheet.first_of(USUAL_HEADINGS[key], table.value) for key in "xy")
        headings = [x or "x", *filter(None, [y]), table.value]
        rows, lines = np.transpose([sheet.numbers(one) for one in headings]), np.array([row[0] for row in sheet.rows])
        if not (used := ~np.isnan(rows[:, -1])).all():
            left_out = counted(int(np.sum(~used)), "row")
            sheet = sheet.warned(
                f"{left_out} with no value left out of the census, the first on line {lines[~used][0]}."
            )
        rows, lines = rows[used], lines[used]
        for row, column in np.argwhere(np.isnan(rows)):
            raise sheet.fault(
                lines[row], f"the value in column '{headings[column]}' is missing. Fill it in, or remove the row."
            )
        for line in lines[rows[:, -1] < 0]:
            raise sheet.fault(line, "a density cannot be negative. Correct it, or leave its row out with exclude.")
        points, which, repeats = np.unique(rows[:, :-1], axis=0, return_inverse=True, return_counts=True)
        if len(points) < 2:
            raise sheet.fault(None, "a census needs two or more places. For a uniform start, give a number.")
        if y and np.linalg.matrix_rank(points - points[0], rtol=1e-9) < 2:
            raise sheet.fault(None, f"the places lie on one line. For a density that depends on x alone, remove '{y}'.")
        if repeats.max() > 1:
            sheet = sheet.warned(
                f"the census has several rows for {counted(int(np.sum(repeats > 1)), 'place')}, and takes their mean. "
                "If they are from different times, choose the first with where."
            )
        census = cls.model_construct(
            **dict(table), places=tuple(Place(at=tuple(point)) for point in points.tolist()) if y else ()
        )
        census._x, census._warnings = points[:, 0].tolist(), sheet.warnings
        census._densities = (np.bincount(which.ravel(), rows[:, -1]) / repeats).tolist()
        return census

    @property
    def names(self) -> frozenset[str]:
        """The coordinates that it depends on."""
        return frozenset("xy" if self.places else "x")

    @property
    def points(self) -> np.ndarray:
        """The places: (places, coordinates)."""
        return np.array([place.at for place in self.places]) if self.places else np.array(self._x)[:, None]

    @property
    def warnings(self) -> list[str]:
        """What was doubtful in the file."""
        return self._warnings

    def parts_in(self, variables: Collection[str], constants: Collection[str]) -> list[Formula]:
        """None: it is integrated by a rule of its own, so there is no error of quadrature to look for."""
        return []

    def nearest_covered(self, points: np.ndarray) -> np.ndarray:
        """For each of some points, the nearest one within the convex hull of the places."""
        if not self.places:
            return np.asarray(np.clip(points, self._x[0], self._x[-1]))
        from scipy.spatial import ConvexHull  # slow to import

        places = self.points
        corners = places[ConvexHull(places - places[0]).vertices]  # anticlockwise
        nearest, least, outside = points.copy(), np.full(len(points), np.inf), np.zeros(len(points), bool)
        for start, end in itertools.pairwise([*corners, corners[0]]):
            side, offsets = end - start, points - start
            outside |= offsets @ (side[1], -side[0]) > 0
            feet = start + np.clip(offsets @ side / (side @ side), 0, 1)[:, None] * side
            nearer = (distances := np.linalg.norm(points - feet, axis=1)) < least
            nearest[nearer], least[nearer] = feet[nearer], distances[nearer]
        return np.where(outside[:, None], nearest, points)

    def __call__(self, values: Mapping[str, Any]) -> np.ndarray:
        """The density at x and y, which is linear between neighbours, or in each of Delaunay's triangles."""
        shape = np.broadcast_shapes(*map(np.shape, values.values()))
        if not self.places:
            return np.broadcast_to(np.interp(values["x"], self._x, self._densities), shape)
        from scipy.interpolate import LinearNDInterpolator  # slow to import

        asked, places = np.stack(np.broadcast_arrays(values["x"], values["y"]), axis=-1), self.points
        centre, points = places.mean(axis=0), asked.reshape(-1, 2)
        linear = LinearNDInterpolator(places - centre, self._densities)
        outside = np.isnan(found := linear(points - centre))
        # A point on the hull is moved a hair inward, so that rounding cannot leave it outside.
        found[outside] = linear((1 - 1e-9) * (self.nearest_covered(points[outside]) - centre))
        return np.broadcast_to(found.reshape(asked.shape[:-1]), shape)


def _read_start(given: object, info: ValidationInfo) -> Formula | PythonRate:
    if not isinstance(given, Mapping):
        return read_rate(given)
    try:
        return Census.read_from(CensusTable.model_validate(given, context=info.context))
    except InputError as error:
        raise ValueError(str(error)) from None


class _Titled:
    """Makes the schema call the table a census. A bare reference to it would have no name of its own."""

    def __get_pydantic_json_schema__(self, schema: Any, handler: Callable[[Any], Any]) -> dict[str, Any]:
        return {"title": "census", "oneOf": [handler(schema)]}


StartField = Annotated[
    Formula | PythonRate, PlainValidator(_read_start, WrittenFormula | Annotated[CensusTable, _Titled()])
]
