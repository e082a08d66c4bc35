"""Formulas that change within a cell by more than its quadrature can see, such as a narrow source."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import basix
import numpy as np

from popfem.cases.enclosures import enclose
from popfem.cases.fields import walk
from popfem.cases.formulas import Formula, coordinates
from popfem.meshes.reference import CellMap, bounds
from popfem.problems.dispersal.model import Model
from popfem.runtime.errors import at_point
from popfem.runtime.parallel import anywhere, first_flagged, largest, total

_WORTH_A_WARNING, _NEGLIGIBLE = 5e-3, 1e-4  # of a formula's integral: in all cells, and in one piece of one
_MOST_HALVINGS, _MOST_PIECES = 20, 2000


def misintegrated(model: Model, parameters: Mapping[str, float]) -> dict[str, np.ndarray]:
    """For each formula that is integrated badly: the error in this rank's cells, as shares of the whole. Collective."""
    domain, found = model.domain, {}
    for key, formula, cells in _formulas(model):
        degree = model.projection_quadrature if key == "initial.u" else model.quadrature
        for part in formula.parts_in("xy", parameters):
            shares = np.zeros(len(cells))
            shares[cells] = _Integrand(part, parameters, domain.cell_map, degree).errors(domain.nodes[cells])
            if total(shares.sum()) > _WORTH_A_WARNING:
                found[key] = shares
    return found


def roughness_warnings(model: Model, parameters: Mapping[str, float]) -> list[str]:
    """One for each such formula. ``parameters`` are the values that never change in the run. Collective."""
    found = []
    for key, shares in misintegrated(model, parameters).items():
        worst = first_flagged(shares > 0.99 * largest(shares), model.domain.nodes.mean(axis=1)) or ()
        found.append(
            f"{key} changes too sharply within cells, most of all near {at_point(worst)}, so up to "
            f"{float(total(shares.sum())):.1%} of it is miscounted. Use smaller cells or a higher degree."
        )
    return found


def _formulas(model: Model) -> Iterator[tuple[str, Formula, np.ndarray]]:
    """Each formula of place that is integrated over cells, and which cells those are."""
    case, domain = model.case, model.domain
    for name in (name for name in type(case.rates).model_fields if not name.startswith("drift")):
        given = [case.rate_in(habitat, name) for habitat in (None, *domain.habitat_names)]
        for key, rate in dict(given).items():
            for _, entry in walk(rate):
                if isinstance(entry, Formula) and not entry.names.isdisjoint("xy"):
                    yield key, entry, np.array([used == key for used, _ in given])[domain.habitat_marks]
    if case.time and case.initial and isinstance(case.initial.u, Formula):
        yield "initial.u", case.initial.u, np.full(len(domain.cells), True)


@dataclass(frozen=True)
class _Integrand:
    """A formula under a quadrature rule of some degree. Cells, and pieces of them, are given by their nodes."""

    formula: Formula
    parameters: Mapping[str, float]
    cell_map: CellMap
    degree: int

    def errors(self, nodes: np.ndarray) -> np.ndarray:
        """The rule's error in each cell, as a share of ∫|f|, from halving the pieces that are in doubt. Collective."""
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
        return np.abs(errors) / (max(seen_at_first, float(total(np.abs(errors).sum()))) or 1)

    def _integrals(self, nodes: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In each piece: the integral, the area, and the range of the values that the rule sees."""
        points, weights = basix.make_quadrature(self.cell_map.kind, degree)
        values = self.formula({**self.parameters, **coordinates(self.cell_map.push_forward(nodes, points))})
        values = np.nan_to_num(values, posinf=0, neginf=0)
        measure = weights * np.abs(self.cell_map.determinants(nodes, points))
        return (measure * values).sum(axis=1), measure.sum(axis=1), np.ptp(values, axis=1)

    def _width(self, nodes: np.ndarray) -> np.ndarray:
        """A bound on the range of the values in each piece."""
        low, high = (coordinates(corner) for corner in bounds(nodes))
        least, greatest = enclose(self.formula.tree, self.parameters, {x: (low[x], high[x]) for x in low})
        return np.asarray(np.clip(greatest, -1e150, 1e150) - np.clip(least, -1e150, 1e150))
