"""The densities of a sweep: each of them for the report's slider, or their mean and spread over draws."""

from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from popfem.analyses.questions.plan import Plan, in_words
from popfem.cases.base import Case
from popfem.cases.dispersal import DispersalCase
from popfem.meshes.landscape import Landscape
from popfem.problems.solution import CaseSolution
from popfem.problems.spatial.solution import DispersalSolution
from popfem.results.explorer.frames import Frame, evenly
from popfem.results.presenters import final_frames
from popfem.results.tables import write_csv
from popfem.runtime.parallel import from_root, world

_MOST_SLIDES = 41
_POINTS = {1: 400, 2: 6000}  # at which the draws are sampled, by dimension, unless the cells have more corners
_INSIDE = 1e-7  # of a cell: how far its points move inwards, as a density may jump between cells
#: What the subject of a frame of differences starts with.
CHANGE = "change in "
_MOMENTS = ("mean", "standard deviation")

#: Gives the landscape or the last age that covers the draws, if there is one. For one rank.
type Widest = Callable[[], Landscape | float | None]


class Slides:
    """The density at some values of one key, in rising order."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._shown = plan, evenly(np.argsort(plan.values[:, 0]).tolist(), _MOST_SLIDES)
        self._frames: dict[int, list[Frame]] = {}

    def sample(self, run: int, solution: CaseSolution) -> dict[str, np.ndarray]:
        """Each field of each of a run's frames."""
        frames = final_frames(solution, in_words(self._plan[run]), len(self._shown)) if run in self._shown else []
        return {
            f"{index} {field.name}": np.asarray(getattr(frame, field.name))
            for index, frame in enumerate(frames)
            for field in fields(frame)
        }

    def take(self, run: int, arrays: dict[str, np.ndarray]) -> None:
        """Make frames of them again."""

        def restored(array: np.ndarray) -> Any:
            return array.item() if array.ndim == 0 else tuple(array.tolist()) if array.dtype.kind == "U" else array

        self._frames[run] = [
            Frame(*(restored(arrays[f"{index} {field.name}"]) for field in fields(Frame)))
            for index in range(len(arrays) // len(fields(Frame)))
        ]

    def gathered(self) -> list[Frame]:
        """Those of all ranks, on the first. Collective."""
        frames = {run: own for share in world().gather(self._frames) or () for run, own in share.items()}
        return [frame for run in self._shown for frame in frames.get(run, ())]


class Moments:
    """The mean and the standard deviation of each species' density, at the same points in every run.

    If the domain changes, the points cover the largest of the extreme draws, and a run counts as 0 outside its own.
    """

    def __init__(self, case: Case, widest: Widest, detail: int = 1) -> None:
        """It has ``detail`` times the usual number of points. Collective."""
        self._canvas = from_root(lambda: _canvas(case, widest(), detail))
        self._sums: dict[str, np.ndarray] = {}  # of 1, u and u²
        self._evaluator: tuple[Any, Any] = None, None

    def sample(self, run: int, solution: CaseSolution) -> dict[str, np.ndarray]:
        """The density at the points, under each species' name with a "u" before it."""
        if self._canvas is None:
            return {}
        cells = self._canvas.points
        points = (cells + _INSIDE * (cells.mean(axis=1, keepdims=True) - cells)).reshape(-1, cells.shape[-1])

        def density(one: CaseSolution) -> np.ndarray:
            if not isinstance(one, DispersalSolution):
                return np.asarray(one.at(points))
            if solution.species or self._evaluator[0] is not one.basis:  # runs that share a basis locate them once
                self._evaluator = one.basis, one.basis.evaluator(points)
            return np.asarray(self._evaluator[1](one.unknowns()))

        found = {}
        for name, one in ((shown := solution.presented()).species or {"": shown}).items():
            values = density(one).reshape(cells.shape[:2])
            # Two meshes of a curved edge differ, so that a point on it may be just outside.
            inner = np.nansum(values, axis=1) / np.maximum(np.isfinite(values).sum(axis=1), 1)
            found[f"u{name}"] = np.where(np.isfinite(values), values, inner[:, None])
        return found

    def take(self, run: int, arrays: dict[str, np.ndarray]) -> None:
        """Add them to the sums."""
        for name, values in arrays.items():
            self._sums[name] = self._sums.get(name, 0) + np.stack([np.ones_like(values), values, values**2])

    def gathered(self) -> list[Frame]:
        """On the first rank, the mean and then the deviation of each species. Collective."""
        shares, frames = world().gather(self._sums) or [], []
        for name in dict.fromkeys(name for share in shares for name in share):
            assert self._canvas
            count, first, second = np.sum([share[name] for share in shares if name in share], axis=0)
            mean = first / count
            for moment, values in zip(_MOMENTS, (mean, np.sqrt((second / count - mean**2).clip(0))), strict=True):
                subject = f"{moment} of {name[1:] or 'the density'}"
                frames.append(replace(self._canvas, subject=subject, values=values))
        return frames


class Differences(Moments):
    """The density under each scenario, and its difference from that under the first."""

    def __init__(self, case: Case, widest: Widest, names: list[str]) -> None:
        super().__init__(case, widest, 5)
        self._names, self._taken = names, dict[int, dict[str, np.ndarray]]()

    def sample(self, run: int, solution: CaseSolution) -> dict[str, np.ndarray]:
        """With its own zones and barriers."""
        own = {"borders": solution.basis.domain.borders} if isinstance(solution, DispersalSolution) else {}
        return super().sample(run, solution) | own

    def take(self, run: int, arrays: dict[str, np.ndarray]) -> None:
        self._taken[run] = arrays

    def gathered(self) -> list[Frame]:
        """On the first rank, the densities and then the differences. Collective."""
        taken = dict(sorted((run, own) for share in world().gather(self._taken) or () for run, own in share.items()))
        densities, changes = [], []
        for run, key in ((run, key) for run, own in taken.items() for key in own if key != "borders"):
            assert self._canvas
            frame = replace(self._canvas, subject=key[1:] or "density", name=self._names[run], values=taken[run][key])
            densities.append(replace(frame, borders=taken[run].get("borders", frame.borders)))
            if run and key in taken[0]:
                subject, quantity = (f"{CHANGE}{words}" for words in (frame.subject, frame.quantity))
                changes.append(replace(frame, subject=subject, quantity=quantity, values=frame.values - taken[0][key]))
        return densities + changes


def viewer_for(case: Case, plan: Plan, plots: bool, widest: Widest) -> Moments | Slides | None:
    """What collects the densities of this sweep, if any are shown. Collective."""
    if plan.seed is not None:
        return Moments(case, widest) if plots or case.given.get("output", {}).get("fields", True) else None
    return Slides(plan) if plots and len(plan.keys) == 1 else None


def _canvas(case: Case, landscape: Landscape | float | None, detail: int) -> Frame | None:
    """A frame without values, over a landscape or up to a last age."""
    if landscape is None:
        return None
    if not isinstance(landscape, Landscape):
        ages = np.linspace(0, landscape, _POINTS[1] // 2 + 1)
        points = np.c_[ages[:-1], ages[1:]][..., None]
        return Frame("", "over the draws", np.array([[0.0], [1.0]]), points, ages, "individuals per unit age", ("age",))
    assert isinstance(case, DispersalCase)
    grid = landscape.grid
    reference = grid.cell_map.lattice(
        max(round((detail * _POINTS[grid.dimension] / len(grid.cells)) ** (1 / grid.dimension)), 1)
    )
    points = grid.cell_map.push_forward(grid.nodes, reference)
    borders = landscape.borders()
    axes = tuple(f"{axis} ({case.mesh.units})" if case.mesh.land else axis for axis in "xy")
    return Frame("", "over the draws", reference, points, points[..., 0], axes=axes, borders=borders)


def write_moments(case: Case, frames: list[Frame], folder: Path, plots: bool) -> None:
    """``uncertainty.csv``, with the points in the case's own coordinates, and ``uncertainty.png``."""
    if not frames:
        return
    points = frames[0].points.reshape(-1, frames[0].points.shape[-1])
    points, kept = np.unique(points, axis=0, return_index=True)
    places, given = ["age"], points
    if isinstance(case, DispersalCase):
        places, given = list("xy"[: points.shape[1]]), case.mesh.as_given(points)
    table = np.column_stack([given, *(frame.values.ravel()[kept] for frame in frames)])
    write_csv(folder / "uncertainty.csv", [*places, *(frame.subject for frame in frames)], table.tolist())
    if plots:
        from popfem.results.question_charts import draw_moments

        draw_moments(case.title or case.name, frames, folder / "uncertainty.png")
