"""The pictures of a spreading population: when it arrives where, and how its range grows."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from popfem.problems.solution import Solution
from popfem.runtime.parallel import on_root, world

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NEVER = "0.85"  # the grey of places that are never occupied
_MOST_CELLS = 20_000  # beyond this, only the corners of the cells are drawn


def pictures(solution: Solution) -> dict[str, Callable[[Path], object]]:
    """Each picture's file name, and the collective function that draws it; none without ``output.threshold``."""
    found: dict[str, Callable[[Path], object]] = {}
    if getattr(solution, "arrivals", None):
        found["arrivals.png"] = partial(_draw_arrivals, solution)
    if "occupied" in solution.tables.get("series", {}):
        found["spread.png"] = lambda path: on_root(lambda: _draw_growth(solution, path))
    return found


def _draw_growth(solution: Any, path: Path) -> None:
    from popfem.results.figures import literal, new_panels, save  # Matplotlib is slow to import

    series, names = solution.tables["series"], list(solution.species)
    labels = {"occupied": f"occupied {'length' if solution.basis.domain.dimension == 1 else 'area'}"}
    labels |= {"reach": "reach"} if "reach" in series else {}
    panels = new_panels(_title(solution, "the range"), "t", list(labels.values()))
    for axes, key in zip(panels, labels, strict=True):
        for name in names or [""]:
            axes.plot(series["t"], series[f"{name} {key}".lstrip()], label=literal(name))
        axes.set_ylim(bottom=0)
    if names:
        panels[0].legend()
    save(panels[0], path)


def _title(solution: Any, subject: str) -> str:
    return f"{solution.summary['title']}: {subject}, at a density of {solution.case.output.threshold:g}"


def _draw_arrivals(solution: Any, path: Path) -> None:
    from popfem.problems.spread import watched_points

    domain, reference = solution.basis.domain, watched_points(solution.basis)
    kept = np.full(len(reference), True)
    if domain.dimension == 2 and domain.cell_count > _MOST_CELLS:
        kept = np.isin(reference.round(12), (0, 1)).all(axis=1)
    names = list(solution.species) or [""]
    mine = domain.cell_map.push_forward(domain.nodes, reference[kept]), *(solution.arrivals[n][:, kept] for n in names)
    shares = world().gather(mine) or [mine]
    points, *times = (np.concatenate(parts) for parts in zip(*shares, strict=True))
    draw = _along_line if domain.dimension == 1 else partial(_on_maps, reference[kept])
    on_root(lambda: draw(solution, points, dict(zip(names, times, strict=True)), path))


def _along_line(solution: Any, points: np.ndarray, times: dict[str, np.ndarray], path: Path) -> None:
    from popfem.results.figures import literal, new_axes, save

    axes, order = new_axes(_title(solution, "arrival"), "x", "time of arrival"), np.argsort(points.ravel())
    for name, own in times.items():
        axes.plot(points.ravel()[order], np.where(np.isinf(own), np.nan, own).ravel()[order], label=literal(name))
        arrivals = (solution.summary["species"][name] if name else solution.summary)["arrivals"]
        for index, ((probe,), time) in enumerate(zip(solution.case.output.probes, arrivals, strict=True), start=1):
            if time is not None:
                axes.plot(probe, time, "ko", markersize=4)
                axes.annotate(str(index), (probe, time), xytext=(4, -10), textcoords="offset points")
    for border in np.unique(solution.basis.domain.borders):
        axes.axvline(border, color="0.5", linewidth=0.8, linestyle="--")
    axes.set_xlim(points.min(), points.max())
    axes.grid(alpha=0.3)
    if solution.species:
        axes.legend()
    save(axes, path)


def _on_maps(
    reference: np.ndarray, solution: Any, points: np.ndarray, times: dict[str, np.ndarray], path: Path
) -> None:
    """Bands between round times, whose edges are the fronts at those times."""
    from matplotlib.collections import LineCollection
    from matplotlib.ticker import MaxNLocator
    from matplotlib.tri import Triangulation

    from popfem.results.figures import literal, save
    from popfem.results.maps import mark_places
    from popfem.results.scene import lattice_surface

    case, lattice = solution.case, lattice_surface(reference, points, points[..., 0], "viridis", (0, 1))
    x, y = lattice.points.T
    mesh, span = Triangulation(x, y, lattice.triangles), case.end - case.start
    latest = max(own[np.isfinite(own)].max(initial=case.start + 1e-3 * span) for own in times.values())
    levels = np.unique(np.clip(MaxNLocator(12).tick_values(case.start, latest), case.start, case.end))
    panels = _panels(_title(solution, "arrival"), lattice.points, len(times))
    for axes, (name, own) in zip(panels, times.items(), strict=True):
        values = np.minimum(own, case.end + 0.02 * span).ravel()
        axes.tricontourf(mesh, values, [case.start - span, case.end + span], colors=_NEVER)
        bands = axes.tricontourf(mesh, values, levels, cmap="viridis")
        axes.add_collection(LineCollection(list(solution.basis.domain.borders), colors="w", lw=0.8), autolim=False)
        mark_places(axes, case)
        if name:
            axes.set_title(literal(name))
    panels[0].figure.colorbar(bands, ax=panels, label="time of arrival (grey: never)")
    save(panels[0], path)


def _panels(title: str, points: np.ndarray, count: int) -> list["Axes"]:
    from popfem.results.figures import literal, map_axes

    first = map_axes(title, points)
    if count == 1:
        return [first]
    figure, aspect, (width, height) = first.get_figure(root=True), first.get_aspect(), np.ptp(points, axis=0)
    assert figure is not None
    columns = 1 if width > 2 * height else 2
    rows = -(-count // columns)
    figure.clear()
    figure.set_figheight(0.8 + rows * float(np.clip(0.8 + 6 * height / width / columns, 1.6, 6)))
    figure.suptitle(literal(title), wrap=True)
    return [
        figure.add_subplot(rows, columns, index + 1, aspect=aspect, xlabel="x", ylabel="y") for index in range(count)
    ]
