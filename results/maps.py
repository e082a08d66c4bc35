"""Pictures of a density over space, and of a mesh."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Patch
from matplotlib.tri import Triangulation

from popfem.cases.dispersal import DispersalCase
from popfem.meshes.landscape import Landscape
from popfem.meshes.reference import CellMap
from popfem.results.figures import colour_limits, literal, map_axes, new_axes, paint, save
from popfem.results.raster import Surface

_EDGE_COLOURS = [
    "tab:red",
    "tab:blue",
    "tab:green",
    "tab:purple",
    "tab:orange",
    "tab:brown",
    "tab:pink",
    "tab:cyan",
]


def drawing_lattice(cell_map: CellMap, degree: int, cells: float) -> np.ndarray:
    """Reference points enough to show a polynomial of this degree, but not many more than a picture has pixels."""
    return cell_map.lattice(int(np.clip(np.sqrt(4e5 / cells), 1, 4 * max(degree, cell_map.order))))


def lattice_surface(
    reference: np.ndarray, points: np.ndarray, values: np.ndarray, colours: str, limits: tuple[float, float]
) -> Surface:
    """The surface through values (cells, lattice points) at the same reference points of every cell."""
    triangles = Triangulation(*reference.T).triangles + len(reference) * np.arange(len(points))[:, None, None]
    return Surface(
        points.reshape(-1, 2), triangles.reshape(-1, 3), values.reshape(-1, points[..., 0].size), colours, limits
    )


@dataclass(frozen=True)
class Scene:
    """A density at the same reference points of every cell, at one or more times."""

    case: DispersalCase
    reference: np.ndarray
    points: np.ndarray  # (cells, lattice points, dimension)
    times: list[float]
    values: np.ndarray  # (times, cells, lattice points)
    borders: np.ndarray

    @property
    def title(self) -> str:
        """The case's."""
        return self.case.title or self.case.name

    @property
    def label(self) -> str:
        """What the values are."""
        return "density u" if self.case.model == "dispersal" else "density P of all ages"

    def graph(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """In one dimension: x in rising order, and u there at one of the times."""
        order = np.argsort(self.points.ravel())
        return self.points.ravel()[order], self.values[index].ravel()[order]

    def surface(self, limits: tuple[float, float]) -> Surface:
        """In two: a frame for each time."""
        return lattice_surface(self.reference, self.points, self.values, "viridis", limits)

    def outline(self, axes: Axes) -> None:
        """Draw the habitats' borders on a map."""
        axes.add_collection(LineCollection(list(self.borders), colors="white", linewidths=0.8), autolim=False)


def density_axes(scene: Scene) -> Axes:
    """A map of u with habitat borders, sources and probes; in one dimension, a graph."""
    title = scene.title + (f": t = {scene.times[-1]:.6g}" if scene.case.time else "")
    if scene.points.shape[-1] == 1:
        axes = new_axes(title, "x", scene.label)
        axes.plot(*scene.graph(-1))
        axes.axhline(0, color="0.7", linewidth=0.8)
        for border in np.unique(scene.borders):
            axes.axvline(border, color="0.5", linewidth=0.8, linestyle="--")
        for index, (probe,) in enumerate(scene.case.output.probes, start=1):
            height = np.interp(probe, *scene.graph(-1))
            axes.plot(probe, height, "ko", markersize=4)
            axes.annotate(str(index), (probe, height), xytext=(4, 4), textcoords="offset points")
    else:
        axes = map_axes(title, scene.points.reshape(-1, 2))
        paint(axes, scene.surface(colour_limits(scene.values)), scene.label)
        scene.outline(axes)
        _mark_places(axes, scene.case)
    return axes


def draw_density(scene: Scene, path: Path) -> None:
    """The density at the end."""
    save(density_axes(scene), path)


def draw_mesh(case: DispersalCase, landscape: Landscape, path: Path) -> None:
    """The cells, tinted by habitat, with each named edge in its own colour."""
    grid, habitats, edges = landscape.grid, landscape.habitats, landscape.edges
    title = f"{case.title or case.name}: {len(grid.cells):,} {grid.cell_map.cell}s"
    tints = colormaps["Set3"]
    if grid.dimension == 1:
        axes = new_axes(title, "x", "", 2)
        spans = np.pad(grid.nodes[:, :2], ((0, 0), (0, 0), (0, 1)))
        axes.add_collection(LineCollection(list(spans), colors=tints(habitats.marks % tints.N), linewidths=14))
        axes.plot(spans[..., 0].ravel(), spans[..., 1].ravel(), "k|", markersize=14, markeredgewidth=0.6)
        axes.plot(grid.nodes[:, 2:].ravel(), 0 * grid.nodes[:, 2:].ravel(), "k.", markersize=3)
        axes.set_yticks([])
    else:
        axes = map_axes(title, grid.points)
        reference = grid.cell_map.lattice(2 * grid.cell_map.order - 1)
        shades = np.repeat(habitats.marks[:, None] % tints.N, len(reference), axis=1)
        points = grid.cell_map.push_forward(grid.nodes, reference)
        paint(axes, lattice_surface(reference, points, shades, "Set3", (-0.5, tints.N - 0.5)), None)
        if len(grid.cells) <= 100_000:  # more would paint the picture black
            sides = grid.along(
                np.arange(len(grid.cells) * len(grid.cell_map.facets)),
                np.linspace(0, 1, 2 * grid.cell_map.order),
            )
            width = float(np.clip(10 / np.sqrt(len(grid.cells)), 0.05, 0.5))
            axes.add_collection(LineCollection(list(sides), colors="0.2", linewidths=width))
        if landscape.layer.treatment in ("quarter-point", "mapped") and len(grid.points) < 5000:
            axes.plot(*grid.points.T, ".", color="0.1", markersize=2)  # the treatment shows in the nodes alone
        _mark_places(axes, case)
    for mark, name in enumerate(edges.names, start=1):
        outline = grid.along(grid.boundary[edges.marks == mark], np.linspace(0, 1, 5))
        x, y = (
            np.pad(
                np.pad(outline, ((0, 0), (0, 0), (0, 2 - grid.dimension))),
                ((0, 0), (0, 1), (0, 0)),
                constant_values=np.nan,
            )
            .reshape(-1, 2)
            .T
        )
        style = "o" if grid.dimension == 1 else "-"
        axes.plot(
            x,
            y,
            style,
            color=_EDGE_COLOURS[(mark - 1) % 8],
            linewidth=2.5,
            label=f"edge {literal(name)}",
            clip_on=False,
            zorder=3,
        )
    keys = [
        Patch(color=tints(mark % tints.N), label=f"habitat {literal(name)}")
        for mark, name in enumerate(habitats.names[:20], start=1)
    ]
    if handles := [*keys, *axes.get_legend_handles_labels()[0]]:
        axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False)
    save(axes, path)


def _mark_places(axes: Axes, case: DispersalCase) -> None:
    if case.mesh.land:
        axes.set(xlabel=f"x ({case.mesh.units})", ylabel=f"y ({case.mesh.units})")
    for line in case.line_source:
        axes.plot(*np.transpose(line.points), color="tab:red", linewidth=1.2, scalex=False, scaley=False)
    for spot in case.spots:
        axes.plot(*spot, "*", color="tab:red", markersize=9, scalex=False, scaley=False)
    for index, (x, y) in enumerate(case.output.probes, start=1):
        label = {"boxstyle": "circle,pad=0.15", "facecolor": "white", "linewidth": 0.5}
        axes.text(x, y, str(index), fontsize=7, ha="center", va="center", bbox=label)
