"""What a step needs in order to count the individuals that come and go."""

from typing import Protocol

import numpy as np


class Accounts(Protocol):
    """Measures the flows of a system. Every method is collective."""

    #: Whether the mean flows of several states follow from the means of their unknowns, F and reactions.
    averages: bool

    def flows(self, full_residual: np.ndarray, reactions: np.ndarray | None = None) -> np.ndarray:
        """The rate of each flow at the current state, given F in every row.

        With ``reactions``, the part of F that is not affine, all three are such means.
        """

    def held(self, masses: np.ndarray) -> np.ndarray:
        """The part of each flow that is stored in fixed rows, given M u in every row."""
