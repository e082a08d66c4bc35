"""Reference answers by finite volumes, for dispersal that varies along one line or one radius."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import integrate, interpolate, linalg

from study.problem import Answer, extrapolated

type Profile = Callable[[np.ndarray], np.ndarray | float]


@dataclass(frozen=True)
class Line:
    """u_t = div(D grad u) − (V u)_x + reaction(u, x, t) for 0 < x < length, with ends that are closed or lethal.

    `section` is the width of the habitat at x: 2πx makes it a disc. The cells are equal, and every jump of a rate must
    fall on a face between two of them.
    """

    length: float
    diffusion: Profile
    reaction: Callable[[np.ndarray, np.ndarray, float], np.ndarray]
    drift: float = 0
    lethal: tuple[bool, bool] = (False, False)
    section: Profile = lambda x: 1.0

    def answer(
        self, cells: int, initial: Profile, times: Sequence[float], probes: Sequence[float], *, rated: bool = True
    ) -> Answer:
        """The figures at the last of `times`, which run from the start through each jump of the reaction in time.

        A steady state is the end of a long run. With `rated`, the answer includes the growth rate.
        """
        return extrapolated(lambda n: self._solve(n, initial, times, probes, rated), cells)

    def _movement(self, cells: int) -> tuple[np.ndarray, ...]:
        """The centres and sizes of the cells, and the three diagonals of the matrix of movement."""
        h = self.length / cells
        faces = np.linspace(0, self.length, cells + 1)
        x = faces[1:] - h / 2
        sizes, widths = self.section(x) * np.full(cells, h), self.section(faces) * np.ones(cells + 1)
        diffusion = self.diffusion(x) * np.ones(cells)
        exchange = 2 / (1 / diffusion[1:] + 1 / diffusion[:-1]) / h
        forth, back = widths[1:-1] * (exchange + self.drift / 2), widths[1:-1] * (exchange - self.drift / 2)
        leaving = np.append(forth, 0) + np.append(0, back)
        leaving[[0, -1]] += np.array(self.lethal) * 2 * widths[[0, -1]] * diffusion[[0, -1]] / h
        return x, sizes, forth / sizes[1:], -leaving / sizes, back / sizes[:-1]

    def _solve(
        self, cells: int, initial: Profile, times: Sequence[float], probes: Sequence[float], rated: bool
    ) -> Answer:
        """The figures on one grid."""
        x, sizes, below, diagonal, above = self._movement(cells)

        def change(u: np.ndarray, t: float, start: float, end: float) -> np.ndarray:
            margin = 1e-12 * (end - start)  # keeps the reaction on this side of a jump
            rate = diagonal * u + self.reaction(u, x, min(max(t, start + margin), end - margin))
            rate[1:] += below * u[:-1]
            rate[:-1] += above * u[1:]
            return rate

        u = initial(x) * np.ones(cells)
        floor = 1e-22 * u.max()  # far below any tail that can grow to matter
        for span in pairwise(times):
            u = integrate.odeint(change, u, span, span, ml=1, mu=1, rtol=1e-10, atol=floor, mxstep=10**6)[-1]
        growth_rate = None
        if rated:
            sparse = self.reaction(np.full(cells, 1e-30), x, times[0]) / 1e-30
            growth_rate = linalg.eigvalsh_tridiagonal(
                diagonal + sparse, np.sqrt(below * above), select="i", select_range=(cells - 1, cells - 1)
            )[0]
        return Answer(sizes @ u, interpolate.make_interp_spline(x, u, k=5)(probes), growth_rate, error=1e-7)
