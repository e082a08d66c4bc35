"""A density over a domain, as the results and the estimate of its error need it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from popfem.meshes.evaluation import in_cells
from popfem.meshes.reference import CellMap
from popfem.problems.dispersal.density import DensitySpace
from popfem.problems.dispersal.meshing import Meshed
from popfem.problems.dispersal.misintegration import Misintegration, misintegration
from popfem.problems.dispersal.problem import Problem
from popfem.problems.solution import Solution
from popfem.runtime.parallel import largest, total

#: A front forms where growth has time for this many e-folds, and is missed by nodes this many of its widths apart.
_E_FOLDS, _WIDTHS = 3, 2


@dataclass
class DispersalSolution(Solution):
    """A density over a domain. ``frames`` holds the unknowns at each saved time; a steady state has one."""

    problem: Problem = field(repr=False)
    meshed: Meshed = field(repr=False)
    frames: dict[float, np.ndarray] = field(repr=False)
    mode: np.ndarray | None = field(default=None, kw_only=True, repr=False)  # of the growth rate
    landmarks: np.ndarray | None = field(default=None, kw_only=True, repr=False)  # the times at which steps must end
    follows_rates: bool = field(default=True, kw_only=True)  # whether its steps follow every formula of time

    @property
    def basis(self) -> DensitySpace:
        """The space that the unknowns are in."""
        return self.problem.basis

    @cached_property
    def misintegration(self) -> Misintegration:
        """What quadrature miscounts of the formulas. Collective."""
        return misintegration(self.problem)

    def gap(self, other: Solution) -> np.ndarray:
        """Two meshes that are both too coarse for a front can agree at the end, as on both it has crossed the domain.

        So on such a mesh the gap in the total is the largest at any saved time.
        """
        gap = super().gap(other)
        if (
            self._widths_between_nodes > _WIDTHS
            and other.resolution.steps == (steps := self.resolution.steps)
            and steps
        ):
            series = (one.tables["series"] for one in (self, other))
            mine, theirs = (np.interp(steps.times or list(self.frames), one["t"], one["total"]) for one in series)
            gap[0] = max(gap[0], np.abs(mine - theirs).max() * self.mass() / (np.abs(mine).max() or 1))
        return gap

    @cached_property
    def around_probes(self) -> tuple[np.ndarray, np.ndarray]:
        domain, probes = self.basis.domain, np.array(self.problem.output.probes)
        placed, inner = domain.locate(probes), domain.cell_map.inner_points()
        reference = (placed.reference[:, None] + inner) / 2  # halfway from the probe to its cell's middle and corners
        points, values = np.zeros((len(probes), *inner.shape)), np.zeros((len(probes), len(inner)))
        function = self.unknowns()
        for probe, cell, near in zip(placed.mine, placed.cells[:, None], reference, strict=True):
            points[probe] = domain.cell_map.push_forward(domain.nodes[cell], near)[0]
            values[probe] = (self.basis.weight_in_cells(near, cell) * in_cells(function, near, cell))[0]
        return total(points), total(values)

    @cached_property
    def _widths_between_nodes(self) -> float:
        """The largest distance between nodes, in widths of a front or of a layer of decay; 0 if no front can form.

        Hostile places count too, as a tail leaks through cells that are too wide for its decay. Collective.
        """
        if not self.resolution.steps:
            return 0.0
        survey = self.problem.survey()
        multiplies = largest(survey.slope) * (self.case.end - self.case.start) > _E_FOLDS
        return largest(survey.spacing / survey.reaction_lengths()) if multiplies else 0.0

    @property
    def has_fronts(self) -> bool:
        """Whether a sparse population has time to multiply many times over somewhere. Collective."""
        return self._widths_between_nodes > 0

    def unknowns(self, time: float | None = None) -> fem.Function:
        """The function of the basis at a saved time, or at the end."""
        function = fem.Function(self.basis.space)
        function.x.array[:] = self.frames[max(self.frames) if time is None else time]
        return function

    def at(self, points: np.ndarray) -> np.ndarray:
        values = self.basis.evaluator(points)(self.unknowns())
        return np.maximum(values, 0) if self.summary["min"] >= 0 else values

    def stored(self) -> tuple[np.ndarray, dict[str, np.ndarray], dict[str, Any]]:
        basis, domain, cell = self.basis, self.basis.domain, self.basis.domain.cell_map.cell
        arrays = {"nodes": domain.nodes, "values": in_cells(self.unknowns(), CellMap(cell, basis.degree).points)}
        if basis.distance is not None:
            arrays["distance"] = in_cells(basis.distance, CellMap(cell, max(basis.degree, 2)).points)
        return (
            domain.original_cells,
            arrays,
            {"cell": cell, "order": domain.cell_map.order, "degree": basis.degree, "exponent": basis.exponent},
        )

    def distance(self, finer: Solution) -> float:
        domain = self.basis.domain
        reference, weights = basix.make_quadrature(domain.cell_map.kind, 2 * finer.summary["degree"] + 4)
        points = domain.cell_map.push_forward(domain.nodes, reference).reshape(-1, domain.dimension)
        areas = (np.abs(domain.cell_map.determinants(domain.nodes, reference)) * weights).ravel()
        gaps = self.basis.sample(self.unknowns(), reference).ravel() - finer.at_own(points)
        return float(np.sqrt(total(np.nansum(areas * gaps**2))))
