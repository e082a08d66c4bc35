"""The pictures of a dispersal solution."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from popfem.cases.dispersal import DispersalCase
from popfem.problems.spatial.solution import DispersalSolution
from popfem.results.fields import write_fields
from popfem.results.painters import draw, drawing
from popfem.results.scene import Scene, Setting, drawing_lattice
from popfem.runtime.parallel import world

__all__ = ["draw_residual_map", "pictures", "write_fields"]

_MOST_CELLS = 200_000  # beyond this they are smaller than pixels, and a coarser mesh is drawn


def pictures(solution: DispersalSolution) -> dict[str, Callable[[Path], object]]:
    """Each picture's file name, and the collective function that draws it. The main one is first."""
    if solution.species:
        return _of_species(solution)

    def of_scene(function: str, most: int) -> Callable[[Path], object]:
        return lambda path: draw(function, gathered(solution, most), path)

    found = {"density.png": of_scene("maps.draw_density", 1)}
    if series := solution.tables.get("series"):
        found["snapshots.png"] = of_scene("motion.draw_snapshots", 6)
        found["animation.gif"] = of_scene("motion.draw_animation", 60)
        found["totals.png"] = drawing("motion.draw_series", solution.summary["title"], series)
    return found


def _of_species(solution: DispersalSolution) -> dict[str, Callable[[Path], object]]:
    """The same pictures, with a panel for each species."""

    def of_scenes(function: str, most: int) -> Callable[[Path], object]:
        each = solution.species
        return lambda path: draw(function, {name: gathered(one, most, len(each)) for name, one in each.items()}, path)

    found = {"density.png": of_scenes("species.draw_densities", 1)}
    if series := solution.tables.get("series"):
        found["snapshots.png"] = of_scenes("species.draw_snapshots", 4)
        found["animation.gif"] = of_scenes("species.draw_animation", 60)
        found["totals.png"] = drawing("species.draw_series", solution.summary["title"], list(solution.species), series)
    return found


def draw_residual_map(solution: DispersalSolution, path: Path) -> None:
    """A fit's residuals over the fitted density. Collective."""
    case, samples = solution.case, solution.tables["samples"]
    assert isinstance(case, DispersalCase)
    points = case.mesh.to_plane(np.c_[samples["x"], samples["y"]])
    draw("fit_charts.draw_residuals_on", gathered(solution, 1), points, samples, path)


def gathered(solution: DispersalSolution, most: int, panels: int = 1) -> Scene:
    """The density at up to ``most`` saved times, the last among them, sampled for drawing on the first rank.

    It is sampled more coarsely if it is to be one of several ``panels``.
    """
    case, basis, domain = solution.case, solution.basis, solution.basis.domain
    assert isinstance(case, DispersalCase)
    saved = list(solution.frames)
    times = [saved[i] for i in np.unique(np.linspace(len(saved) - 1, 0, most).round().astype(int))]
    drawn = next((each for each in domain.hierarchy if each.cell_count <= _MOST_CELLS), domain.hierarchy[-1])
    descendants, corners = len(domain.cell_map.halves) ** (domain.halvings - drawn.halvings), domain.cell_map.corners
    reference = (
        corners
        if descendants > 1
        else drawing_lattice(domain.cell_map, basis.degree, domain.cell_count * len(times) ** 0.5 * panels**2)
    )
    values = np.stack([basis.sample(solution.unknowns(time), reference) for time in times], axis=1)
    if descendants > 1:  # a cell's vertex i is vertex i of its child i
        vertex = np.arange(len(corners))
        by_ancestor = values.reshape(len(drawn.cells), descendants, *values.shape[1:])
        values = np.moveaxis(by_ancestor[:, vertex * (descendants - 1) // 3, :, vertex], 0, -1)
    shares = world().gather((domain.cell_map.push_forward(drawn.nodes, reference), values)) or [(values, values)]
    points, values = (np.concatenate(parts) for parts in zip(*shares, strict=True))
    return Scene(Setting.of(case), reference, points, times, values.swapaxes(0, 1), domain.borders)
