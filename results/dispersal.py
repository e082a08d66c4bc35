"""The files and the picture of a dispersal solution."""

from pathlib import Path

import numpy as np

from popfem.cases.dispersal import DispersalCase
from popfem.problems.dispersal.solve import DispersalSolution
from popfem.results.fields import write_fields
from popfem.results.tables import write_csv
from popfem.runtime.parallel import on_root, world


def write_data(solution: DispersalSolution, folder: Path) -> None:
    """The fields, and the probes as a table. Collective."""
    case = solution.case
    assert isinstance(case, DispersalCase)
    if case.output.fields:
        write_fields(solution, folder)
    if rows := [(*point, value) for point, value in zip(case.output.probes, solution.summary["probes"], strict=True)]:
        on_root(lambda: write_csv(folder / "probes.csv", [*"xy"[: solution.domain.dimension], "u"], rows))


def draw(solution: DispersalSolution, path: Path) -> None:
    """The picture of the density. Collective."""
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
