"""From a case to its mesh with habitats, edges and sources, on one rank."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from popfem.cases.dispersal import DispersalCase
from popfem.cases.fields import Mistake
from popfem.cases.formulas import Formula
from popfem.cases.geometry import MAX_CELLS
from popfem.cases.limits import require_memory
from popfem.meshes.barriers import barrier_facets
from popfem.meshes.features import Features
from popfem.meshes.files import MeshFile, read_grid
from popfem.meshes.grid import Grid, TooCoarseError
from popfem.meshes.places import Layer, Places, mark_edges, mark_habitats
from popfem.meshes.regular import regular_grid
from popfem.meshes.shapes import shape_grid
from popfem.meshes.sources import Source, require_inside
from popfem.meshes.subdivide import Split, halve
from popfem.meshes.zones import shapes_on
from popfem.runtime.errors import InputError, at_point, counted

#: Beyond this, equispaced nodes lose more to rounding than they gain on the curve.
MAX_ORDER = 8
#: A large mesh is made by halving a coarse grid, which keeps at least this many unknowns.
COARSE_UNKNOWNS = 15_000
MAX_HALVINGS = 4


@dataclass(frozen=True)
class Landscape:
    """A grid with the case's places on it."""

    grid: Grid
    habitats: Places  # on the cells
    edges: Places  # on grid.boundary
    layer: Layer = field(default_factory=Layer)
    sources: list[Source] = field(default_factory=list)
    order: int | None = None  # of the halved cells' maps, which may be less than the grid's
    approximate: bool = False  # whether some outline is simplified, or cuts through cells

    def whole(self) -> "Landscape":
        """The landscape with its cells halved here, on one rank."""
        landscape = self
        for left in reversed(range(self.grid.halvings)):
            landscape = landscape.after(halve(landscape.grid, None if left else self.order))
        return landscape

    def borders(self) -> np.ndarray:
        """Those of habitats and zones, and the barriers, for pictures: (facets, points, dimension)."""
        facets = np.concatenate([self.grid.facets_between(self.habitats.marks), *self.grid.lines.values()])
        return self.grid.along(facets, np.linspace(0, 1, 4))

    def after(self, cut: Split) -> "Landscape":
        """The same places on the children of its cells."""
        parents = np.searchsorted(self.grid.boundary, cut.parent_facets[cut.grid.boundary])
        habitats = replace(self.habitats, marks=self.habitats.marks[cut.parent_cells])
        return replace(
            self, grid=cut.grid, habitats=habitats, edges=Places(self.edges.names, self.edges.marks[parents])
        )


def build_landscape(case: DispersalCase, refinements: int = 0, halvings: int = 0) -> Landscape:
    """Mesh a case, with its cells halved ``refinements`` times, and check that everything in it has a place.

    The last ``halvings`` are left to the ranks; TooCoarseError says that fewer must be. For a map, negative
    ``refinements`` give larger cells inside the same outlines.
    """
    grid = _grid(case, refinements, halvings)
    grid.halvings = halvings
    if grid.cell_map.order > 2:
        grid.points[grid.cells] = grid.cell_map.blended(grid.nodes)
    if len(tangled := grid.tangled()):
        raise InputError(
            f"{case.mesh.file or 'mesh'}: it has {counted(len(tangled), 'cell')} flat or folded over, the first near "
            f"{at_point(grid.nodes[tangled[0]].mean(axis=0))}. Use smaller cells there, or triangles."
        )
    try:
        case.check_dimension(grid.dimension)
    except Mistake as mistake:
        raise InputError(f"{mistake.key}: {mistake}") from None
    if case.output.probes:
        require_inside(grid, case, "output.probes", np.array(case.output.probes))
    grid.warnings += _degrees_in_the_plane(grid, case)
    grid.shapes = shapes_on(grid, case)
    grid.lines = {f"barrier.{name}": barrier_facets(grid, case, name) for name in case.barrier}
    order = min(grid.cell_map.order, curved_order(case)) if halvings else None
    habitats, edges = mark_habitats(grid, case), mark_edges(grid, case)
    grid.overlays.clear()  # they take memory, and a layer may yet move the nodes
    grid.warnings += [warning for raster in case.mesh.rasters.values() for warning in raster.source.warnings]
    return Landscape(grid, habitats, edges, order=order, approximate=grid.simplified or bool(grid.cut))


def _degrees_in_the_plane(grid: Grid, case: DispersalCase) -> list[str]:
    """A warning for each formula with a test on x or y that would divide a map if they were in degrees."""
    if not case.mesh.has_longitudes:
        return []
    outline = case.mesh.variables(grid.points[grid.facet_vertices(grid.boundary)[:, 0]])
    degrees = {**case.parameters, "x": outline["lon"], "y": outline["lat"]}
    return [
        f"{key} seems to take x or y for degrees, but they are {case.mesh.units} in the plane of the map. "
        "For degrees, use lon and lat."
        for key, formula in case.formulas()
        if isinstance(formula, Formula)
        and any(
            np.ptp(np.sign(Formula("", switch)(degrees))) == 2
            for part in formula.parts_in("xy", case.parameters)
            for switch in part.switches
        )
    ]


def worthwhile_halvings(case: DispersalCase, refinements: int) -> int:
    """How many halvings could be left to the ranks. Users', adapted and cut meshes are shared out as they are."""
    if case.mesh.dimension != 2 or case.method.tolerance or case.mesh.followed or case.barrier:
        return 0
    return int(np.clip(math.log(_unknowns(case, refinements) / COARSE_UNKNOWNS, 4), 0, MAX_HALVINGS))


def is_large(dimension: int, cells: int) -> bool:
    """Whether a mesh has so many cells that what is done once for each must be done the quickest way."""
    return dimension == 2 and cells > 6 * COARSE_UNKNOWNS


def curved_order(case: DispersalCase) -> int:
    """The order of the maps of cells that are not straight."""
    # Adaptive refinement keeps the shape of the first cells, so that has to be good enough for any tolerance.
    return min(max(case.method.degree, 5 if case.method.tolerance else 2), MAX_ORDER)


def _unknowns(case: DispersalCase, refinements: int) -> float:
    table = case.mesh
    share = {"disc": math.pi / 4, "sector": math.pi / 4 * table.angle / 360}.get(table.shape or "", 1)
    return share * math.prod(case.method.degree * count * 2**refinements for count in table.divisions)


def _require_room(case: DispersalCase, refinements: int) -> None:
    table, degree, unknowns = case.mesh, case.method.degree, _unknowns(case, refinements)
    neighbours = (
        (degree + 1) ** len(table.extent)
        if table.cell == "quadrilateral"
        else math.comb(degree + len(table.extent), degree)
    )
    copies = (len(case.time.save or range(20)) if case.time else 0) + 60 * getattr(case, "age_cells", 0)
    require_memory("mesh", unknowns, neighbours, copies, "Use fewer cells or a lower degree.")


def _grid(case: DispersalCase, refinements: int, halvings: int) -> Grid:
    table = case.mesh
    order = curved_order(case)
    if table.file and not table.land:
        return read_grid(MeshFile(table.file, table.cell, table.size, order, refinements))
    if table.followed:
        from popfem.meshes.pixels.aligned import aligned_grid

        grid = aligned_grid(table, table.followed)
        for _ in range(refinements - halvings):
            grid = halve(grid).grid
        return grid
    if math.prod(count * 2**refinements for count in table.divisions) > MAX_CELLS:
        raise InputError(f"mesh: halved {refinements} times it has more than {MAX_CELLS:,} cells. Use fewer levels.")
    _require_room(case, refinements)
    features = Features.of(case)
    slanted = next((key for key, ends in features.segments if (ends[0] != ends[1]).all()), None)
    if table.shape == "interval" or (table.cells and not slanted):
        return regular_grid(table, features, refinements, halvings)
    # The halved cells take their shape from the coarse ones, which must follow curves far more closely than they.
    graded = table.edition > 0 and worthwhile_halvings(case, max(refinements, 0)) > 0
    graded |= bool(table.edition > 1 and table.land and case.method.tolerance)  # refining finds what it lacks
    grid = shape_grid(table, features, MAX_ORDER if halvings else order, refinements - halvings, graded)
    grid.simplified |= features.simplified
    usual_area = (table.spacing / 2 ** (refinements - halvings)) ** 2 * (0.8 if table.cell == "quadrilateral" else 0.43)
    if halvings > max(refinements, 0) and grid.areas().mean() < 0.8 * usual_area:
        raise TooCoarseError  # fine details have made small cells, which halving would multiply
    if table.cells:
        grid.warnings.append(
            f"mesh.cells: a regular mesh cannot follow the slanted side of {slanted}, so an unstructured one "
            f"was made. Write size = {table.spacing:.3g} in place of cells to ask for that."
        )
    return grid
