"""From one start to a local optimum, by SciPy's L-BFGS-B in L2, with the budgets in an augmented Lagrangian.

The method of multipliers is as in Nocedal and Wright, Numerical Optimization, chapter 17. Each round of it ends with a
step of projected gradient, so that a plan within the budgets is always at hand.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from popfem.analyses.planning.space import Space
from popfem.runtime.errors import PopfemError

_FIRST_STEP = 2.0  # of the range: how far a plot of typical slope would move at first
_STIFFNESS = 3.0  # times the price of a budget: its rise when that is overspent by its whole amount
_ROUND = 12  # evaluations, after which the prices are renewed
_FREE = 100_000  # shares that a round may move, unless more are clear of their bounds
_BAND = 0.4  # of the area that a plan acts on, or leaves: that of its soft borders
_SOFTER = 0.3  # times the tolerance, while they are soft
_ENOUGH = 0.05  # of the tolerance: a gain that is not worth going on for
_STALLED = 1e-3  # the same, for the gain of a whole round


@dataclass(frozen=True)
class Trial:
    """Some shares, with the figure that is to be raised and its derivatives by them."""

    shares: np.ndarray
    value: float
    slopes: np.ndarray


class _RoundOver(Exception):
    pass


class Ascent:
    """``best`` is the best trial within the budgets so far. It ``has_converged`` once no more is to be gained."""

    def __init__(self, space: Space, evaluate: Callable[[np.ndarray], Trial], start: Trial) -> None:
        self._space, self._evaluate, self.best = space, evaluate, start
        self.evaluations, self.has_converged = 0, False

    def _tried(self, shares: np.ndarray) -> Trial:
        self.evaluations += 1
        trial = self._evaluate(shares)
        if trial.value > self.best.value and all(one.excess(shares) <= 1e-9 for one in self._space.budgets.values()):
            self.best = trial
        return trial

    @property
    def promise(self) -> float:
        """What the slopes say could still be gained. It bounds the gain if the figure is concave."""
        return float(self.best.slopes @ (self._space.best(self.best.slopes) - self.best.shares))

    def run(self, tolerance: Callable[[float], float], most: int, on_round: Callable[[], None]) -> None:
        """For at most about so many evaluations. ``tolerance`` gives the absolute one for a value."""
        stalls, length = 0, _ROUND
        while stalls < 2 and self.promise > _ENOUGH * tolerance(self.best.value):
            if self.evaluations >= most:
                return
            before = self.best.value
            self._round(min(length, most - self.evaluations), _STALLED * tolerance(before), 4.0**stalls)
            stalls = stalls + 1 if self.best.value - before <= _STALLED * tolerance(before) else 0
            length += _ROUND // 2
            on_round()
        self.has_converged = True

    def unpin(self, tolerance: Callable[[float], float], most: int) -> None:
        """Try again from a plan with soft borders, if the best has sharp ones.

        A sharp border can stick between two plots although it would gain by moving on. A reward for each share s of
        ε s (1 − s) spreads it over several, where it slides.
        """
        space, best = self._space, self.best
        plots, leads = space.is_plot * space.weights, np.abs(self._net(best)) / space.weights
        band = _BAND * min(plots @ best.shares, plots @ (1 - best.shares))
        if plots @ (best.shares * (1 - best.shares)) > band / 8 or self.evaluations >= most:
            return
        order = np.argsort(leads)
        reward = plots * leads[order][np.searchsorted(np.cumsum(plots[order]), band)]

        def softened(trial: Trial) -> Trial:
            shares = trial.shares
            return Trial(
                shares, trial.value + reward @ (shares * (1 - shares)), trial.slopes + reward * (1 - 2 * shares)
            )

        soft = Ascent(space, lambda shares: softened(self._tried(shares)), softened(best))
        soft.run(lambda value: _SOFTER * tolerance(value), (most - self.evaluations) // 2, lambda: None)
        sharp = Ascent(
            space,
            self._tried,
            self._tried(space.best(soft.best.slopes + reward * (2 * soft.best.shares - 1), soft.best.shares)),
        )
        sharp.run(tolerance, most - self.evaluations, lambda: None)

    def _net(self, trial: Trial) -> np.ndarray:
        """The slopes less the price of what each plot costs."""
        net = trial.slopes.copy()
        for one in self._space.budgets.values():
            net[one.part] -= one.best(trial.slopes)[1] * one.costs
        return net

    def _round(self, length: int, negligible: float, caution: float) -> None:
        space, start, budgets = self._space, self.best, list(self._space.budgets.values())
        net, prices = self._net(start), [one.best(start.slopes)[1] * one.amount for one in budgets]
        moved = np.abs(space.best(start.slopes) - start.shares)
        scale = caution * (np.abs(net) @ moved) / (space.weights @ moved) / _FIRST_STEP
        stiffness = [_STIFFNESS * max(price, self.promise) for price in prices]
        held = np.select([start.shares <= 0, start.shares >= 1], [-net, net], 0) / space.weights  # how firmly
        free = held <= max(np.partition(held, min(_FREE, len(held) - 1))[min(_FREE, len(held) - 1)], 0)
        roots = np.sqrt(space.weights[free])
        count, least, reached = self.evaluations, np.inf, start

        def penalised(point: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal least, reached
            shares = start.shares.copy()
            shares[free] = (point / roots).clip(0, 1)
            if least < np.inf and self.evaluations - count >= length:
                raise _RoundOver
            trial = self._tried(shares) if least < np.inf else start
            value, slopes = start.value - trial.value, -trial.slopes
            for one, price, stiff in zip(budgets, prices, stiffness, strict=True):
                charged = max(price + stiff * one.excess(shares), 0)
                value += (charged**2 - price**2) / (2 * stiff)
                slopes[one.part] += charged * one.costs / one.amount
            least, reached = (value, trial) if value < least else (least, reached)
            return value / scale, slopes[free] / roots / scale

        options = {"ftol": 0.1 * negligible / scale, "gtol": 0, "maxls": 5, "maxcor": 30 if len(roots) < _FREE else 5}
        with suppress(_RoundOver, PopfemError):  # a plan for which the model has no solution ends the round
            bounds = optimize.Bounds(0 * roots, roots)
            optimize.minimize(
                penalised, start.shares[free] * roots, jac=True, method="L-BFGS-B", bounds=bounds, options=options
            )
        if reached is not self.best:
            with suppress(PopfemError):
                self._tried(space.nearest(reached.shares + 0.1 * reached.slopes / space.weights / scale))
