"""Diffusion as a tensor at points, in NumPy."""

from typing import Any

import numpy as np

from popfem.problems.values import values_of


def least_eigenvalue(tensors: np.ndarray) -> np.ndarray:
    """Of the symmetric part of each 1×1 or 2×2 tensor: diffusion in its slowest direction."""
    first, last = tensors[..., 0, 0], tensors[..., -1, -1]
    if tensors.shape[-1] == 1:
        return first
    least = (first + last - np.hypot(first - last, tensors[..., 0, 1] + tensors[..., 1, 0])) / 2
    return np.where(np.abs(least) < 1e-14 * np.abs(first + last), 0, least)


def diffusion_tensors(key: str, diffusion: Any, given: dict[str, Any], dimension: int) -> np.ndarray:
    """A scalar, tensor or function as a tensor at each of a row of points."""
    if isinstance(diffusion, tuple):
        return np.array([[values_of(key, entry, given) for entry in row] for row in diffusion]).transpose(2, 0, 1)
    values = values_of(key, diffusion, given)
    return values if values.ndim > 1 else values[:, None, None] * np.eye(dimension)
