"""The error of a quadrature rule on a formula, found even where a narrow feature lies between all its points."""

from collections.abc import Callable
from dataclasses import dataclass

import basix
import numpy as np

from popfem.meshes.reference import CellMap, bounds
from popfem.runtime.parallel import anywhere, total

_NEGLIGIBLE = 1e-4  # of a formula's integral, in one piece of a cell
_MOST_HALVINGS, _MOST_PIECES = 20, 2000


@dataclass(frozen=True)
class Integrand:
    """A formula under a quadrature rule of some degree. Cells, and pieces of them, are given by their nodes."""

    values: Callable[[np.ndarray], np.ndarray]  # at points
    enclose: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]  # between lower and upper corners
    cell_map: CellMap
    degree: int

    def errors(self, nodes: np.ndarray) -> np.ndarray:
        """The rule's signed error in each cell, as a share of ∫|f|, from halving the pieces that are in doubt.

        Collective.
        """
        cell_map, errors = self.cell_map, np.zeros(len(nodes))
        crude, areas, _ = self._integrals(nodes, 1)
        whole = seen_at_first = float(total(np.abs(crude).sum()))
        cells = np.flatnonzero(self._width(nodes) * areas > _NEGLIGIBLE * whole)
        nodes, halves = nodes[cells], cell_map.in_descendants(cell_map.points, 1)
        coarse = self._integrals(nodes, self.degree)[0]
        for _ in range(_MOST_HALVINGS):
            if not anywhere(len(cells)):
                break
            count = len(cell_map.halves)
            nodes = cell_map.push_forward(nodes, halves).reshape(-1, *nodes.shape[1:])
            fine, areas, seen = self._integrals(nodes, self.degree)
            change = fine.reshape(-1, count).sum(axis=1) - coarse
            np.add.at(errors, cells, change)
            whole = max(whole, *total([np.abs(fine).sum(), np.abs(errors).sum()]))
            possible = self._width(nodes)
            doubt = np.maximum(np.where(possible > 4 * seen, possible * areas, 0), np.repeat(np.abs(change), count))
            kept = np.argsort(-doubt)[: min(np.count_nonzero(doubt > _NEGLIGIBLE * whole), _MOST_PIECES)]
            nodes, coarse, cells = nodes[kept], fine[kept], cells[kept // count]
        return errors / (max(seen_at_first, float(total(np.abs(errors).sum()))) or 1)

    def _integrals(self, nodes: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In each piece: the integral, the area, and the range of the values that the rule sees."""
        points, weights = basix.make_quadrature(self.cell_map.kind, degree)
        values = self.values(self.cell_map.push_forward(nodes, points))
        values = np.nan_to_num(values, posinf=0, neginf=0)
        measure = weights * np.abs(self.cell_map.determinants(nodes, points))
        return (measure * values).sum(axis=1), measure.sum(axis=1), np.ptp(values, axis=1)

    def _width(self, nodes: np.ndarray) -> np.ndarray:
        """A bound on the range of the values in each piece."""
        least, greatest = self.enclose(*bounds(nodes))
        return np.asarray(np.clip(greatest, -1e150, 1e150) - np.clip(least, -1e150, 1e150))
