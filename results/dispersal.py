"""The pictures of a dispersal solution."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from popfem.cases.dispersal import DispersalCase
from popfem.problems.dispersal.solve import DispersalSolution
from popfem.results.fields import write_fields
from popfem.runtime.parallel import on_root, world

__all__ = ["pictures", "write_fields"]


def pictures(solution: DispersalSolution) -> dict[str, Callable[[Path], object]]:
    """Each picture's name, and the collective function that draws it into a file. The main one is first."""
    return {"density": lambda path: _draw(solution, path)}


def _draw(solution: DispersalSolution, path: Path) -> None:
    from popfem.results.maps import draw_density, drawing_lattice  # Matplotlib is slow to import

    case, domain, summary = solution.case, solution.domain, solution.summary
    assert isinstance(case, DispersalCase)
    reference = drawing_lattice(domain.cell_map, summary["degree"], summary["cells"])
    shares = world().gather(
        (domain.cell_map.push_forward(domain.nodes, reference), domain.sample(solution.u, reference))
    )

    def on_paper() -> None:
        points, values = (np.concatenate(parts) for parts in zip(*shares, strict=True))
        draw_density(case, reference, points, values, domain.borders, path)

    on_root(on_paper)
