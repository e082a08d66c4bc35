"""Users' ``.msh`` meshes and ``.geo`` scripts.

Gmsh reads them in a child process, because a damaged file can crash it.
"""

import re
import tempfile
from collections import defaultdict
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from popfem.cases.geometry import MAX_LENGTH
from popfem.meshes.grid import Grid
from popfem.meshes.guard import original_name, safe_mesh, safe_script, sealed
from popfem.meshes.locate import locate
from popfem.meshes.reference import CellMap
from popfem.meshes.session import Extraction, curve_cells, generate, gmsh_session
from popfem.meshes.subdivide import halve
from popfem.runtime.child import Child
from popfem.runtime.errors import InputError, at_point

_REMEDY = "Open the file in Gmsh to find the fault."
# Format 2 may hold a partitioned mesh with each group in pieces, which are named like this.
_SHARE_OF_GROUP = re.compile(r"_part\{(?P<partitions>[\d,]+)\}_physical\{(?P<group>\d+)\}_dim\{\d\}")
_PERIODIC_SECTION = re.compile(rb"\n\$Periodic\s(?!\s*0\s+\$End)")


@dataclass(frozen=True)
class MeshFile:
    """A file and how to mesh it. ``size`` and ``order`` apply to scripts only."""

    path: Path
    cell: str | None
    size: float | None
    order: int
    refinements: int

    @property
    def is_script(self) -> bool:
        """Whether it is a ``.geo`` file."""
        return self.path.suffix.lower() == ".geo"


def read_grid(file: MeshFile) -> Grid:
    """The mesh in a file. Each physical group goes by its name and by its number."""
    contents = safe_script(file.path) if file.is_script else safe_mesh(file.path)
    try:
        with tempfile.TemporaryDirectory() as scratch, closing(Child(scratch)) as child:
            grid = child(_open, file, contents)
    except InputError as error:
        raise InputError(original_name(re.sub(r"'?copy\.(geo|msh)'?", file.path.name, str(error)))) from None
    if grid is None:
        raise InputError(f"{file.path}: Gmsh stopped while reading it, so it is probably damaged. {_REMEDY}")
    for _ in range(0 if file.is_script else file.refinements):
        grid = halve(grid).grid
    return grid


def _open(file: MeshFile, contents: bytes) -> Grid:
    copy = Path("copy.geo" if file.is_script else "copy.msh")
    copy.write_bytes(contents)
    # Format 2 tags each element with its group, but Gmsh keeps groups by entity, and so confuses them in
    # files from other programs, which put all elements on one entity. Swapped, each group is an entity.
    by_element = re.match(rb"\$MeshFormat\s+2", contents) is not None
    with gmsh_session(str(file.path), _REMEDY) as gmsh:
        gmsh.option.setNumber("Mesh.SwitchElementTags", by_element)
        gmsh.option.setNumber("Mesh.PartitionConvertMsh2", 0)  # which would number the entities anew
        if file.is_script:
            with sealed(spare_files=1):
                gmsh.merge(str(copy))
            _mesh_script(gmsh, file)
        else:
            gmsh.merge(str(copy))
        grid = _collect(gmsh, file, by_element)
        if _links_edges(gmsh, grid.dimension) if file.is_script else _PERIODIC_SECTION.search(contents):
            grid.warnings.append(
                f"{file.path.name} has periodic edges, but popfem does not join them: nothing that leaves by one "
                "enters by the other. Each is closed, unless a [boundary] table gives it a condition."
            )
        if not file.is_script and _lacks_partitions(gmsh, grid.dimension):
            grid.warnings.append(
                f"{file.path.name} holds only some of its mesh's {gmsh.model.getNumberOfPartitions()} partitions. For "
                "the whole mesh, save it as one file, with Mesh.PartitionSplitMeshFiles = 0."
            )
        return grid


def _lacks_partitions(gmsh: Any, dimension: int) -> bool:
    """Whether a file says that its mesh has more partitions than it has cells of."""
    meshed = [entity for entity in gmsh.model.getEntities(dimension) if len(gmsh.model.mesh.getElementTypes(*entity))]
    present = {part for entity in meshed for part in gmsh.model.getPartitions(*entity)}
    return bool(0 < len(present) < gmsh.model.getNumberOfPartitions())


def _links_edges(gmsh: Any, dimension: int) -> bool:
    """Whether a script has made some edge the periodic copy of another."""
    edges = [tag for _, tag in gmsh.model.getEntities(dimension - 1)]
    return list(gmsh.model.mesh.getPeriodic(dimension - 1, edges)) != edges


def _scale(gmsh: Any, file: MeshFile) -> float:
    """The factor by which Gmsh would multiply a script's coordinates on saving its mesh."""
    factor = float(gmsh.option.getNumber("Mesh.ScalingFactor"))
    if not 1 / MAX_LENGTH < abs(factor) < MAX_LENGTH:
        raise InputError(f"{file.path}: Mesh.ScalingFactor is {factor:g}. Give the length of the script's unit.")
    return factor


def _mesh_script(gmsh: Any, file: MeshFile) -> None:
    dimension = gmsh.model.getDimension()
    if dimension not in (1, 2):
        raise InputError(f"{file.path}: the script must define surfaces in the x-y plane, or a line along x.")
    quadrilaterals = file.cell == "quadrilateral" and dimension == 2
    if file.size:
        gmsh.option.setNumber("Mesh.MeshSizeMax", file.size / abs(_scale(gmsh, file)))
    if quadrilaterals:
        gmsh.option.setNumber("Mesh.MeshSizeFactor", 2 * gmsh.option.getNumber("Mesh.MeshSizeFactor"))
    gmsh.option.setNumber("Mesh.ElementOrder", 1)
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", 0)
    if file.size or quadrilaterals or len(gmsh.model.mesh.getElementTypes(dimension)) == 0:
        gmsh.model.mesh.clear()
        with sealed(spare_files=0):  # size fields are read now
            generate(gmsh, dimension, quadrilaterals, file.refinements)
    else:  # the script meshed itself
        for _ in range(file.refinements):
            gmsh.model.mesh.refine()
    curve_cells(gmsh, file.order)


def _group_names(gmsh: Any, dimension: int, entity: int, by_element: bool) -> list[str]:
    numbers = [entity] if by_element else gmsh.model.getPhysicalGroupsForEntity(dimension, entity)
    names = []
    for number in map(abs, numbers):
        if share := _SHARE_OF_GROUP.fullmatch(gmsh.model.getPhysicalName(dimension, number)):
            number = 0 if "," in share["partitions"] else int(share["group"])  # between partitions is no edge
        if number:
            names += [original_name(gmsh.model.getPhysicalName(dimension, number)), str(number)]
    return [name for name in names if name]


def _collect(gmsh: Any, file: MeshFile, by_element: bool) -> Grid:
    dimension = max((d for d in (1, 2, 3) if len(gmsh.model.mesh.getElementTypes(d))), default=0)
    if dimension not in (1, 2):
        holds = "a three-dimensional mesh" if dimension else "no cells"
        raise InputError(f"{file.path} holds {holds}. Give a mesh of triangles, quadrilaterals or intervals.")
    extraction = Extraction(gmsh)
    blocks = [
        (cell_map, cells, _group_names(gmsh, dimension, entity, by_element))
        for _, entity in gmsh.model.getEntities(dimension)
        for cell_map, cells in extraction.cells(dimension, entity)
    ]
    if file.is_script and not gmsh.option.getNumber("Mesh.SaveAll") and any(names for *_, names in blocks):
        blocks = [block for block in blocks if block[2]]  # as Gmsh itself would save it
    maps = {cell_map for cell_map, *_ in blocks}
    if len({cell_map.order for cell_map in maps}) > 1:
        raise InputError(f"{file.path} mixes cells of different orders. Give all of them one order in Gmsh.")
    cell_map = blocks[0][0]
    if dimension == 2 and (len(maps) > 1 or file.cell == "triangle"):
        cell_map = CellMap("triangle", cell_map.order)
    if file.cell not in (None, cell_map.cell):
        raise InputError(f"mesh.cell: {file.path} holds cells that cannot be made {file.cell}s. Leave this key out.")
    pieces = [cells if kind == cell_map else extraction.triangles(kind, cells) for kind, cells, _ in blocks]

    # Format 2 lists a cell once for each group that it is in.
    listed = np.vstack(pieces)
    corners = np.sort(listed[:, : len(cell_map.corners)], axis=1)
    _, first, cell_of = np.unique(corners, axis=0, return_index=True, return_inverse=True)
    used, cells = np.unique(listed[first], return_inverse=True)
    points = _scale(gmsh, file) * extraction.points[used]
    if np.ptp(points[:, dimension:], axis=0).max() > 1e-9 * np.ptp(points, axis=0).max():
        fault = "is not flat. Give a mesh in the x-y plane"
        if dimension == 1:
            fault = "has lines but no surface cells. Add a Physical Surface, and mesh it in 2D"
        raise InputError(f"{file.path} {fault}.")
    grid = Grid(cell_map, points[:, :dimension], cells)

    members, facets = defaultdict(list), defaultdict(list)
    for (*_, names), part in zip(blocks, np.split(cell_of, np.cumsum([len(p) for p in pieces])), strict=False):
        for name in names:
            members[name].append(part)
    for _, entity in gmsh.model.getEntities(dimension - 1):
        for _, nodes in extraction.elements(dimension - 1, entity):
            ends = nodes[np.isin(nodes[:, :dimension], used).all(axis=1), :dimension]
            for name in _group_names(gmsh, dimension - 1, entity, by_element):
                facets[name].append(grid.find_facets(np.searchsorted(used, ends)))
    grid.cell_groups = {name: np.unique(np.concatenate(parts)) for name, parts in members.items()}
    grid.edge_groups = {name: np.unique(np.concatenate(parts)) for name, parts in facets.items()}
    _check_joins(grid, file.path)
    return grid


def _check_joins(grid: Grid, path: Path) -> None:
    if grid.branches:
        raise InputError(f"{path} has cells that overlap. Join its surfaces in Gmsh with BooleanFragments.")
    vertices = grid.points[np.unique(grid.facet_vertices(grid.boundary))]
    rounded = np.round((vertices - vertices[0]) / (100 * grid.tolerance))
    _, first, counts = np.unique(rounded, axis=0, return_index=True, return_counts=True)
    if counts.max(initial=0) > 1:
        grid.warnings.append(
            f"{path.name} has two nodes at {at_point(vertices[first[counts.argmax()]])}, so the cells there are "
            "not joined and nothing crosses between them. If that is not meant, use Coherence in Gmsh."
        )
    elif len(covered := _covered_edges(grid)):
        grid.warnings.append(
            f"{path.name} has surfaces that touch or overlap near {at_point(covered[0])} but are not joined, so "
            "nothing crosses between them, and an overlap counts twice. Join them in Gmsh with BooleanFragments."
        )


def _covered_edges(grid: Grid) -> np.ndarray:
    """Points just outside one piece of the mesh that lie in another."""
    if grid.dimension == 1 or not np.ptp(pieces := grid.pieces(grid.cells[:, : len(grid.cell_map.corners)])):
        return np.zeros((0, 2))
    cells, middles = grid.boundary // len(grid.cell_map.facets), grid.along(grid.boundary, np.array([0.5]))[:, 0]
    outside = middles + 1e-3 * (middles - grid.nodes[cells].mean(axis=1))
    found = locate(grid.cell_map, grid.nodes, outside)
    return np.asarray(middles[found.found & (pieces[found.cells] != pieces[cells])])
