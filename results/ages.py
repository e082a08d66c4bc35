"""The fields and pictures of an age solution. Every rank holds all of it, so the first writes alone."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from popfem.problems.age.history import History
from popfem.problems.age.solution import AgeSolution
from popfem.results.vtk import write_rectilinear
from popfem.runtime.parallel import on_root


def write_fields(solution: AgeSolution, folder: Path) -> None:
    """``fields/surface.vtk``: u over age (x) and time (y); and ``surface-NAME.vtk`` for each species. Collective."""

    def write(histories: dict[str, History]) -> None:
        (folder / "fields").mkdir()
        for name, history in histories.items():
            values = np.array(list(history.surface.values()))
            write_rectilinear(
                folder / "fields" / f"{name}.vtk", list(history.surface_ages), list(history.surface), values
            )

    if history := solution.history:
        each = {f"surface-{name}": one.history for name, one in solution.parts.items() if one.history}
        on_root(lambda: write({"surface": history} | each))


def pictures(solution: AgeSolution) -> dict[str, Callable[[Path], object]]:
    """Each picture's file name, and the collective function that draws it. The main one is first."""
    from popfem.results import age_charts as charts  # Matplotlib is slow to import

    title, history, tables, each = (
        solution.summary["title"],
        solution.history,
        solution.tables,
        solution.parts or {"": solution},
    )
    last, histories = (
        {name: one.profile for name, one in each.items()},
        {name: one.history for name, one in each.items() if one.history},
    )
    drawings: dict[str, Callable[[Path], None]] = {}
    if len(each) == 2:
        first = {name: one.profiles[solution.case.start] for name, one in histories.items()}
        drawings["pyramid.png"] = lambda path: charts.draw_pyramid(title, last, first, path)
    if solution.parts or solution.equilibrium:
        drawings["density.png"] = lambda path: charts.draw_density(title, last, path)
    if history:
        drawings["surface.png"] = lambda path: charts.draw_surface(title, histories, path)
        drawings["profiles.png"] = lambda path: charts.draw_profiles(title, history.profiles, path)
        drawings["totals.png"] = lambda path: charts.draw_totals(title, tables["series"], list(solution.parts), path)
    drawings["demography.png"] = lambda path: charts.draw_demography(title, tables["demography"], path)
    return {name: lambda path, draw=draw: on_root(lambda: draw(path)) for name, draw in drawings.items()}  # type: ignore[misc]
