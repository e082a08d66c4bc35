"""The sensitivity of a figure at one place, as a map over the ages."""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import make_interp_spline

from popfem.analyses.summary import Address
from popfem.problems.resolving import at_resolution
from popfem.problems.sensitivity import Mapped
from popfem.problems.spatial.adjoint.lagrangian import Gradient, Wanted
from popfem.problems.structured.alone.characteristics import OnePlace
from popfem.problems.structured.alone.solution import AgeSolution
from popfem.problems.structured.alone.transfers import Transfers
from popfem.problems.structured.cohorts.adjoint.figure import Differentiated
from popfem.problems.structured.cohorts.adjoint.lagrangian import Outside
from popfem.problems.structured.cohorts.adjoint.levels import Level


class _Alone:
    """The Medium of one place, where the only movement is from species to species."""

    weights = 1.0
    outside: Outside | None = None

    def __init__(self, place: OnePlace) -> None:
        self.movement, self.probes = place.setting.movement, list[np.ndarray]()

    def spread(self, index: int, z: np.ndarray) -> np.ndarray:
        return z

    def moved(self, level: Level, z: np.ndarray) -> np.ndarray | float:
        if not isinstance(self.movement, Transfers):
            return 0.0
        return np.asarray(z * np.einsum("wlij,lj->li", self.movement.matrices(*level.clocks), level.numbers))

    def by_totals(self, level: Level, z: np.ndarray) -> float:
        return 0.0

    def gradient(self, level: Level, z: np.ndarray, per_head: np.ndarray) -> Gradient:
        return Gradient()

    def mapped(self, level: Level, density: np.ndarray) -> np.ndarray:
        """What falls in the width of each node, and then past them all."""
        ends = np.cumsum(level.nodes[1])
        bins = np.r_[np.arange(len(ends)), np.searchsorted(ends, level.ages[len(ends) :])]
        return np.bincount(bins, density[:-1].sum(axis=1), len(ends) + 1)


def map_by_age(solution: AgeSolution, figure: Address, parameters: Sequence[str], field: str) -> Mapped:
    """The solution gets the table ``sensitivity``, with the map and each species' reproductive value."""
    case = solution.case
    place = OnePlace(at_resolution(case, solution.resolution).as_marched())
    adjoint = Differentiated(place, _Alone(place), figure, Wanted(parameters, [field]))
    gradient, (ages, widths) = adjoint(solution), adjoint.level.nodes
    parts = gradient.loads[field, 1.0]
    headings = [f"reproductive value {kind or ''}".rstrip() for kind in case.kinds]
    table = {
        "age": ages,
        "sensitivity": parts[:-1] / widths,
        **dict(zip(headings, adjoint.z[: len(ages)].T, strict=True)),
    }
    solution.tables["sensitivity"] = table
    probes = make_interp_spline(ages, table["sensitivity"], 1)(np.ravel(case.output.probes))
    found = {"total": float(parts.sum()), "probes": probes.tolist()}
    return Mapped(np.asarray(gradient.parameters), found, float(np.abs(parts).sum()))
