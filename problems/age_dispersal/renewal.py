"""The net reproduction number and the growth rate of a whole landscape.

The next-generation operator K(r) takes a field of births to the births of their offspring, each discounted by
exp(−r a). R₀ is the spectral radius of K(0), and the growth rate is the r at which that of K(r) is 1.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize

from popfem.problems.age_dispersal.cohorts import Cohorts
from popfem.problems.age_dispersal.movement import carry
from popfem.problems.dispersal.stability import tilt_of_modes
from popfem.runtime.parallel import largest, smallest, total
from popfem.runtime.progress import report
from popfem.solvers.eigenvalues import dominant_subspace


class _Life:
    """A sparse cohort's whole life, with the rates at the start, on an age mesh of its own."""

    def __init__(self, cohorts: Cohorts, cells: int, scale: np.ndarray) -> None:
        """Fields of births are given in units of ``scale``, which changes no eigenvalue."""
        self._cohorts, self._scale, case = cohorts, scale[:, None], cohorts.case
        self._width, self._cells = case.age.max / cells, cells
        steps = [((cell + 0.5) * self._width, case.start, self._width) for cell in range(cells + case.age.open - 1)]
        tail = [(case.age.max, case.start, self._width)] * case.age.open
        newborn = (0, case.start, self._width / 2)
        self._passages = cohorts.movement.passages([newborn, *steps, *tail], inflow=False, frozen=True)

    def offspring(self, newborn: np.ndarray, rate: float = 0.0) -> Iterator[tuple[float, np.ndarray]]:
        """At each age, the births from columns of newborn. An open class is followed until it no longer counts."""
        cohorts, alive, cell, so_far = self._cohorts, newborn * self._scale, 0, 0.0
        while cell < self._cells * (50 if cohorts.case.age.open else 1):
            alive = carry([self._passages[min(cell, len(self._passages) - 1)]] * alive.shape[1], alive)
            places = np.full(alive.shape[1], min(cell, self._cells))
            born = cohorts.births.of_cells(alive, places, self._width, cohorts.case.start, apart=True) / self._scale
            yield (age := (cell + 0.5) * self._width), born
            counted = float(total(np.abs(born[:, 0]).sum())) * np.exp(-min(rate, 0) * age)
            cell, so_far = cell + 1, so_far + counted
            if cell > self._cells and counted <= 1e-10 * so_far:
                return

    def krylov(self, basis: np.ndarray, start: np.ndarray, rate: float) -> tuple[np.ndarray, float]:
        """The basis, extended so that it holds the leading mode of K(r); and that mode's relative residual."""
        sweeps = itertools.count(1)

        def next_generation(newborn: np.ndarray) -> np.ndarray:
            report(f"Finding the growth rate, sweep {next(sweeps)}")
            return np.asarray(
                sum(np.exp(-rate * age) * born[:, 0] for age, born in self.offspring(newborn[:, None], rate))
            )

        vectors, residual = dominant_subspace(next_generation, start)
        joined = np.column_stack([basis, *vectors])
        strengths, directions = np.linalg.eigh(total(joined.T @ joined))
        kept = strengths > 1e-9
        return (joined @ directions[:, kept] / np.sqrt(strengths[kept]))[:, ::-1], residual

    def figures(self, basis: np.ndarray, rate: float) -> tuple[float, float | None, np.ndarray]:
        """R₀, r and its mode, from the operators projected on a basis."""
        ages, projected = map(
            np.array, zip(*((age, total(basis.T @ born)) for age, born in self.offspring(basis, rate)), strict=True)
        )

        def leading(rate: float) -> tuple[float, np.ndarray]:
            fertile = np.abs(projected).max(axis=(1, 2)) > 0
            scale = (-rate * ages[fertile]).max()
            values, vectors = np.linalg.eig(np.tensordot(np.exp(-rate * ages[fertile] - scale), projected[fertile], 1))
            return float(np.log(max(values.real.max(), 1e-300)) + scale), vectors[:, values.real.argmax()].real

        if not projected.any() or (logarithm := leading(0)[0]) < -600:
            return 0.0, None, basis[:, 0]
        far = logarithm / ages[0] * 1.01 + np.sign(logarithm) * 1e-9
        rate = (
            optimize.brentq(lambda rate: leading(rate)[0], *sorted((0, far)), xtol=1e-13 / ages[-1])
            if logarithm
            else 0.0
        )
        return float(np.exp(logarithm)), rate, basis @ leading(rate)[1]


def _scale_along_drift(cohorts: Cohorts) -> np.ndarray:
    """exp(V·x/2D), with the sums of V and D over a life. Unscaled, a long river would pass for an endless one."""
    problem, case = cohorts.problem, cohorts.case
    if problem.rates.drift is None:
        return np.ones(problem.basis.size)
    diffusion, drift = np.zeros(1), np.zeros(1)
    for cell in range(0, cohorts.cells, 1 + cohorts.cells // 100):
        cohorts.movement.set_clock((cell + 0.5) * cohorts.width, case.start)
        survey = problem.survey()
        diffusion, drift = diffusion + survey.diffusion, drift + survey.drift
    tilt = tilt_of_modes(problem, replace(survey, diffusion=diffusion, drift=drift))
    if tilt is None:
        return np.ones(problem.basis.size)
    return np.asarray(np.exp(np.clip(tilt - (largest(tilt) + smallest(tilt)) / 2, -600, 600)))


def reproduction(cohorts: Cohorts) -> tuple[dict[str, Any], float, np.ndarray | None]:
    """The summary's keys, the relative residual of the eigenvalues, and this rank's field of births in the mode.

    The age mesh and one twice as fine are extrapolated to fourth order. Collective.
    """
    cohorts.set_total(0.0)
    scale = _scale_along_drift(cohorts)
    life, size = _Life(cohorts, cohorts.cells, scale), cohorts.problem.basis.size
    basis, first_residual = life.krylov(np.zeros((size, 0)), np.ones(size), 0.0)
    number, rate, mode = life.figures(basis, 0.0)
    if rate is None:
        return {"net_reproduction": 0.0, "growth_rate": None, "persists": False}, 0.0, None
    basis, residual = life.krylov(basis, mode, rate)
    number, rate, mode = life.figures(basis, rate)
    finer_number, finer_rate, _ = _Life(cohorts, 2 * cohorts.cells, scale).figures(basis, rate or 0.0)
    rate = (4 * (finer_rate or 0.0) - (rate or 0.0)) / 3
    figures = {"net_reproduction": (4 * finer_number - number) / 3, "growth_rate": rate, "persists": rate > 0}
    return figures, max(first_residual, residual), mode
