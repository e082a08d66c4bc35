"""When to stop iterating the crowding of a step, where each sweep over the cohorts is dear."""

from dataclasses import dataclass

import numpy as np

_BUDGET = 0.1  # of the case's tolerance: what the iterations of all the steps together may leave in the population
_TRUSTED = 8  # steps for which a contraction stands before it is measured again
_BIRTHS = 0.2  # the share of an error in the births that a step passes to the population, as if a life took five


@dataclass
class SweepRule:
    """An error in the totals that a sweep is given reaches the population only through one step's births and deaths.

    So what a sweep leaves is its residual times the contraction, which is the ratio of two residuals in a row. The
    first guess of a step is of third order, and where crowding acts slowly one sweep is enough. The rates must not
    change in time, or one step's contraction would say nothing of the next.
    """

    tolerance: float
    steps: int
    contraction: float = 1.0
    age: int = 0  # of the contraction, in steps
    error: float = 0.0  # the relative error that the steps so far have left

    def __call__(self, residuals: list[np.ndarray]) -> bool:
        """Whether these sweeps of one step are enough. Each has the relative residual of each total and the births."""
        totals, births = residuals[-1][:-1].max(), residuals[-1][-1]
        if len(residuals) == 1:
            self.age += 1
            if self.age > _TRUSTED:
                return False
        elif len(residuals) == 2:  # later ones are accelerated
            self.contraction, self.age = min(float(totals / max(residuals[0].max(), 1e-300)), 1.0), 0
        left = self.contraction * totals + _BIRTHS * births
        if max(totals, births) > self.tolerance or left > _BUDGET * self.tolerance / self.steps:
            return False
        self.error += float(left)
        return True
