"""What ``popfem.run`` returns."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from popfem.cases.base import Case
from popfem.problems.solution import CaseSolution
from popfem.results.digits import with_error
from popfem.results.naming import label_for
from popfem.results.notebook import notebook_html
from popfem.results.painters import ahead, drawing
from popfem.results.presenters import frames_of, presenter_of
from popfem.results.saving import save_folder
from popfem.results.stored import all_inside, as_points, known, write_times
from popfem.results.tables import write_csv
from popfem.results.times import Times, at_times
from popfem.runtime.errors import InputError, counted, suggest
from popfem.runtime.parallel import on_root, world
from popfem.runtime.progress import report
from popfem.runtime.workers import cores

if TYPE_CHECKING:
    import xarray

_PICTURES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
_MOST_PANELS = 8


class Result:
    """A solved case. Under MPI, call its methods on every rank."""

    def __init__(self, solution: CaseSolution, on_saved: Callable[[], None] = lambda: None) -> None:
        self._solution, self._on_saved, self._presenter = solution.presented(), on_saved, presenter_of(solution)

    def __repr__(self) -> str:
        summary = self.summary
        if self._solution.has_density:
            words = "total " + with_error(summary["total"], (summary.get("total_error") or 0) * abs(summary["total"]))
        else:
            words = f"journeys to {', '.join(summary['targets'])}"
        return f"<Result {summary['title']!r}: {words}, {counted(len(summary['warnings']), 'warning')}>"

    def _repr_html_(self) -> str | None:
        return notebook_html(self.summary, self.plot)

    @property
    def case(self) -> Case:
        """The case as it was run."""
        return self._solution.case

    @property
    def summary(self) -> dict[str, Any]:
        """The figures that ``summary.json`` holds."""
        return self._solution.summary

    @property
    def tables(self) -> dict[str, dict[str, np.ndarray]]:
        """What the CSV files hold: for each name, its columns by heading."""
        return self._solution.tables

    @property
    def u(self) -> Any:
        """The density, as a DOLFINx function. With several species it is their sum."""
        return self._solution.u

    @property
    def densities(self) -> dict[str, Any]:
        """The density of each named species, as a DOLFINx function."""
        return {name: one.u for name, one in self._solution.species.items()}

    @property
    def times(self) -> list[float]:
        """Those at which the density was saved; none if it does not change in time."""
        return self._solution.times

    def at(self, points: ArrayLike, species: str | None = None, *, t: Times | None = None) -> np.ndarray:
        """The density at each point, given as [[x, y], ...] or, in one dimension, as [x, ...].

        With several species it is their sum, unless one is named. It is that at the end, or at ``t``: one of the saved
        ``times``, or its date. A list of them gives a row for each.
        """
        solution = self._solution if species is None else self._solution.species[known(species, self._solution.species)]
        given = as_points(points, self.u.function_space.mesh.geometry.dim)
        plane, times = self.case.to_plane(given), self.times
        if t is None:
            return all_inside(given, solution.at(plane))
        return at_times(
            t, times, self.case.agreed_clock, lambda n: all_inside(given, solution.at_time(plane, times[n]))
        )

    def to_xarray(self) -> "xarray.Dataset":
        """The density and the other maps on an even grid, with the tables, and with the figures as attributes."""
        from popfem.results.dataset import dataset_of

        return dataset_of(self._solution)

    @property
    def maps(self) -> dict[str, Callable[[ArrayLike], np.ndarray]]:
        """The maps besides the density, by the names of their files. Each is a function of points, as ``at`` is."""

        def at(one: Any, points: ArrayLike) -> np.ndarray:
            given = as_points(points, self.u.function_space.mesh.geometry.dim)
            all_inside(given, self._solution.at(plane := self.case.to_plane(given)))
            return np.asarray(one.at(plane))

        return {one.name: functools.partial(at, one) for one in self._solution.other_maps}

    def plot(self, file: str | os.PathLike[str] | None = None, which: str | None = None) -> Path:
        """Draw the main picture, or the one named ``which``, into a file, and return its path."""
        pictures = self._pictures()
        names = {Path(name).stem: name for name in pictures}
        if which and which not in names:
            raise InputError(f"This result has no picture '{which}'. {suggest(which, names)}")
        name = names[which] if which else next(iter(pictures))
        path, endings = Path(file or name), (".gif",) if name.endswith(".gif") else _PICTURES
        if path.suffix.lower() not in endings:
            raise InputError(f"{path}: the name of this picture must end in {' or '.join(endings)}.")
        report("Drawing")
        pictures[name](path)
        return path

    def save(self, folder: str | os.PathLike[str], plots: bool = True) -> Path:
        """Write the summary, the case, fields, tables and pictures into a folder, and return its path."""
        # Pictures are begun first, for they are drawn while the rest is written.
        writers: list[Callable[[Path], object]] = [
            functools.partial(_draw_into, *picture) for picture in (self._longest_first() if plots else ())
        ]
        writers.append(lambda into: on_root(lambda: self._write_tables(into)))
        if "plan" in self.summary or "patches" in self.summary:
            from popfem.results.plot_maps import write_plot_maps

            writers.append(functools.partial(write_plot_maps, self._solution))  # type: ignore[arg-type]
        if self.case.given.get("output", {}).get("fields", True):
            writers.append(functools.partial(self._presenter.write_fields, self._solution))
            if self._solution.has_density:
                writers.append(functools.partial(write_times, self._solution))
        save_folder(Path(folder), self.case, self.summary, writers, frames_of(self._solution) if plots else ())
        self._on_saved()
        return Path(folder)

    def _longest_first(self) -> list[tuple[str, Callable[[Path], object]]]:
        return sorted(self._pictures().items(), key=lambda one: one[0] not in ("animation.gif", "snapshots.png"))

    def _pictures(self) -> dict[str, Callable[[Path], object]]:
        pictures = self._presenter.pictures(self._solution)
        series, headings = self.tables.get("series"), [one.heading for one in self.case.tallies if one.is_figure]
        if series and headings:
            columns = {"t": series["t"]} | {label_for(self.case, one): series[one] for one in headings[:_MOST_PANELS]}
            time = self.case.agreed_clock.words
            pictures["tallies.png"] = drawing("motion.draw_tallies", self.summary["title"], time, columns)
        if "budgets" in self.tables:
            label = label_for(self.case, self.summary["optimum"]["figure"])
            pictures["budgets.png"] = drawing("question_charts.draw_budgets", self.summary, label)
        if "levels" in self.summary:
            pictures["convergence.png"] = drawing("convergence.draw_convergence", self.summary)
        if "samples" in self.tables:
            pictures |= self._fit_pictures() | pictures  # a model may draw the residuals on its map
        return pictures

    def _fit_pictures(self) -> dict[str, Callable[[Path], object]]:
        title, samples, estimates = self.summary["title"], self.tables["samples"], self.summary.get("fit")
        pictures: dict[str, Callable[[Path], object]] = {
            "agreement.png": drawing("fit_charts.draw_agreement", title, samples),
            "residuals.png": drawing("fit_charts.draw_residuals", title, samples),
        }
        if estimates and all("profile" in estimate for estimate in estimates.values()):
            pictures["parameters.png"] = drawing("fit_charts.draw_profiles", title, estimates)
        return pictures

    def _write_tables(self, folder: Path) -> None:
        for name, columns in self.tables.items():
            write_csv(folder / f"{name}.csv", list(columns), zip(*(c.tolist() for c in columns.values()), strict=True))


def draw_ahead(solution: CaseSolution) -> None:
    """Begin the pictures of a solution on a spare core, if there is one, in case it is the next to be saved."""
    if world().size == 1 and cores() > 1:
        with ahead():
            for name, draw in Result(solution)._longest_first():
                draw(Path(name))


def _draw_into(name: str, draw: Callable[[Path], object], folder: Path) -> None:
    report("Drawing")
    draw(folder / name)
