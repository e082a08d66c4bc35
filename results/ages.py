"""The fields and pictures of an age solution. Every rank holds all of it, so the first writes alone."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from popfem.problems.age.history import History
from popfem.problems.age.solve import AgeSolution
from popfem.results.vtk import write_rectilinear
from popfem.runtime.parallel import on_root


def write_fields(solution: AgeSolution, folder: Path) -> None:
    """``fields/surface.vtk``: u over age (x) and time (y). Collective."""

    def write(history: History) -> None:
        (folder / "fields").mkdir()
        values = np.array(list(history.surface.values()))
        write_rectilinear(folder / "fields" / "surface.vtk", list(history.surface_ages), list(history.surface), values)

    if history := solution.history:
        on_root(lambda: write(history))


def pictures(solution: AgeSolution) -> dict[str, Callable[[Path], object]]:
    """Each picture's file name, and the collective function that draws it. The main one is first."""
    from popfem.results import age_charts as charts  # Matplotlib is slow to import

    title, history, tables = solution.summary["title"], solution.history, solution.tables
    drawings: dict[str, Callable[[Path], None]] = {}
    if history:
        drawings["surface.png"] = lambda path: charts.draw_surface(title, history, path)
        drawings["profiles.png"] = lambda path: charts.draw_profiles(title, history.profiles, path)
        drawings["totals.png"] = lambda path: charts.draw_totals(title, tables["series"], path)
    drawings["demography.png"] = lambda path: charts.draw_demography(title, tables["demography"], path)
    return {name: lambda path, draw=draw: on_root(lambda: draw(path)) for name, draw in drawings.items()}  # type: ignore[misc]
