"""The files, pictures and frames of a density over a domain."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from popfem.cases.labels import with_unit
from popfem.problems.spatial.solution import DispersalSolution
from popfem.results import fields, spread
from popfem.results.explorer.frames import LEADING, Frame, curve_of, moment
from popfem.results.painters import draw, drawing
from popfem.results.plot_maps import plot_frames
from popfem.results.sampling import Samples, tally_density, tally_period, tally_unit
from popfem.results.scene import Scene, Setting, drawing_lattice
from popfem.results.stored import write_state
from popfem.results.tables import write_csv
from popfem.runtime.parallel import on_root, together, world

_MOST_CELLS = 200_000  # beyond this they are smaller than pixels, and a coarser mesh is drawn
_SHARES = 16  # a map of the report has so many times fewer points than a picture of its own
_MOST_TALLIES = 6  # that are mapped
_CELLS_BY_TIMES, _FEWEST_TIMES = 1_000_000, 6  # a larger mesh shows fewer times, so that sampling it stays quick


def write_fields(solution: DispersalSolution, folder: Path) -> None:
    """The fields for ParaView, the state at the end, and on a map or a raster the GeoTIFFs. Collective."""
    fields.write_fields(solution, folder)
    cells, arrays, description = solution.stored()
    if any(part.is_rough for part in solution.basis.parts):
        from popfem.results.weights import write_weights

        description["weights"] = write_weights(solution, folder / "state")
    if land := solution.case.mesh.land:
        description |= {"projection": land.projection.described(), "points": solution.case.mesh.points}
    write_state(folder, cells, arrays, description)
    if solution.case.mesh.land or solution.case.rasters:
        from popfem.results.geotiff import write_geotiffs

        write_geotiffs(solution, folder)
    write_other_maps(solution, folder)


def pictures(solution: DispersalSolution) -> dict[str, Callable[[Path], object]]:
    """Each picture's file name, and the collective function that draws it. The main one is first."""
    found = (_of_species(solution) if solution.species else _of_one(solution)) | spread.pictures(solution)

    if "y" in solution.tables.get("samples", ()):
        found["residuals.png"] = partial(_draw_residual_map, solution)
    others = other_pictures(solution)
    return {file: others[file] for name in LEADING if (file := f"{name}.png") in others} | found | others


def other_pictures(solution: DispersalSolution) -> dict[str, Callable[[Path], object]]:
    """The same for the maps besides the density."""

    def of_frames(frames: Callable[[DispersalSolution], list[Frame]], path: Path) -> None:
        draw("panels.draw_frames", solution.summary["title"], frames(solution), "magma", path)

    each = {"figures": _tally_frames} if solution.has_density and solution.mapped_tallies else {}
    each |= {one.picture: partial(coverage_frames, picture=one.picture) for one in solution.coverages}
    each |= {one.picture: partial(plot_frames, picture=one.picture) for one in solution.plot_maps}
    return {f"{name}.png": partial(of_frames, frames) for name, frames in each.items()}


def write_other_maps(solution: DispersalSolution, folder: Path) -> None:
    """The coverages as GeoTIFFs, or on an interval as the columns of ``maps.csv``. Collective."""
    if solution.coverages and solution.basis.domain.dimension == 1:
        curves = [curve_of(frame) for frame in coverage_frames(solution)]
        rows = np.transpose([curves[0][0], *(values for _, values in curves)]).tolist()
        on_root(lambda: write_csv(folder / "maps.csv", ["x", *(one.name for one in solution.coverages)], rows))
    elif solution.coverages:
        from popfem.results.geotiff import write_coverages

        write_coverages(solution, folder)


def _setting(solution: DispersalSolution) -> Setting:
    return Setting.of(solution.case, solution.basis.domain.dimension)


def _of_one(solution: DispersalSolution) -> dict[str, Callable[[Path], object]]:
    def of_scene(function: str, most: int) -> Callable[[Path], object]:
        return lambda path: draw(function, gathered(solution, most), path)

    found = {"density.png": of_scene("maps.draw_density", 1)}
    if series := solution.tables.get("series"):
        found["snapshots.png"] = of_scene("motion.draw_snapshots", 6)
        found["animation.gif"] = of_scene("motion.draw_animation", 60)
        found["totals.png"] = drawing("motion.draw_series", _setting(solution), series)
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
        found["totals.png"] = drawing("species.draw_series", _setting(solution), list(solution.species), series)
    return found


def _draw_residual_map(solution: DispersalSolution, path: Path) -> None:
    """A fit's residuals over the fitted density. Collective."""
    case, samples = solution.case, solution.tables["samples"]
    points = case.mesh.to_plane(np.c_[samples["x"], samples["y"]])
    draw("fit_charts.draw_residuals_on", gathered(solution, 1), points, samples, path)


def gathered(solution: DispersalSolution, most: int, panels: int = 1) -> Scene:
    """The density at up to ``most`` saved times, the last among them, sampled for drawing on the first rank.

    It is sampled more coarsely if it is to be one of several ``panels``.
    """
    basis, domain = solution.basis, solution.basis.domain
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
    return Scene(_setting(solution), reference, points, times, values.swapaxes(0, 1), domain.borders)


def sampled_frames(solution: DispersalSolution, most: int, shares: float) -> Iterator[tuple[float, Frame]]:
    """Up to ``most`` saved times, and a nameless frame at each, on a lattice that is coarser for more ``shares``."""
    scene, axes = gathered(solution, most, math.ceil(2 * math.sqrt(shares))), solution.case.units.axes
    for time, values in zip(scene.times, scene.values, strict=True):
        yield time, Frame("", "", scene.reference, scene.points, values, scene.label, axes, borders=scene.borders)


def densities(solution: DispersalSolution, most: int, runs: int) -> Iterator[Frame]:
    """The density of each species at up to ``most`` saved times, more coarsely for more ``runs``."""
    subjects = solution.species or {"density": solution}
    affordable = max(_CELLS_BY_TIMES // (solution.basis.domain.cell_count * len(subjects)), _FEWEST_TIMES)
    for subject, one in subjects.items():
        for time, frame in sampled_frames(one, min(most, affordable), len(subjects) * math.sqrt(runs)):
            yield replace(frame, subject=subject, name=moment(solution.case, time))


def other_frames(solution: DispersalSolution) -> list[Frame]:
    """The maps besides the density."""
    return [*_tally_frames(solution), *coverage_frames(solution), *plot_frames(solution)]


def _tally_frames(solution: DispersalSolution) -> list[Frame]:
    """Where the first few removals and figures come from."""
    domain, tallies = solution.basis.domain, list(solution.tally_maps)[:_MOST_TALLIES]

    def sampled(reference: np.ndarray) -> Iterator[tuple[str, str, np.ndarray]]:
        inner = reference + 1e-7 * (domain.cell_map.centre - reference)  # so as to take that cell's side of a jump
        points = domain.cell_map.push_forward(domain.nodes, inner).reshape(-1, domain.dimension)
        cells, inner = domain.cells.repeat(len(inner)), np.tile(inner, (len(domain.cells), 1))
        at = Samples(solution.case.mesh, None, points, cells, inner)
        for one in tallies:
            quantity = f"{tally_unit(solution, one)} {tally_period(solution, one)}".rstrip()
            values = together(partial(tally_density, solution, one, at))
            yield one.heading, quantity, values.reshape(-1, len(reference))

    return _frames(solution, sampled) if tallies else []


def coverage_frames(solution: DispersalSolution, picture: str = "") -> list[Frame]:
    """Those of a solution's coverages; or only those of one picture, as far as it has room."""
    chosen = (
        [one for one in solution.coverages if one.picture == picture][:_MOST_TALLIES] if picture else solution.coverages
    )

    def sampled(reference: np.ndarray) -> Iterator[tuple[str, str, np.ndarray]]:
        for one in chosen:
            unit = solution.case.units.times if one.picture == "times" else ""
            yield one.subject, with_unit(one.quantity, unit), one.sample(reference)

    return _frames(solution, sampled, len(chosen) if picture else _SHARES) if chosen else []


def _frames(
    solution: DispersalSolution,
    sampled: Callable[[np.ndarray], Iterator[tuple[str, str, np.ndarray]]],
    shares: int = _SHARES,
) -> list[Frame]:
    """Given each one's subject, its quantity, and its values at the same reference points of this rank's cells."""
    domain, axes = solution.basis.domain, solution.case.units.axes
    reference = drawing_lattice(domain.cell_map, solution.basis.degree, shares * domain.cell_count)
    subjects, quantities, found = zip(*sampled(reference), strict=True)
    mine = [domain.cell_map.push_forward(domain.nodes, reference), *found]
    points, *values = (np.concatenate(parts) for parts in zip(*world().gather(mine) or [mine], strict=True))
    each = zip(subjects, values, quantities, strict=True)
    return [
        Frame(one, "", reference, points, own, quantity, axes, borders=domain.borders) for one, own, quantity in each
    ]
