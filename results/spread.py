"""The pictures of a spreading population: when it arrives where, and how its range grows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from popfem.results.painters import draw, drawing
from popfem.results.scene import Setting
from popfem.runtime.parallel import world

if TYPE_CHECKING:  # the processes that draw load no DOLFINx
    from popfem.problems.spatial.solution import DispersalSolution

_MOST_CELLS = 20_000  # beyond this, only the corners of the cells are drawn


@dataclass(frozen=True)
class Arrivals:
    """The times of arrival as plain data. Each species has its own; the only one has the name ""."""

    title: str
    setting: Setting
    span: tuple[float, float]  # of the run
    reference: np.ndarray
    points: np.ndarray  # (cells, reference points, dimension)
    times: dict[str, np.ndarray]  # infinite where nobody arrives
    at_probes: dict[str, list[float | None]]
    borders: np.ndarray


def pictures(solution: "DispersalSolution") -> dict[str, Callable[[Path], object]]:
    """Each picture's file name, and the collective function that draws it; none without ``output.threshold``."""
    found: dict[str, Callable[[Path], object]] = {}
    if solution.arrivals:
        found["arrivals.png"] = partial(_draw_arrivals, solution)
    if "occupied" in (series := solution.tables.get("series", {})):
        title, dimension = _title(solution, "the range"), solution.basis.domain.dimension
        found["spread.png"] = drawing(
            "spread_charts.draw_growth",
            title,
            Setting.of(solution.case),
            series,
            list(solution.species),
            dimension,
        )
    return found


def _title(solution: "DispersalSolution", subject: str) -> str:
    return f"{solution.summary['title']}: {subject}, at a density of {solution.case.output.threshold:g}"


def _draw_arrivals(solution: "DispersalSolution", path: Path) -> None:
    case, domain, reference = solution.case, solution.basis.domain, solution.basis.watched_points
    kept = np.full(len(reference), True)
    if domain.dimension == 2 and domain.cell_count > _MOST_CELLS:
        kept = np.isin(reference.round(12), (0, 1)).all(axis=1)
    summaries = solution.summary.get("species") or {"": solution.summary}
    mine = [domain.cell_map.push_forward(domain.nodes, reference[kept])]
    mine += [solution.arrivals[name][:, kept] for name in summaries]
    points, *times = (np.concatenate(parts) for parts in zip(*(world().gather(mine) or [mine]), strict=True))
    arrivals = Arrivals(
        _title(solution, "arrival"),
        Setting.of(case),
        (case.start, case.end),
        reference[kept],
        points,
        dict(zip(summaries, times, strict=True)),
        {name: summary["arrivals"] for name, summary in summaries.items()},
        domain.borders,
    )
    draw(f"spread_charts.draw_arrivals_{'on_line' if domain.dimension == 1 else 'on_maps'}", arrivals, path)
