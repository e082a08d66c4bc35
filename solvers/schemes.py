"""Runge-Kutta schemes as Butcher tableaux, and the one loop over their stages.

All are diagonally implicit and stiffly accurate (ESDIRK). The additive ones (IMEX) are those of Kennedy and Carpenter,
Applied Numerical Mathematics 44 (2003).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Scheme:
    """``rows`` is Butcher's matrix. ``embedded`` holds weights of one order less, for estimating the error.

    ``explicit`` is the matrix of an explicit scheme with the same times and weights, with which it keeps its order.
    """

    name: str
    order: int
    rows: np.ndarray
    embedded: np.ndarray | None = None
    explicit: np.ndarray | None = None

    @cached_property
    def times(self) -> np.ndarray:
        """The fraction of the step at which each stage stands."""
        return np.asarray(self.rows.sum(axis=1).round(15))


class Stages:
    """One step of M dy/dt = −F(y) − R(y), where F is implicit, and R is explicit if the step is ``additive``.

    Iterating gives each stage's number, its fraction of the step, and the right-hand side of its equation

        M y + diagonal·Δt F(y) = M y₀ − Σ a Δt F − Σ â Δt R.

    The caller solves that, and stores Δt F and Δt R under the stage's number in ``implicit`` and ``explicit``.
    ``start`` is M y₀, of any shape. It and the slopes may all be divided by Δt.
    """

    def __init__(self, scheme: Scheme, start: np.ndarray, additive: bool = False) -> None:
        self._scheme, self._start, self._split = scheme, start, scheme.explicit if additive else None
        self.implicit, self.explicit = np.zeros((2, len(scheme.rows), *start.shape), start.dtype)

    def __iter__(self) -> Iterator[tuple[int, float, np.ndarray]]:
        for index, fraction in enumerate(self._scheme.times):
            right = self._start - combined(self._scheme.rows[index, :index], self.implicit) if index else self._start
            if index and self._split is not None:
                right -= combined(self._split[index, :index], self.explicit)
            yield index, fraction, right

    def remainder(self) -> np.ndarray:
        """What the last stage of an additive step still lacks of Σ b Δt R."""
        assert self._split is not None
        return combined(self._scheme.rows[-1] - self._split[-1], self.explicit)

    def error(self) -> np.ndarray:
        """M times the difference from the embedded scheme."""
        slopes = self.implicit if self._split is None else self.implicit + self.explicit
        return combined(self._scheme.rows[-1] - self._scheme.embedded, slopes)


def combined(weights: np.ndarray, arrays: np.ndarray) -> np.ndarray:
    """The weighted sum of the first arrays along the first axis."""
    return np.asarray(weights @ arrays[: len(weights)].reshape(len(weights), -1)).reshape(arrays.shape[1:])


def theta_method(theta: float) -> Scheme:
    """M (u₁ − u₀)/Δt = −θ F(u₁) − (1 − θ) F(u₀)."""
    return Scheme(f"the θ-method (θ = {theta:.4g})", 2 if theta == 0.5 else 1, np.array([[0, 0], [1 - theta, theta]]))


#: The diagonal that makes a scheme of second order with two implicit stages L-stable.
GAMMA = 1 - math.sqrt(0.5)
#: The trapezoid rule, then BDF2. Second order like θ = 1/2, but L-stable, so it does not ring.
TR_BDF2 = Scheme("TR-BDF2", 2, np.array([[0, 0, 0], [GAMMA, GAMMA, 0], [(1 - GAMMA) / 2, (1 - GAMMA) / 2, GAMMA]]))

#: Kennedy and Carpenter's ARK4(3)6L[2]SA. Its implicit half is L-stable, and all its stages share one matrix.
ESDIRK4 = Scheme(
    "ESDIRK4",
    4,
    np.array(
        [
            [0, 0, 0, 0, 0, 0],
            [1 / 4, 1 / 4, 0, 0, 0, 0],
            [8611 / 62500, -1743 / 31250, 1 / 4, 0, 0, 0],
            [5012029 / 34652500, -654441 / 2922500, 174375 / 388108, 1 / 4, 0, 0],
            [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912, 1 / 4, 0],
            [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, 1 / 4],
        ]
    ),
    np.array(
        [
            4586570599 / 29645900160,
            0,
            178811875 / 945068544,
            814220225 / 1159782912,
            -3700637 / 11593932,
            61727 / 225920,
        ]
    ),
    np.array(
        [
            [*row, *[0] * (6 - len(row))]
            for row in (
                [],
                [1 / 2],
                [13861 / 62500, 6889 / 62500],
                [-116923316275 / 2393684061468, -2731218467317 / 15368042101831, 9408046702089 / 11113171139209],
                [
                    -451086348788 / 2902428689909,
                    -2682348792572 / 7519795681897,
                    12662868775082 / 11960479115383,
                    3355817975965 / 11060851509271,
                ],
                [
                    647845179188 / 3216320057751,
                    73281519250 / 8382639484533,
                    552539513391 / 3454668386233,
                    3354512671639 / 8306763924573,
                    4040 / 17871,
                ],
            )
        ]
    ),
)

_DIAGONAL = 1767732205903 / 4055673282236
#: Kennedy and Carpenter's ARK3(2)4L[2]SA. Its implicit half is L-stable, and has stages of order 2.
ARK3 = Scheme(
    "ARK3",
    3,
    np.array(
        [
            [0, 0, 0, 0],
            [_DIAGONAL, _DIAGONAL, 0, 0],
            [2746238789719 / 10658868560708, -640167445237 / 6845629431997, _DIAGONAL, 0],
            [1471266399579 / 7840856788654, -4482444167858 / 7529755066697, 11266239266428 / 11593286722821, _DIAGONAL],
        ]
    ),
    explicit=np.array(
        [
            [0, 0, 0, 0],
            [2 * _DIAGONAL, 0, 0, 0],
            [5535828885825 / 10492691773637, 788022342437 / 10882634858940, 0, 0],
            [6485989280629 / 16251701735622, -4246266847089 / 9704473918619, 10755448449292 / 10357097424841, 0],
        ]
    ),
)
