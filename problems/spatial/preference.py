"""The weight w in u = w·c, where c is continuous although the density jumps at borders.

It is the preference, and under ecological diffusion that divided by D. This is its value in NumPy; the forms have the
same rates in UFL.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from popfem.cases.formulas import Formula
from popfem.cases.syntax import Call, Node, as_number
from popfem.forms.tracing import scalar_formula
from popfem.meshes.domain import Domain
from popfem.meshes.evaluation import PointEvaluator
from popfem.problems.scope import Scope
from popfem.problems.spatial.roughness import on_pieces
from popfem.runtime.tangents import TANGENT
from popfem.solvers.system import Derivative

_INSIDE = 1e-9  # of the way to a cell's middle, so that a point on a border takes that cell's side of a jump


class Preference:
    """A product of rates, each raised to a power. A rate is given by habitat, as its key and its value there."""

    def __init__(self, factors: Sequence[tuple[Sequence[tuple[str, Any]], int]], domain: Domain, scope: Scope) -> None:
        self._factors, self._domain, self._scope = factors, domain, scope
        #: The parameters that it depends on.
        self.names = {name for given, _ in factors for _, rate in given for name in rate.names} & {*scope.parameters}
        self.uses = {name for given, _ in factors for _, rate in given for name in rate.names}
        #: Whether it changes from pixel to pixel.
        self.is_rough = not self.uses.isdisjoint(scope.rasters)
        self._projection: tuple[Any, np.ndarray] = None, np.zeros(0)

    @property
    def parameters(self) -> tuple[float, ...]:
        """Their present values, and then the scope's count of plans, on which it may depend too."""
        return *(self._scope.values[name] for name in sorted(self.names)), self._scope.plans

    @property
    def first(self) -> tuple[str, Any]:
        """The key and the value of its first rate, outside the habitats."""
        return self._factors[0][0][0]

    def _inside(self, reference: np.ndarray) -> np.ndarray:
        return np.asarray(reference + _INSIDE * (self._domain.cell_map.centre - reference))

    def in_cells(self, reference: np.ndarray, cells: Any = slice(None), /, **changes: complex) -> np.ndarray:
        """w at the same reference points of each cell, with the scope's values or these changes to them."""
        points = self._domain.cell_map.push_forward(self._domain.nodes[cells], self._inside(reference))
        return self.at(points, cells, **changes)

    def points_of(self, reference: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """For ``at``: one point in each cell, given its own reference coordinates."""
        cell_map, nodes = self._domain.cell_map, self._domain.nodes
        shapes = cell_map.element.tabulate(0, self._inside(reference))[0, :, :, 0] if len(cells) else nodes[:0, :, 0]
        return np.asarray(np.einsum("cn,cnd->cd", shapes, nodes[cells])[:, None])

    def at(self, points: np.ndarray, cells: Any, /, **changes: complex) -> np.ndarray:
        """w at points (cells, points, dimension) that lie in these cells."""
        marks = self._domain.habitat_marks[cells]
        weights = np.ones(points.shape[:2], np.result_type(float, *changes.values(), *self.parameters))
        for given, power in self._factors:
            for key, rate in dict(given).items():
                holds = np.array([used == key for used, _ in given])[marks]
                values = self._scope.numbers(key, rate, points[holds], **changes)
                weights[holds] *= values if power > 0 else 1 / values
        return weights

    def tree(self, mark: int) -> Node:
        """Its formula in the cells with this mark of a habitat."""
        tree: Node = 1.0
        for given, power in self._factors:
            key, rate = given[mark]
            factor = rate if isinstance(rate, Formula) else scalar_formula(key, rate)
            tree = Call("*" if power > 0 else "/", (tree, as_number(factor.tree)))
        return tree

    def at_sites(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The same at the sites of cohorts, each of which has the mean of w over the pixels around it."""
        marks, weights = (
            self._domain.habitat_marks[cells],
            np.ones(points.shape[:2], np.result_type(float, *self.parameters)),
        )
        for mark in np.unique(marks):
            own = points[marks == mark].reshape(-1, points.shape[-1])
            values = self._scope.numbers(self._factors[-1][0][mark][0], Formula("", self.tree(mark)), own)
            weights[marks == mark] = values.reshape(-1, points.shape[1])
        return weights

    def on_pieces(self, pieces: Any) -> np.ndarray:
        """w on pieces of cells, whose pixels suit the names in ``uses``."""
        weights = np.ones(len(pieces.cells))
        for given, power in self._factors:
            weights = weights * on_pieces(self._scope, given, pieces, 1, 1) ** power
        return weights

    def integrated(self, reference: np.ndarray, cells: Any, degree: int) -> np.ndarray:
        """Stand-ins for w at the points of a rule, with which it integrates w times polynomials of this degree.

        Collective.
        """
        if not (self.is_rough and (pixels := self._scope.pixels)):
            return self.in_cells(reference, cells)
        if self._projection[0] != (key := (degree, self.parameters)):
            self._projection = key, pixels.project(self.uses, lambda pieces: [self.on_pieces(pieces)], 1, degree)[0]
        return pixels.at(self._projection[1][cells], degree, reference)

    def slope(self, points: np.ndarray, cells: Any, symbol: Any) -> np.ndarray | float:
        """The derivative of w at such points by the parameter that has this symbol."""
        for name in (name for name in self.names if self._scope.symbols[name] is symbol):
            return self.at(points, cells, **{name: self._scope.values[name] + 1j * TANGENT}).imag / TANGENT
        return 0.0


@dataclass(frozen=True)
class PreferringEvaluator(PointEvaluator):
    """The density w·c at fixed points, with w at the present parameters. For a Derivative it gives that of w·c."""

    preference: Preference
    points: np.ndarray

    def __call__(self, function: Any) -> np.ndarray:
        def scaled(factors: np.ndarray | float, of: Any) -> np.ndarray:
            return PointEvaluator(self.placed, self.unknowns, self.weights * factors)(of)

        values = scaled(self.preference.at(self.points, self.placed.cells), function)
        if isinstance(function, Derivative):
            values = values + scaled(self.preference.slope(self.points, self.placed.cells, function.by), function.of)
        return values
