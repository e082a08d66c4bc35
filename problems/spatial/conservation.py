"""Sums of species that nothing changes, as when an infection only moves individuals from one class to another.

Each such sum makes the steady states a family, and the Jacobian J singular. The residual gains a term that vanishes
when the sums are those of [initial], and Newton's method uses J + shift·M, which then restores them in one step.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import null_space

from popfem.problems.spatial.problem import Problem
from popfem.runtime.compiler import compile_form
from popfem.runtime.parallel import total
from popfem.solvers.linear import assemble_vector
from popfem.solvers.system import System

_EXACT = 1e-10  # the share of its flows that rounding may leave in a sum that is conserved
_SLOW = 1e-7  # the shift over the pace of the reactions: too slight to slow Newton's method, and far above rounding


class Conservation:
    """``laws`` has a row of weights on the species for each conserved sum, and often none. Methods are collective."""

    def __init__(self, problem: Problem, system: System, go: Callable[[np.ndarray], None]) -> None:
        """``go`` puts the system at a pair (u, q)."""
        self._system, count = system, len(problem.parts)
        self.laws, self.shift = np.zeros((0, count)), 0.0
        starts = {part.name: part.initial.ufl for part in problem.species if part.initial}
        if not starts:
            return
        self._start = compile_form(problem.equation.mass(starts))
        levels = np.abs(self._sums(assemble_vector(self._start))) / self._sums(system.apply_mass(np.ones(system.size)))
        if not 0 < levels.max() < np.inf:
            return
        levels, gains, flows, numbers = np.where(levels > 0, levels, levels.max()), [], [], []
        for *factors, q in np.random.default_rng(0).uniform(0.2, 0.8, (2 * count + 2, count + 1)):
            go(np.append((levels * factors)[system.component], q))
            gains.append(self._sums(residual := system.residual()))
            flows.append(self._sums(np.abs(residual)))
            numbers.append(self._sums(system.masses()))
        sizes = np.max(flows, axis=0)
        if np.isfinite(sizes).all() and sizes.all():
            self.laws = null_space(gains / sizes, _EXACT).T
            self.laws = np.where(np.abs(self.laws) > _EXACT**0.5, self.laws, 0) / sizes
            pace = (sizes / np.max(numbers, axis=0))[self.laws.any(axis=0)]
            self.shift = _SLOW * float(pace.max(initial=0))

    def _sums(self, array: np.ndarray) -> np.ndarray:
        return total(np.bincount(self._system.component, array, self.laws.shape[1]))

    def term(self) -> np.ndarray | float:
        """The addition to the residual: a loss per head, in proportion to the excess of each sum."""
        if not self.shift:
            return 0.0
        numbers = self._sums(masses := self._system.masses())
        if not np.isfinite(numbers).all():
            return np.nan
        excess = self.laws @ (numbers - self._sums(assemble_vector(self._start)))
        shares = np.linalg.lstsq((self.laws * numbers) @ self.laws.T, excess)[0] @ self.laws
        return np.asarray(self.shift * shares[self._system.component] * masses * self._system.free)

    def neutral(self, held: np.ndarray) -> int:
        """How many eigenvalues are zero among the species that are not held."""
        return int(np.linalg.matrix_rank(self.laws[:, ~held])) if self.shift else 0
