"""The densities of a sweep: each of them for the report's slider, or their mean and spread over draws."""

from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from popfem.analyses.questions.plan import Plan, in_words
from popfem.cases.base import Case
from popfem.cases.dispersal import DispersalCase
from popfem.cases.labels import with_unit
from popfem.meshes.landscape import Landscape
from popfem.meshes.pixels.canvas import Canvas, canvas_for
from popfem.problems.solution import CaseSolution
from popfem.problems.spatial.solution import DispersalSolution
from popfem.results.explorer.frames import Frame, evenly
from popfem.results.geotiff import MOST_PIXELS, SAMPLES, Painter, created, regridded, without_rasterio
from popfem.results.presenters import final_frames
from popfem.results.sampling import density_map
from popfem.results.tables import write_csv
from popfem.runtime.errors import counted
from popfem.runtime.parallel import from_root, together, total, world

_MOST_SLIDES = 41
_POINTS = {1: 2000, 2: 60_000}  # at which the runs are sampled, by dimension, unless the cells have more corners
_AGE_CELLS = 200
_KEPT = [field.name for field in fields(Frame) if field.name != "habitats"]  # which arrays can hold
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
            f"{index} {name}": np.asarray(getattr(frame, name)) for index, frame in enumerate(frames) for name in _KEPT
        }

    def take(self, run: int, arrays: dict[str, np.ndarray]) -> None:
        """Make frames of them again."""

        def restored(array: np.ndarray) -> Any:
            return array.item() if array.ndim == 0 else tuple(array.tolist()) if array.dtype.kind == "U" else array

        self._frames[run] = [
            Frame(**{name: restored(arrays[f"{index} {name}"]) for name in _KEPT})
            for index in range(len(arrays) // len(_KEPT))
        ]

    def gathered(self) -> list[Frame]:
        """Those of all ranks, on the first. Collective."""
        frames = {run: own for share in world().gather(self._frames) or () for run, own in share.items()}
        return [frame for run in self._shown for frame in frames.get(run, ())]


class Moments:
    """The mean and the standard deviation of each species' density, at the same points and pixels in every run.

    If the domain changes, the points cover the largest of the extreme draws, and a run counts as 0 outside its own.
    """

    _samples = 2**16  # for the pixels of one run

    def __init__(self, case: Case, widest: Widest) -> None:
        """Collective."""
        self._canvas = from_root(lambda: _canvas(case, widest()))
        self._sums: dict[str, np.ndarray] = {}  # of 1, u and u², and the number of runs that have a value
        self._evaluators: dict[str, tuple[Any, Any]] = {}
        self._left_out, self._unit, self._grid = 0, case.units.density(2), None
        if isinstance(case, DispersalCase) and (case.mesh.land or case.rasters) and self._canvas:
            is_wanted = case.given.get("output", {}).get("fields", True) and not from_root(without_rasterio)
            self._grid = together(lambda: self._pixels_for(case)) if is_wanted else None
        #: On the first rank, once they are gathered: for the stem of each GeoTIFF, its bands by their labels.
        self.bands: dict[str, dict[str, np.ndarray]] = {}

    def _pixels_for(self, case: DispersalCase) -> Canvas:
        """Those of a run's own GeoTIFF, unless they are too many to keep on disk for every run."""
        assert self._canvas
        points = self._canvas.points.reshape(-1, 2)
        canvas = canvas_for(case.mesh, points, (np.ptp(points, axis=0).prod() / len(self._canvas.points)) ** 0.5 / 2)
        is_small = len(canvas.rows) * len(canvas.columns) <= MOST_PIXELS
        return canvas if is_small else regridded(canvas, points)

    def sample(self, run: int, solution: CaseSolution) -> dict[str, np.ndarray]:
        """The density at the points, under each species' name with a "u" before it; and on the pixels, with a "p"."""
        if self._canvas is None:
            return {}
        shown = solution.presented()
        found = {f"u{name}": self._at_points(name, one) for name, one in (shown.species or {"": shown}).items()}
        if (
            self._grid
            and isinstance(shown, DispersalSolution)
            and _are_alike(own := self._pixels_for(shown.case), self._grid)
        ):
            samples = self._samples if own.raster or not shown.case.rasters else MOST_PIXELS
            painter, end = Painter(shown, canvas=own, samples=samples), [max(shown.frames)]
            found |= {f"p{name}": painter.array(density_map(shown, name, end))[0] for name in shown.species or [""]}
        return found

    def _at_points(self, name: str, one: CaseSolution) -> np.ndarray:
        assert self._canvas
        cells, reference = self._canvas.points, self._canvas.reference
        points = (cells + _INSIDE * (cells.mean(axis=1, keepdims=True) - cells)).reshape(-1, cells.shape[-1])
        if not isinstance(one, DispersalSolution):
            values = one.at(points).reshape(cells.shape[:2])
        else:
            if self._evaluators.get(name, [None])[0] is not one.basis:  # runs that share a basis locate them once
                self._evaluators[name] = one.basis, one.basis.evaluator(points)
            values = self._evaluators[name][1](one.unknowns()).reshape(cells.shape[:2])
        # Two meshes of an edge differ, so a point just outside takes its neighbours' value. A coast may move by a cell.
        apart, rim = np.abs(reference[:, None] - reference).max(axis=-1), np.isnan(values).any(axis=1)
        steps = np.maximum(apart / apart[apart > 0].min(), 1)
        near = steps**-8 if isinstance(one, DispersalSolution) and one.case.mesh.land else 1.0 * (steps < 1.5)
        around = np.nan_to_num(values[rim]) @ near / np.maximum(np.isfinite(values[rim]) @ near, 1e-300)
        values[rim] = np.where(np.isnan(values[rim]), around, values[rim])
        return np.asarray(values)

    def _fitting(self, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Without those that an earlier release sampled at other points. A run that lacks any is counted."""
        shape = self._canvas and self._canvas.points.shape[:2]
        kept = {name: values for name, values in arrays.items() if name[0] != "u" or values.shape == shape}
        self._left_out += not {name[0] for name in kept}.issuperset("up" if self._grid else "u")
        return kept

    def take(self, run: int, arrays: dict[str, np.ndarray]) -> None:
        """Add them to the sums."""
        for name, given in self._fitting(arrays).items():
            values = np.nan_to_num(given.astype(float))
            self._sums[name] = self._sums.get(name, 0) + np.stack(
                [np.ones_like(values), values, values**2, ~np.isnan(given)]
            )

    def gathered(self) -> list[Frame]:
        """On the first rank, the mean and then the deviation of each species. Collective."""
        shares, frames = world().gather(self._sums) or [], []
        for name in dict.fromkeys(name for share in shares for name in share):
            assert self._canvas
            count, first, second, covered = np.sum([share[name] for share in shares if name in share], axis=0)
            mean = np.where(covered, first / count, np.nan)
            for moment, values in zip(_MOMENTS, (mean, np.sqrt((second / count - mean**2).clip(0))), strict=True):
                subject = f"{moment} of {name[1:] or 'the density'}"
                if name[0] == "p":
                    self.bands.setdefault("uncertainty", {})[subject] = values
                else:
                    frames.append(replace(self._canvas, subject=subject, values=values))
        return frames

    def warnings(self) -> list[str]:
        """One if some runs could not be mapped. Collective."""
        count = int(total(self._left_out))
        return [f"Some maps leave out {counted(count, 'run')} on another grid. The figures have all."] if count else []

    def write_geotiffs(self, folder: Path) -> None:
        """The ``bands``. For the first rank."""
        for stem, bands in self.bands.items():
            assert self._grid
            with created(folder / f"{stem}.tif", self._grid, list(bands), self._unit) as file:
                file.write(np.array(list(bands.values()), np.float32))


class Differences(Moments):
    """The density under each scenario, and its difference from that under the first."""

    _samples = SAMPLES

    def __init__(self, case: Case, widest: Widest, names: list[str]) -> None:
        super().__init__(case, widest)
        self._names, self._taken = names, dict[int, dict[str, np.ndarray]]()

    def sample(self, run: int, solution: CaseSolution) -> dict[str, np.ndarray]:
        """With its own zones and barriers."""
        shown = solution.presented()
        own = {"borders": shown.basis.domain.borders} if isinstance(shown, DispersalSolution) else {}
        return super().sample(run, solution) | own

    def take(self, run: int, arrays: dict[str, np.ndarray]) -> None:
        self._taken[run] = self._fitting(arrays)

    def gathered(self) -> list[Frame]:
        """On the first rank, the densities and then the differences. Collective."""
        taken = dict(sorted((run, own) for share in world().gather(self._taken) or () for run, own in share.items()))
        densities, changes = [], []
        for run, key in ((run, key) for run, own in taken.items() for key in own if key != "borders"):
            assert self._canvas
            values, subject, is_compared = taken[run][key], key[1:] or "density", run and key in taken[0]
            change = _difference(values, taken[0][key]) if is_compared else values
            if key[0] == "p":
                self.bands.setdefault("scenarios", {})[label := f"{self._names[run]}: {subject}"] = values
                if is_compared:
                    self.bands.setdefault("differences", {})[label] = change
                continue
            frame = replace(self._canvas, subject=subject, name=self._names[run], values=values)
            own, base = (taken[one].get("borders", frame.borders) for one in (run, 0))
            densities.append(replace(frame, borders=own))
            if is_compared:
                subject, quantity = (f"{CHANGE}{words}" for words in (frame.subject, frame.quantity))
                borders = np.concatenate([own, base])
                changes.append(replace(frame, subject=subject, quantity=quantity, values=change, borders=borders))
        return densities + changes


def _difference(values: np.ndarray, base: np.ndarray) -> np.ndarray:
    """A pixel that only one of them has counts as 0 in the other."""
    return np.where(np.isnan(values) & np.isnan(base), np.nan, np.nan_to_num(values) - np.nan_to_num(base))


def _are_alike(one: Canvas, other: Canvas) -> bool:
    shapes = {(len(each.rows), len(each.columns)) for each in (one, other)}
    return len(shapes) == 1 and one.grid.crs == other.grid.crs and np.array_equal(one.transform, other.transform)


def viewer_for(case: Case, plan: Plan, plots: bool, widest: Widest) -> Moments | Slides | None:
    """What collects the densities of this sweep, if any are shown. Collective."""
    if plan.seed is not None:
        return Moments(case, widest) if plots or case.given.get("output", {}).get("fields", True) else None
    return Slides(plan) if plots and len(plan.keys) == 1 else None


def _canvas(case: Case, landscape: Landscape | float | None) -> Frame | None:
    """A frame without values, over a landscape or up to a last age."""
    if landscape is None:
        return None
    if not isinstance(landscape, Landscape):
        ages = np.linspace(0, landscape, _AGE_CELLS + 1)
        points = np.c_[ages[:-1], ages[1:]][..., None]
        return Frame(
            "", "over the draws", np.array([[0.0], [1.0]]), points, ages, case.units.by_age, (case.units.age_axis,)
        )
    assert isinstance(case, DispersalCase)
    grid = landscape.grid
    reference = grid.cell_map.lattice(
        max(round((_POINTS[grid.dimension] / len(grid.cells)) ** (1 / grid.dimension)), 1)
    )
    points = grid.cell_map.push_forward(grid.nodes, reference)
    quantity, borders = with_unit("density", case.units.density(grid.dimension)), landscape.borders()
    return Frame("", "over the draws", reference, points, points[..., 0], quantity, case.units.axes, borders=borders)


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
