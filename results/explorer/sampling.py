"""The frames of a solution of any model."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from popfem.problems.solution import CaseSolution
from popfem.results.explorer.frames import Frame, evenly, graph_frame

_FEWEST_TIMES, _MOST_TIMES = 6, 101
_CELLS_BY_TIMES = 1_000_000  # a larger mesh shows fewer times, so that sampling it stays quick
_BY_AGE = "individuals per unit age"


def frames_of(solution: CaseSolution) -> list[Frame]:
    """All that there is to explore of one run: each species at its saved times, and what belongs to ages.

    Collective; only the first rank's frames are whole.
    """
    if solution.case.model == "age":
        return [*_profiles(solution, _MOST_TIMES), *_lexis_diagrams(solution)]
    frames = list(_densities(solution, _MOST_TIMES))
    return frames + list(_of_ages_in_space(solution)) if solution.case.model == "age-dispersal" else frames


def final_frames(solution: CaseSolution, name: str, runs: int = 1) -> list[Frame]:
    """The density of each species at the end, under this name on the slider, such as "growth = 0.5".

    The more ``runs`` are to share a report, the more coarsely it is sampled. Collective; only the first rank's frames
    are whole.
    """
    frames = _profiles(solution, 1) if solution.case.model == "age" else _densities(solution, 1, runs)
    return [replace(frame, name=name) for frame in frames]


def _subjects(solution: CaseSolution) -> Mapping[str, Any]:
    return solution.species or {"density": solution}


def _moment(solution: CaseSolution, time: float) -> str:
    return f"t = {time:.6g}" if solution.case.time or solution.case.seasons else "steady state"


def _densities(solution: CaseSolution, most: int, runs: int = 1) -> Iterator[Frame]:
    subjects = _subjects(solution)
    quantity = "density" if solution.case.model == "dispersal" else "density of all ages"
    for subject, one in subjects.items():
        affordable = max(_CELLS_BY_TIMES // (one.basis.domain.cell_count * len(subjects)), _FEWEST_TIMES)
        for time, frame in _sampled(one, min(most, affordable), len(subjects) * math.sqrt(runs)):
            yield replace(frame, subject=subject, name=_moment(solution, time), quantity=quantity)


def _sampled(solution: Any, most: int, shares: float) -> Iterator[tuple[float, Frame]]:
    """Up to ``most`` saved times, and a nameless frame at each, on a lattice that is coarser for more ``shares``."""
    from popfem.results.dispersal import gathered

    scene, mesh = gathered(solution, most, math.ceil(2 * math.sqrt(shares))), solution.case.mesh
    axes = (f"x ({mesh.units})", f"y ({mesh.units})") if mesh.land else ("x", "y")
    for time, values in zip(scene.times, scene.values, strict=True):
        yield time, Frame("", "", scene.reference, scene.points, values, axes=axes, borders=scene.borders)


def _of_ages_in_space(solution: Any) -> Iterator[Frame]:
    """The births and the age bands at the end, and the profiles by age."""
    names, end = list(solution.maps), _moment(solution, max(solution.frames))
    maps = replace(solution, frames={float(i): solution.maps[name].x.array for i, name in enumerate(names)})
    for name, (_, frame) in zip(names, _sampled(maps, len(names), len(names)), strict=True):
        yield replace(frame, subject=name, name=end, quantity="births per time" if name == "births" else "density")
    columns = solution.tables.get("profiles", {})
    for heading in list(columns)[1:]:
        yield graph_frame("by age", heading, columns["age"], columns[heading], "density per unit age", "age")


def _profiles(solution: CaseSolution, most: int) -> Iterator[Frame]:
    for subject, one in _subjects(solution).items():
        profiles = one.history.profiles if one.history else {0.0: one.profile}
        for time in evenly(list(profiles), most):
            ages, values = profiles[time].within_cells(np.linspace(-1, 1, 2 * profiles[time].degree + 2))
            yield graph_frame(subject, _moment(solution, time), ages, values, _BY_AGE, "age")


def _lexis_diagrams(solution: CaseSolution) -> Iterator[Frame]:
    """The density over time and age. Each cell is one rectangle of the grid that the history holds."""
    square = np.array([(0, 0), (1, 0), (0, 1), (1, 1)])
    for subject, one in _subjects(solution).items():
        if one.history:
            times = evenly(list(one.history.surface), 2 * _MOST_TIMES - 1)
            ages, values = one.history.surface_ages[::2], np.array([one.history.surface[t][::2] for t in times])
            i, j = (np.indices([len(times) - 1, len(ages) - 1]).reshape(2, -1, 1) + square.T[:, None]).astype(int)
            points, name = np.stack([np.array(times)[i], ages[j]], axis=-1), f"{subject} over time and age"
            yield Frame(name, "", square.astype(float), points, values[i, j], _BY_AGE, ("time", "age"), to_scale=False)
