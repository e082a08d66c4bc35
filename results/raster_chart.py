"""The picture of a case's rasters, as popfem sees them under its mesh."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from popfem.cases.dispersal import DispersalCase
from popfem.meshes.landscape import Landscape
from popfem.meshes.pixels.centres import pixels_over
from popfem.results.figures import literal, save
from popfem.results.maps import mark_places

_ACROSS = 900  # samples along the longer side
_MOST_CLASSES = 20  # that get a colour each


def draw_rasters(case: DispersalCase, landscape: Landscape, path: Path) -> None:
    """A panel for each raster at the start, projected and with its gaps filled; and one for any habitats of pixels."""
    grid, patchwork = landscape.grid, landscape.habitats.patchwork
    low, extent, counts, pixels, cells = pixels_over(grid.cell_map, grid.nodes, _ACROSS)
    used = {name for _, formula in case.formulas() for name in formula.names} | {case.mesh.raster or "x"}
    used |= {name for kind in case.kinds for name in case.followed_by(kind)}
    names = [name for name in case.raster if name in used]
    values = case.mesh.variables(low + (pixels + 0.5) / counts * extent, used, case.start)
    panels: dict[str, tuple[np.ndarray, list[str] | None]] = {
        f"{name}: {case.raster[name].file.name}": (values[name], None) for name in names
    }
    if patchwork:
        marks = patchwork.marks(landscape.habitats.marks[cells], case.parameters | values)
        panels["habitats"] = marks, ["none", *patchwork.names]
    if not panels:
        return

    shape, columns = (
        float(np.clip(extent[1] / extent[0], 0.25, 1.3)),
        1 + (len(panels) > 1 and extent[1] > extent[0] / 2),
    )
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(4 + 4 * columns, rows * (1.2 + (6.5 - columns) * shape)), layout="compressed")
    figure.suptitle(literal(case.title or case.name), wrap=True)
    outline = list(grid.along(grid.boundary, np.linspace(0, 1, 1 + grid.cell_map.order)))
    for number, (title, (found, labels)) in enumerate(panels.items(), start=1):
        axes, image = figure.add_subplot(rows, columns, number), np.full(counts[::-1], np.nan)
        classes, style = np.unique(found), dict[str, Any](cmap="viridis")
        if by_class := len(classes) <= _MOST_CLASSES and (classes == np.rint(classes)).all():
            colours = colormaps["tab10" if len(classes) <= 10 else "tab20"](np.arange(len(classes)))
            found, style = np.searchsorted(classes, found), {"cmap": ListedColormap(colours)}
            style |= {"vmin": -0.5, "vmax": len(classes) - 0.5}
        image[pixels[:, 1], pixels[:, 0]] = found
        style["aspect"] = "equal" if 1 / 12 < extent[1] / extent[0] < 12 else "auto"
        box = np.c_[low, low + extent].ravel()
        shown = axes.imshow(image, origin="lower", extent=tuple(box), interpolation="nearest", **style)
        bar = figure.colorbar(shown, ax=axes)
        if by_class:
            bar.set_ticks(
                range(len(classes)), labels=[literal(labels[one]) if labels else f"{one:g}" for one in classes]
            )
        axes.add_collection(LineCollection(outline, colors="0.1", linewidths=0.6), autolim=False)
        axes.set(title=literal(title), xlabel="x", ylabel="y")
        axes.locator_params(axis="x", nbins=5)
        mark_places(axes, case)
    save(axes, path)
