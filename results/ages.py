"""The fields and pictures of an age solution. Every rank holds all of it, so the first writes alone."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from popfem.problems.age.history import History
from popfem.problems.age.solve import AgeSolution
from popfem.runtime.parallel import on_root


def write_fields(solution: AgeSolution, folder: Path) -> None:
    """``fields/surface.vtk``: u over age (x) and time (y). Collective."""

    def write(history: History) -> None:
        axes = {"X": list(history.surface_ages), "Y": list(history.surface), "Z": [0]}
        values = np.ravel(list(history.surface.values()))
        (folder / "fields").mkdir()
        with (folder / "fields" / "surface.vtk").open("wb") as file:

            def block(heading: str, numbers: object) -> None:
                file.write(f"{heading}\n".encode() + np.asarray(numbers, dtype=">f8").tobytes() + b"\n")

            sizes = " ".join(str(len(axis)) for axis in axes.values())
            file.write(
                f"# vtk DataFile Version 3.0\nu\nBINARY\nDATASET RECTILINEAR_GRID\nDIMENSIONS {sizes}\n".encode()
            )
            for name, axis in axes.items():
                block(f"{name}_COORDINATES {len(axis)} double", axis)
            block(f"POINT_DATA {len(values)}\nSCALARS u double\nLOOKUP_TABLE default", values)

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
