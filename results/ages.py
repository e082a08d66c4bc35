"""The fields and pictures of an age solution. Every rank holds all of it, so the first writes alone."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from popfem.cases.age import AgeCase
from popfem.problems.structured.alone.history import History
from popfem.problems.structured.alone.profile import Profile
from popfem.problems.structured.alone.solution import AgeSolution
from popfem.results.explorer.frames import Frame, evenly, graph_frame, moment
from popfem.results.lexis import lexis_frame
from popfem.results.painters import draw, drawing
from popfem.results.stored import write_state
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

    write_state(folder, *solution.stored())
    if history := solution.history:
        each = {f"surface-{name}": one.history for name, one in solution.parts.items() if one.history}
        on_root(lambda: write({"surface": history} | each))


def pictures(solution: AgeSolution) -> dict[str, Callable[[Path], object]]:
    """Each picture's file name, and the collective function that draws it. The main one is first."""
    title, history, tables, case = solution.summary["title"], solution.history, solution.tables, solution.case
    each, units = solution.parts or {"": solution}, case.units
    last = [_frame(case, "", name, one.profile) for name, one in each.items()]
    histories = {name: one.history for name, one in each.items() if one.history}
    found: dict[str, Callable[[Path], object]] = {}
    if columns := tables.get("sensitivity"):
        words = "sensitivity of {of} to {to}".format(**solution.summary["sensitivity"])
        found["sensitivity.png"] = drawing("age_charts.draw_sensitivity", f"{title}: {words}", units, columns)
    if len(each) == 2:
        first = [_frame(case, "", name, one.profiles[case.start]) for name, one in histories.items()]
        found["pyramid.png"] = drawing("age_charts.draw_pyramid", title, last, first)
    if solution.parts or solution.equilibrium:
        found["density.png"] = drawing("age_charts.draw_curves", title, last)
    if history:
        profiles = [_frame(case, "", moment(case, time), profile) for time, profile in history.profiles.items()]
        found["surface.png"] = lambda path: draw(
            "age_charts.draw_surface", title, [lexis_frame(name, one, case) for name, one in histories.items()], path
        )
        whose = f"{title}: all species together" if solution.parts else title
        found["profiles.png"] = drawing("age_charts.draw_profiles", whose, profiles)
        found["totals.png"] = drawing(
            "age_charts.draw_totals", title, case.agreed_clock.words, units, tables["series"], list(solution.parts)
        )
    return found | {"demography.png": drawing("age_charts.draw_demography", title, units, tables["demography"])}


def _frame(case: AgeCase, subject: str, name: str, profile: Profile) -> Frame:
    ages, values = profile.within_cells(np.linspace(-1, 1, 2 * profile.degree + 2))
    return graph_frame(subject, name, ages, values, case.units.by_age, case.units.age_axis)


def densities(solution: AgeSolution, most: int, runs: int) -> Iterator[Frame]:
    """The profile of each species at up to ``most`` saved times."""
    for subject, one in (solution.species or {"density": solution}).items():
        profiles = one.history.profiles if one.history else {0.0: one.profile}
        for time in evenly(list(profiles), most):
            yield _frame(solution.case, subject, moment(solution.case, time), profiles[time])


def other_frames(solution: AgeSolution) -> Iterator[Frame]:
    """Any sensitivity by age, and the density over time and age."""
    for heading in list(columns := solution.tables.get("sensitivity", {}))[1:]:
        yield graph_frame(heading, "", columns["age"], columns[heading], heading, solution.case.units.age_axis)
    for subject, one in (solution.species or {"density": solution}).items():
        if one.history:
            yield lexis_frame(f"{subject} over time and age", one.history, solution.case)
