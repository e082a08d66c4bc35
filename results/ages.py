"""The fields and pictures of an age solution. Every rank holds all of it, so the first writes alone."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from popfem.problems.structured.alone.history import History
from popfem.problems.structured.alone.profile import Profile
from popfem.problems.structured.alone.solution import AgeSolution
from popfem.results.explorer.frames import MOST_TIMES, Frame, evenly, graph_frame, moment
from popfem.results.painters import drawing
from popfem.results.stored import write_state
from popfem.results.vtk import write_rectilinear
from popfem.runtime.parallel import on_root

_BY_AGE = "individuals per unit age"


def write_fields(solution: AgeSolution, folder: Path) -> None:
    """``fields/surface.vtk``: u over age (x) and time (y); and ``surface-NAME.vtk`` for each species. Collective."""

    def write(histories: dict[str, History]) -> None:
        (folder / "fields").mkdir()
        for name, history in histories.items():
            values = np.array(list(history.surface.values()))
            write_rectilinear(
                folder / "fields" / f"{name}.vtk", list(history.surface_ages), list(history.surface), values
            )

    write_state(folder, *solution.stored())
    if history := solution.history:
        each = {f"surface-{name}": one.history for name, one in solution.parts.items() if one.history}
        on_root(lambda: write({"surface": history} | each))


def pictures(solution: AgeSolution) -> dict[str, Callable[[Path], object]]:
    """Each picture's file name, and the collective function that draws it. The main one is first."""
    title, history, tables = solution.summary["title"], solution.history, solution.tables
    each = solution.parts or {"": solution}
    last = {name: _curve(one.profile) for name, one in each.items()}
    histories = {name: one.history for name, one in each.items() if one.history}
    found: dict[str, Callable[[Path], object]] = {}
    if columns := tables.get("sensitivity"):
        words = "sensitivity of {of} to {to}".format(**solution.summary["sensitivity"])
        found["sensitivity.png"] = drawing("age_charts.draw_sensitivity", f"{title}: {words}", columns)
    if len(each) == 2:
        first = {name: _curve(one.profiles[solution.case.start]) for name, one in histories.items()}
        found["pyramid.png"] = drawing("age_charts.draw_pyramid", title, last, first)
    if solution.parts or solution.equilibrium:
        found["density.png"] = drawing("age_charts.draw_density", title, last)
    if history:
        surfaces = {name: (one.surface_ages, dict(one.surface)) for name, one in histories.items()}
        profiles = {time: _curve(profile) for time, profile in history.profiles.items()}
        found["surface.png"] = drawing("age_charts.draw_surface", title, surfaces)
        found["profiles.png"] = drawing("age_charts.draw_profiles", title, profiles)
        found["totals.png"] = drawing(
            "age_charts.draw_totals", title, solution.case.agreed_clock.words, tables["series"], list(solution.parts)
        )
    return found | {"demography.png": drawing("age_charts.draw_demography", title, tables["demography"])}


def _curve(profile: Profile) -> tuple[np.ndarray, np.ndarray]:
    ages, values = profile.within_cells(np.linspace(-1, 1, 2 * profile.degree + 2))
    return ages.ravel(), values.ravel()


def densities(solution: AgeSolution, most: int, runs: int) -> Iterator[Frame]:
    """The profile of each species at up to ``most`` saved times."""
    for subject, one in (solution.species or {"density": solution}).items():
        profiles = one.history.profiles if one.history else {0.0: one.profile}
        for time in evenly(list(profiles), most):
            ages, values = profiles[time].within_cells(np.linspace(-1, 1, 2 * profiles[time].degree + 2))
            yield graph_frame(subject, moment(solution.case, time), ages, values, _BY_AGE, "age")


def other_frames(solution: AgeSolution) -> Iterator[Frame]:
    """Any sensitivity by age, and Lexis diagrams: the density over time and age, on the grid of the history."""
    for heading in list(columns := solution.tables.get("sensitivity", {}))[1:]:
        yield graph_frame(heading, "", columns["age"], columns[heading], heading, "age")
    square = np.array([(0, 0), (1, 0), (0, 1), (1, 1)])
    for subject, one in (solution.species or {"density": solution}).items():
        if one.history:
            times = evenly(list(one.history.surface), 2 * MOST_TIMES - 1)
            ages, values = one.history.surface_ages[::2], np.array([one.history.surface[t][::2] for t in times])
            i, j = (np.indices([len(times) - 1, len(ages) - 1]).reshape(2, -1, 1) + square.T[:, None]).astype(int)
            points, name = np.stack([np.array(times)[i], ages[j]], axis=-1), f"{subject} over time and age"
            yield Frame(name, "", square.astype(float), points, values[i, j], _BY_AGE, ("time", "age"), to_scale=False)
