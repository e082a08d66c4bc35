"""What following a branch needs of a model, at one resolution."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from popfem.analyses.interfaces.parameter import ContinuationParameter
from popfem.analyses.resolution import Resolution

#: Eigenvalues that are watched. A state with more unstable ones than this is not examined further.
WATCHED = 6


@dataclass(frozen=True)
class Invasion:
    """Absent components that feed one another, as flags. They grow when sparse if ``rate`` > 0, shaped as ``mode``."""

    group: np.ndarray
    rate: float
    mode: np.ndarray | None


class Family(ExitStack):
    """The steady equations G(u, q) = 0 of ``solvers.continuation``. Use it in a ``with`` block. It is collective."""

    component: np.ndarray
    count: int
    #: Whether its real eigenvalues are exactly those of G, so that one which crosses zero marks a branch point.
    shows_patterns = False
    #: Whether its eigenvalues cost far more than a state, so that they are not found at every step.
    is_dear = False
    #: Of finding one state with its stability, in the units of ``accuracy.work``.
    work: float
    #: The summary's keys on its resolution.
    figures: dict[str, Any]

    def __init__(self, parameter: ContinuationParameter, resolution: Resolution) -> None:
        super().__init__()
        self.parameter, self.resolution = parameter, resolution
        self.warnings: list[str] = []

    def summed(self, values: np.ndarray) -> np.ndarray:
        """The sum over the ranks that share the unknowns."""
        raise NotImplementedError

    def residual(self, uq: np.ndarray) -> np.ndarray:
        """G; not finite where it is undefined."""
        raise NotImplementedError

    def inverse(self, uq: np.ndarray, held: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Multiplication by the inverse of ∂G/∂u among the components that are not held."""
        raise NotImplementedError

    def steady(self, q: float) -> np.ndarray:
        """The pair (u, q) of the state that a run finds at this q. Raises SolverError if it finds none."""
        raise NotImplementedError

    def exponents(self, uq: np.ndarray, held: np.ndarray) -> list[complex] | None:
        """The rightmost eigenvalues among the components that are not held, in order; None if they cannot be found.

        Of a complex pair, only the one with a positive imaginary part is listed.
        """
        raise NotImplementedError

    def invasions(self, uq: np.ndarray, held: np.ndarray) -> list[Invasion]:
        """One for each group of the held components. A rate that cannot be found is NaN."""
        raise NotImplementedError

    def totals(self, uq: np.ndarray) -> np.ndarray:
        """The number of individuals of each species."""
        raise NotImplementedError

    def is_negative(self, uq: np.ndarray) -> bool:
        """Whether a density is below zero by more than the elements explain."""
        raise NotImplementedError

    def adapt(self, uq: np.ndarray) -> bool:
        """Suit the discrete equations to a state, and say whether that changed them."""
        return False

    def carried(self, other: Self, array: np.ndarray) -> np.ndarray:
        """A pair (u, q) or a tangent of the same family at another resolution, in these unknowns."""
        raise NotImplementedError

    def finer(self) -> Resolution:
        """The resolution with every cell halved."""
        return self.resolution.halved(1)
