"""A solution as an ``xarray.Dataset`` that follows the CF conventions. Every function is collective."""

import math
import re
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from popfem.analyses.summary import error_at, figures_in, findings_of, name_of
from popfem.cases.base import Case
from popfem.cases.limits import machine_memory
from popfem.cases.rasters.grid import areas_at
from popfem.cases.tables.dates import DAYS, read_start
from popfem.problems.solution import CaseSolution
from popfem.problems.spatial.solution import DispersalSolution
from popfem.problems.structured.alone.profile import Profile
from popfem.problems.structured.alone.solution import AgeSolution
from popfem.results.geotiff import Painter
from popfem.results.naming import density_unit
from popfem.results.sampling import Map, Samples, arrival_maps, coverage_maps, density_map, layers_of, tally_maps
from popfem.runtime.errors import InputError
from popfem.runtime.parallel import anywhere, largest, smallest, together, total
from popfem.runtime.stack import install_command

if TYPE_CHECKING:
    import xarray

#: By name: the dimensions, the values and the attributes.
type Variables = dict[str, tuple[Sequence[str], Any, dict[str, Any]]]

_STRETCHES = 200  # at least, of an interval or of the ages
_SAMPLES = 2**15  # at least, along an interval
_BANDS = {"removals": "removal", "figures": "figure", "density_by_age": "age_band", "totals": "weighting"}


def dataset_of(solution: CaseSolution[Any]) -> "xarray.Dataset":
    """The same on every rank."""
    try:
        import xarray
    except ImportError:
        raise InputError(f"to_xarray needs xarray. Install it:\n\n    {install_command('xarray')}") from None
    case, summary = solution.case, solution.summary
    coordinates: Variables = _times(case, "time", "t", solution.times) if solution.times else {}
    coordinates |= {"species": (["species"], list(solution.species), {})} if solution.species else {}
    leading = [name for name in ("species", "time") if name in coordinates]
    variables = (_by_age if isinstance(solution, AgeSolution) else _in_space)(solution, coordinates)  # type: ignore[arg-type]
    for name in variables.keys() & {"density", "open_class"}:  # which have axes of species and times, needed or not
        axes, values, attributes = variables[name]
        shape = [len(coordinates[axis][1]) for axis in leading] + list(values.shape[2:])
        variables[name] = [*leading, *axes], values.reshape(shape), attributes
    for table, columns in solution.tables.items():
        if not (table == "profiles" and isinstance(solution, AgeSolution)):  # which is the density
            variables |= _table(case, table, columns, coordinates)
    attributes = {"Conventions": "CF-1.8", "title": summary["title"], "model": summary["model"]}
    attributes["warnings"] = "\n".join(summary["warnings"])
    for address, value in figures_in(findings_of(summary)):
        attributes[name := _identifier(name_of(address))] = value
        attributes |= {} if (error := error_at(summary, address)) is None else {f"{name}_absolute_error": error}
    dataset = xarray.Dataset(variables, coordinates, attributes)
    for key, variable in dataset.variables.items():
        variable.attrs = {word: one for word, one in variable.attrs.items() if not isinstance(one, str) or one}
        variable.encoding |= {"_FillValue": None} if key in coordinates else {}
        if "crs" in coordinates and key in variables and {"y", "x"} <= {*variable.dims}:
            variable.attrs["grid_mapping"] = "crs"
    return dataset


def _identifier(name: str) -> str:
    return re.sub(r"\W", "_", name)


def _times(case: Case, axis: str, numbers: str, times: Any) -> Variables:
    """An axis of dates if the clock knows them, or else of numbers; and those numbers along it."""
    clock, times = case.agreed_clock, np.array(times)
    found: Variables = dict.fromkeys((axis, numbers), ([axis], times, {"long_name": clock.words}))
    if clock.date_at(times[0]) and clock.date_at(times[-1]):
        seconds = np.rint(times * DAYS[str(clock.unit)] * 86400).astype("timedelta64[s]")
        found[axis] = [axis], np.datetime64(read_start(clock.start).replace(tzinfo=None), "s") + seconds, {}
    return found


def _table(case: Case, table: str, columns: dict[str, np.ndarray], coordinates: Variables) -> Variables:
    """Its columns, along an axis of its own, which is added to the coordinates."""
    first, columns = next(iter(columns)), dict(columns)
    axis = f"{table}_{ {'t': 'time', 'age': 'age'}.get(first, 'row') }"
    if first == "t":
        coordinates |= _times(case, axis, f"{table}_t", columns.pop(first))
    elif first == "age":
        coordinates[axis] = [axis], columns.pop(first), {"long_name": "age"}
    found: Variables = {}
    for heading, column in columns.items():
        if column.dtype == object:
            column = np.array([math.nan if entry is None else entry for entry in column])
        name = _identifier(f"{table}_{heading}")
        found[f"{name}_{len(found)}" if name in found else name] = [axis], column, {"long_name": heading}
    return found


def _stretches(axis: str, ends: np.ndarray, unit: str) -> Variables:
    return {
        axis: ([axis], (ends[1:] + ends[:-1]) / 2, {"units": unit}),
        "cell_size": ([], ends[1] - ends[0], {"long_name": "width of a cell of the grid", "units": unit}),
    }


def _by_age(solution: AgeSolution, coordinates: Variables) -> Variables:
    """Means over equal parts of the age cells, which are added to the coordinates."""
    case, cells = solution.case, solution.summary["cells"]
    edges, units = np.linspace(0, case.age.max, cells * math.ceil(_STRETCHES / cells) + 1), case.units
    coordinates |= _stretches("age", edges, units.time)
    times: Sequence[float | None] = solution.times or [None]
    each = [[one.profile_at(time) for time in times] for one in solution.species.values() or [solution]]
    means = [[Profile.projected(one, edges, 0, one.edges.tolist()).coefficients[:, 0] for one in own] for own in each]
    found: Variables = {"density": (["age"], np.array(means), {"units": density_unit(case)})}
    if case.age.open:
        oldest = np.array([[one.oldest for one in own] for own in each])
        found["open_class"] = [], oldest, {"long_name": "those older than age.max", "units": units.individuals}
    return found


def _in_space(solution: DispersalSolution, coordinates: Variables) -> Variables:
    """The maps, whose grid is added to the coordinates."""
    axes, array = (_on_line if solution.basis.domain.dimension == 1 else _on_pixels)(solution, coordinates)
    found: Variables = {}
    if solution.has_density:
        each = [density_map(solution, name) for name in solution.species or [""]]
        found["density"] = axes, np.array([array(one) for one in each]), {"units": each[0].unit}
    for one in _other_maps(solution):
        if band := _BANDS.get(one.name):
            coordinates[band] = [band], one.labels, {}
            found[one.name] = [band, *axes], array(one), {"long_name": "; ".join(one.descriptions), "units": one.unit}
        else:
            found[_identifier(one.name)] = axes, array(one)[0], {"long_name": one.labels[0], "units": one.unit}
    return found


def _other_maps(solution: DispersalSolution) -> Iterator[Map]:
    yield from coverage_maps(solution)
    for one in solution.plot_maps:
        yield Map(one.name, [one.quantity], "", partial(lambda one, at: one.at(at.points)[:, None], one), "centre")
    if solution.has_density:
        yield from (*arrival_maps(solution), *tally_maps(solution))
    units, by_age = solution.case.units, getattr(solution, "maps", {})
    unit = units.density(solution.basis.domain.dimension)
    for name, prefix in (("births", "births"), ("density_by_age", "ages "), ("totals", "total ")):
        if own := {
            key.removeprefix(prefix) or key: one.x.array for key, one in by_age.items() if key.startswith(prefix)
        }:
            values = partial(Samples.density, layers=layers_of(solution, list(own.values())))
            yield Map(
                name, list(own), {"births": unit and f"{unit} {units.per_time}", "totals": ""}.get(name, unit), values
            )


def _on_line(solution: DispersalSolution, coordinates: Variables) -> tuple[list[str], Any]:
    """The axis of equal stretches, and the function that gives a map on them."""
    domain = solution.basis.domain
    count = _STRETCHES * math.ceil(2 * solution.basis.degree * domain.cell_count / _STRETCHES)
    ends = np.linspace(smallest(domain.nodes), largest(domain.nodes), count + 1)
    coordinates |= _stretches("x", ends, solution.case.units.length)

    def array(one: Map) -> np.ndarray:
        parts = 1 if one.pixel == "centre" else math.ceil(_SAMPLES / count)
        points = np.interp((np.arange(count * parts) + 0.5) / parts, np.arange(count + 1), ends)[:, None]
        placed, found = domain.locate(points), np.zeros((len(points), len(one.labels)))
        at = Samples(solution.case.mesh, None, points[placed.mine], placed.cells, placed.reference)
        found[placed.mine] = together(partial(one.values, at))
        return np.asarray(
            np.where(placed.found[:, None], total(found), np.nan).reshape(count, parts, -1).mean(axis=1).T
        )

    return ["x"], array


def _on_pixels(solution: DispersalSolution, coordinates: Variables) -> tuple[list[str], Any]:
    """The same for the pixels of the GeoTIFFs."""
    painter, units = Painter(solution), solution.case.units
    canvas = painter.canvas.as_written()
    grid, described = canvas.grid, {}
    needed = grid.rows * grid.columns * (8 * len(solution.frames) * len(solution.case.kinds) + 100)
    if anywhere(needed > machine_memory()):
        raise InputError(
            f"The dataset would take about {needed / 2**30:,.1f} GB, which is more than there is. Name fewer times in "
            "time.save, or save the result and open its GeoTIFFs, which can be read in parts."
        )
    if grid.crs:
        described = {one["axis"].lower(): one for one in grid.crs.cs_to_cf() if "axis" in one}
        placing = " ".join(map(repr, grid.affine[:, [2, 0, 1]].ravel().tolist()))
        coordinates["crs"] = [], 0, grid.crs.to_cf() | {"GeoTransform": placing}
    centres = np.stack(np.meshgrid(np.arange(grid.columns), np.arange(grid.rows)), axis=-1) + 0.5
    x, y = np.moveaxis(grid.coordinates(centres), -1, 0)
    if grid.affine[0, 1] or grid.affine[1, 0]:  # a rotated grid, whose coordinates rioxarray names so
        coordinates |= {"xc": (["y", "x"], x, {}), "yc": (["y", "x"], y, {})}
    else:
        for axis, values in (("x", x[0]), ("y", y[:, 0])):
            coordinates[axis] = (
                [axis],
                values.copy(),
                described.get(axis, {"axis": axis.upper(), "units": units.length}),
            )
    sizes = areas_at(canvas.to_plane, centres)
    coordinates["cell_size"] = ["y", "x"], sizes, {"long_name": "area of a cell of the grid", "units": units.area(2)}
    return ["y", "x"], painter.array
