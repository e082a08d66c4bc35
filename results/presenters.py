"""The module that shows each kind of solution, and the frames that the report's explorer takes from it."""

import importlib
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Protocol, cast

from popfem.problems.solution import CaseSolution
from popfem.results.explorer.frames import LEADING, MOST_TIMES, Frame
from popfem.results.explorer.places import HabitatMap

_MODULES = {"dispersal": "dispersal", "age": "ages", "age-dispersal": "age_dispersal"}


class Presenter[S: CaseSolution](Protocol):
    """What each of those modules has. Every function is collective, and only the first rank's frames are whole."""

    def write_fields(self, solution: S, folder: Path) -> None:
        """Write the density for other programs, and for ``popfem.open_result``."""

    def pictures(self, solution: S) -> dict[str, Callable[[Path], object]]:
        """Each picture's file name, and the collective function that draws it. The main one is first."""

    def densities(self, solution: S, most: int, runs: int) -> Iterable[Frame]:
        """Each species at up to ``most`` saved times. The more ``runs`` share a report, the coarser they are."""

    def other_frames(self, solution: S) -> Iterable[Frame]:
        """What belongs to ages."""


def presenter_of[S: CaseSolution](solution: S) -> Presenter[S]:
    """It is imported only now, as each needs the code of its own model."""
    module = _MODULES[solution.case.model] if solution.has_density else "journeys"
    return cast(Presenter[S], importlib.import_module(f"popfem.results.{module}"))


def frames_of(solution: CaseSolution) -> list[Frame]:
    """All that there is to explore of one run."""
    presenter = presenter_of(solution)
    frames = *presenter.densities(solution, MOST_TIMES, 1), *presenter.other_frames(solution)
    leading = {one.subject for one in solution.other_maps if one.picture in LEADING}
    first, *rest = sorted(frames, key=lambda frame: frame.subject not in leading)
    return [replace(first, habitats=HabitatMap.of_solution(solution) if solution.case.space_dimension else None), *rest]


def final_frames(solution: CaseSolution, name: str, runs: int = 1) -> list[Frame]:
    """The density of each species at the end, under this name on the slider, such as "growth = 0.5"."""
    return [replace(frame, name=name) for frame in presenter_of(solution).densities(solution, 1, runs)]
