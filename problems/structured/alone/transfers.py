"""Several species at one place. Each is a site of the cohorts, and transfers are the movement between those sites.

On a characteristic, u' = (T − diag μ) u + f. A segment is two matrix exponentials, in the commutator-free scheme of
order 4. It is exact while the rates are constant, however fast they are.
"""

import math
from collections.abc import Callable

import numpy as np

from popfem.cases.age import AgeCase
from popfem.forms.interactions import TRANSFERS
from popfem.problems.scope import Scope
from popfem.problems.structured.cohorts.hazards import LETHAL, unit_gauss
from popfem.problems.structured.cohorts.propagation import ExponentialPropagator, Propagator, Segments, Transport
from popfem.problems.structured.cohorts.vital import LocalRate, Sites, Totals
from popfem.runtime.tangents import TANGENT

#: The weight of the rates at the two Gauss points (columns) in the two exponentials (rows).
_BLEND = 1 / 4 + math.sqrt(3) / 6 * np.array([[1, -1], [-1, 1]])
_TERMS = 12  # of Taylor's series, which reach rounding for a matrix of norm 1/4


def _exponentials(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """exp(A), and the mean of exp(s A) over s from 0 to 1, for many small matrices at once by scaling and squaring."""
    size = np.nan_to_num(np.abs(matrices.real[..., :-1]).sum(axis=-1).max(), posinf=1.0)
    halvings, identity = max(math.ceil(math.log2(4 * size + 1e-300)), 0), np.eye(matrices.shape[-1])
    scaled, mean = matrices / 2.0**halvings, identity
    for term in range(_TERMS, 1, -1):
        mean = identity + scaled @ mean / term
    whole = identity + scaled @ mean
    for _ in range(halvings):
        mean, whole = (mean + whole @ mean) / 2, whole @ whole
    return whole, mean


class Transfers:
    """The ``Movement`` of a case with species."""

    def __init__(self, case: AgeCase, scope: Scope) -> None:
        names, self._count = list(case.species), len(case.species)

        def rate(key: str, value: object) -> LocalRate:
            return LocalRate.of(lambda *_: (key, value), case, scope, Sites())

        self._transfers = [
            (
                names.index(one.origin),
                names.index(one.to),
                rate(f"transfer.{index}.rate", one.rate),
                rate(f"transfer.{index}.yield", one.gain),
            )
            for index, one in enumerate(case.transfer, start=1)
        ]
        self.rates = [rate for transfer in self._transfers for rate in transfer[2:]]
        self.flow_names, self.has_inflow = list(TRANSFERS), False
        self.uses = {name for rate in self.rates for piece in rate for name in piece.names}

    def matrices(self, ages: np.ndarray, times: np.ndarray, totals: Totals) -> np.ndarray:
        """What each species gains by transfers, and what it loses: (2, pairs, species, species)."""
        values = [rate(ages, times, totals)[:, 0] for rate in self.rates]
        found = np.zeros((2, len(ages), self._count, self._count), np.result_type(float, *values))
        for (origin, to, *_), rate, gain in zip(self._transfers, values[::2], values[1::2], strict=True):
            found[0, :, to, origin] += rate * gain
            found[1, :, origin, origin] -= rate
        return found

    def _along(self, segments: Segments, shares: np.ndarray, totals: Totals) -> np.ndarray:
        """The same at these shares of some segments. An adjoint has their transposes."""
        matrices = self.matrices(*segments.at(shares), totals)
        return matrices.swapaxes(-1, -2) if segments.backwards else matrices

    def moves(self, segments: Segments, totals: Totals) -> np.ndarray:
        return np.full(len(segments), True)

    def propagators(
        self, segments: Segments, totals: Totals, transport: Transport, supplied: bool
    ) -> list[tuple[np.ndarray, Propagator]]:
        (ages, times), count, mortality = segments.at(unit_gauss(2)[0]), self._count, transport.mortality
        deaths = mortality.rate(ages, times, totals)
        for uniform, _ in mortality.parts:  # so that the mean of each uniform part over the segment is exact
            exact = mortality.hazard(uniform, segments.ages, segments.times, segments.lengths)
            missed = exact / segments.lengths - uniform(ages, times).reshape(2, -1).mean(axis=0)
            deaths[:, uniform.index] += np.tile(np.where(exact.real < LETHAL, missed, 0), 2)[:, None]
        sources = [supply(ages, times, totals) * supplied for supply in transport.supplies.values()]
        transfers = self._along(segments, unit_gauss(2)[0], totals)
        by_way = np.zeros(
            (len(transport.flow_names), len(ages), count + 1, count + 1), np.result_type(deaths, transfers, *sources)
        )
        by_way[0, :, np.arange(count), np.arange(count)] = -deaths.T
        by_way[1:-2, :, :-1, -1], by_way[-2:, :, :-1, :-1] = np.reshape(sources, (-1, len(ages), count)), transfers
        by_way = by_way.reshape(len(by_way), 2, len(segments), count + 1, count + 1) * segments.lengths[:, None, None]
        blended = np.einsum("eg,wglij->elwij", _BLEND, by_way)
        wholes, means = _exponentials(blended.sum(axis=2))
        gains = blended[0] @ means[0, :, None] + blended[1] @ (means[1] @ wholes[0])[:, None]
        return [
            (np.arange(len(segments)), ExponentialPropagator((wholes[1] @ wholes[0])[:, :-1], gains[:, :, :-1].real))
        ]

    def settled(self, inflow: np.ndarray, loss: np.ndarray, segments: Segments, totals: Totals) -> np.ndarray:
        matrix = np.diag(loss) - self._along(segments, np.array([0.5]), totals).sum(axis=0)[0]
        reached = np.linalg.matrix_power(np.eye(self._count) + (matrix != 0), self._count) @ (inflow != 0) > 0
        found, block = np.zeros(self._count, np.result_type(matrix, inflow)), matrix[np.ix_(reached, reached)]
        if reached.any():
            is_bounded = np.isfinite(block).all() and np.linalg.eigvals(block.real).real.min() > 0
            found[reached] = np.linalg.solve(block, inflow[reached]) if is_bounded else np.inf
        return found

    def next_round(self) -> None:
        """It keeps nothing."""

    forget = next_round


def missing_source(case: AgeCase, scope: Scope, sites: Sites, transfers: Transfers | None) -> Callable[..., np.ndarray]:
    """The source that makes the exact densities a solution: u_t + u_a + μ u − T u."""
    exact = LocalRate.of(lambda species, _: case.of_species(species).written("exact.u"), case, scope, sites)
    mortality = LocalRate.of(lambda species, _: case.rate_in(None, "mortality", species), case, scope, sites)
    given = LocalRate.of(lambda species, _: case.rate_in(None, "source", species), case, scope, sites)

    def source(ages: np.ndarray, times: np.ndarray, totals: Totals) -> np.ndarray:
        along = {"a": ages[:, None] + 1j * TANGENT, "t": times[:, None] + 1j * TANGENT * bool(case.time)}
        u = exact.joined([(one.index, scope.numbers(one.key, one.given, **along)) for one in exact], len(ages))
        missing = u.imag / TANGENT + mortality(ages, times, totals) * u.real - given(ages, times, totals)
        if transfers:
            missing = missing - np.einsum("wlij,lj->li", transfers.matrices(ages, times, totals), u.real)
        return np.where(ages[:, None] < case.age.max, missing, 0)

    return source
