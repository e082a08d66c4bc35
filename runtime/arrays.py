"""Reshaping that holds for the empty arrays of a rank without cells, whose free axis NumPy cannot infer."""

import math

import numpy as np


def keeping_last(values: np.ndarray) -> np.ndarray:
    """A matrix whose rows join all the axes but the last."""
    return values.reshape(math.prod(values.shape[:-1]), values.shape[-1])
