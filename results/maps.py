"""Pictures of a density over space."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.tri import Triangulation
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from popfem.cases.dispersal import DispersalCase
from popfem.cases.projection import METRES
from popfem.meshes.reference import CellMap
from popfem.results.canvas import round_length
from popfem.results.figures import colour_limits, map_axes, new_axes, paint, save
from popfem.results.raster import Surface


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
        middles = np.broadcast_to(self.points.mean(axis=1, keepdims=True), self.points.shape)
        order = np.lexsort((self.points.ravel(), middles.ravel()))  # cell by cell, as u may jump between them
        return self.points.ravel()[order], self.values[index].ravel()[order]

    def surface(self, limits: tuple[float, float]) -> Surface:
        """In two: a frame for each time."""
        return lattice_surface(self.reference, self.points, self.values, "viridis", limits)

    def outline(self, axes: Axes) -> None:
        """Draw the habitats' borders on a map, and its scale if it has units."""
        axes.add_collection(LineCollection(list(self.borders), colors="white", linewidths=0.8), autolim=False)
        add_scale_bar(axes, self.case)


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
        mark_places(axes, scene.case)
    return axes


def draw_density(scene: Scene, path: Path) -> None:
    """The density at the end."""
    save(density_axes(scene), path)


def add_scale_bar(axes: Axes, case: DispersalCase) -> None:
    """A bar of a round length, up to a quarter of a map's width, in its lower left corner."""
    if (
        not case.mesh.land
        or axes.get_aspect() == "auto"
        or any(isinstance(one, AnchoredSizeBar) for one in axes.artists)
    ):
        return
    length = round_length(np.ptp(axes.get_xlim()) / 4)
    metres = length * METRES[case.mesh.units]
    label = f"{metres / 1000:g} km" if metres >= 1000 else f"{metres:g} m"
    bar = AnchoredSizeBar(axes.transData, length, label, "lower left", pad=0.3, sep=3, label_top=True)
    bar.size_bar.get_children()[0].set_linewidth(2.5)
    bar.patch.set(alpha=0.8, linewidth=0)
    axes.add_artist(bar)


def mark_places(axes: Axes, case: DispersalCase) -> None:
    """Add the case's sources and probes to a map."""
    if case.mesh.land:
        axes.set(xlabel=f"x ({case.mesh.units})", ylabel=f"y ({case.mesh.units})")
        add_scale_bar(axes, case)
    for line in case.lines:
        axes.plot(*np.transpose(line.points), color="tab:red", linewidth=1.2, scalex=False, scaley=False)
    for spot in case.spots:
        axes.plot(*spot, "*", color="tab:red", markersize=9, scalex=False, scaley=False)
    for index, (x, y) in enumerate(case.output.probes, start=1):
        label = {"boxstyle": "circle,pad=0.15", "facecolor": "white", "linewidth": 0.5}
        axes.text(x, y, str(index), fontsize=7, ha="center", va="center", bbox=label, clip_on=True)
