"""What ``popfem.run`` returns."""

import itertools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from popfem.cases.base import Case
from popfem.problems.dispersal.solve import DispersalSolution
from popfem.problems.solution import Solution
from popfem.results import dispersal
from popfem.results.saving import save_folder
from popfem.results.tables import write_csv
from popfem.runtime.errors import InputError, at_point
from popfem.runtime.parallel import on_root
from popfem.runtime.progress import report

_PICTURES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")


class Result:
    """A solved case. Under MPI, call its methods on every rank."""

    def __init__(self, solution: Solution) -> None:
        assert isinstance(solution, DispersalSolution)
        self._solution = solution

    def __repr__(self) -> str:
        summary = self.summary
        return f"<Result {summary['title']!r}: total {summary['total']:.7g}, {len(summary['warnings'])} warning(s)>"

    @property
    def case(self) -> Case:
        """The case as it was run."""
        return self._solution.case

    @property
    def summary(self) -> dict[str, Any]:
        """The figures that ``summary.json`` holds."""
        return self._solution.summary

    @property
    def u(self) -> Any:
        """The density, as a DOLFINx function."""
        return self._solution.u

    def at(self, points: ArrayLike) -> np.ndarray:
        """The density at each point, given as [[x, y], ...] or, in one dimension, as [x, ...]."""
        dimension = self.u.function_space.mesh.geometry.dim
        try:
            given = np.asarray(points, dtype=float)
        except (TypeError, ValueError):
            given = np.array(np.nan)
        fits = given.shape[-1:] == (dimension,) or given.size == 0 or (dimension == 1 and given.ndim < 2)
        if not (fits and np.isfinite(given).all()):
            raise InputError(f"Points must be a list of finite coordinates, {dimension} for each point.")
        given = given.reshape(-1, dimension)
        values = self._solution.at(given)
        for point in given[np.isnan(values)]:
            raise InputError(f"The point {at_point(point)} lies outside the domain. Move it inside.")
        return values

    def plot(self, file: str | os.PathLike[str] = "density.png") -> Path:
        """Draw the density into a picture file, and return its path. No display is needed."""
        path = Path(file)
        if path.suffix.lower() not in _PICTURES:
            raise InputError(f"{path}: a picture's name must end in one of {', '.join(_PICTURES)}.")
        report("Drawing")
        dispersal.draw(self._solution, path)
        return path

    def save(self, folder: str | os.PathLike[str], plots: bool = True) -> Path:
        """Write the summary, the case, fields, tables and pictures into a folder, and return its path."""
        writers: list[Callable[[Path], object]] = [lambda into: dispersal.write_data(self._solution, into)]
        if "levels" in self.summary:
            writers.append(lambda into: on_root(lambda: self._write_study(into, plots)))
        if plots:
            writers.append(lambda into: self.plot(into / "density.png"))
        save_folder(Path(folder), self.case, self.summary, writers)
        return Path(folder)

    def _write_study(self, folder: Path, plots: bool) -> None:
        levels = self.summary["levels"]
        columns = itertools.zip_longest(levels, self.summary["errors"], [None, *self.summary["orders"]])
        rows = [[*level.values(), error, order] for level, error, order in columns]
        write_csv(folder / "convergence.csv", [*levels[0], "error", "order"], rows)
        if plots:
            from popfem.results.convergence import draw_convergence

            draw_convergence(self.summary, folder / "convergence.png")
