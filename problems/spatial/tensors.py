"""Diffusion as a tensor at points, in NumPy."""

from typing import Any

import numpy as np

from popfem.problems.scope import Scope


def least_eigenvalue(tensors: np.ndarray) -> np.ndarray:
    """Of the symmetric part of each 1×1 or 2×2 tensor: diffusion in its slowest direction."""
    first, last = tensors[..., 0, 0], tensors[..., -1, -1]
    if tensors.shape[-1] == 1:
        return first
    least = (first + last - np.hypot(first - last, tensors[..., 0, 1] + tensors[..., 1, 0])) / 2
    return np.where(np.abs(least) < 1e-14 * np.abs(first + last), 0, least)


def diffusion_tensors(scope: Scope, key: str, diffusion: Any, points: np.ndarray, **given: Any) -> np.ndarray:
    """A scalar, tensor or function as a tensor at each of a row of points: (points, dimension, dimension)."""
    if isinstance(diffusion, tuple):
        entries = [[scope.numbers(key, entry, points, **given) for entry in row] for row in diffusion]
        return np.array(entries).transpose(2, 0, 1)
    values = scope.numbers(key, diffusion, points, **given)
    return values if values.ndim > 1 else values[:, None, None] * np.eye(points.shape[-1])
