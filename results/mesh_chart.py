"""The picture of a mesh."""

from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.patches import Patch

from popfem.cases.dispersal import DispersalCase
from popfem.meshes.landscape import Landscape
from popfem.results.digits import typeset
from popfem.results.figures import literal, map_axes, new_axes, paint, save
from popfem.results.maps import mark_places
from popfem.results.scene import lattice_surface

_EDGE_COLOURS = [f"tab:{name}" for name in ("red", "blue", "green", "purple", "orange", "brown", "pink", "cyan")]


def draw_mesh(case: DispersalCase, landscape: Landscape, path: Path) -> None:
    """The cells, tinted by habitat, with each named edge in its own colour."""
    grid, habitats, edges = landscape.grid, landscape.habitats, landscape.edges
    title = f"{case.title or case.name}: {typeset(str(len(grid.cells)))} {grid.cell_map.cell}s"
    tints = colormaps["Set3"]
    if grid.dimension == 1:
        axes = new_axes(title, case.units.axes[0], "", 2)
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
        mark_places(axes, case)
    for mark, name in enumerate(edges.names, start=1):
        outline = grid.along(grid.boundary[edges.marks == mark], np.linspace(0, 1, 5))
        in_plane = np.pad(outline, ((0, 0), (0, 0), (0, 2 - grid.dimension)))
        x, y = np.insert(in_plane, 0, np.nan, axis=1).reshape(-1, 2).T  # NaN lifts the pen between facets
        style = {"color": _EDGE_COLOURS[(mark - 1) % 8], "linewidth": 2.5, "clip_on": False, "zorder": 3}
        axes.plot(x, y, "o" if grid.dimension == 1 else "-", label=f"edge {literal(name)}", **style)  # type: ignore[arg-type]
    keys = [
        Patch(color=tints(mark % tints.N), label=f"habitat {literal(name)}")
        for mark, name in enumerate(habitats.names[:20], start=1)
        if not (habitats.patchwork and mark in habitats.patchwork.tests)  # those of pixels are drawn with the rasters
    ]
    if handles := [*keys, *axes.get_legend_handles_labels()[0]]:
        axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False)
    save(axes, path)
