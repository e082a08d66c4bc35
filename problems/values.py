"""The values of a formula or a Python function at given points, in NumPy."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from popfem.cases.formulas import Formula, Rate
from popfem.runtime.errors import InputError


def values_of(key: str, rate: Rate, given: Mapping[str, Any]) -> np.ndarray:
    """NaN or infinite where it is undefined. A function that returns a vector or tensor adds its axes.

    A function returns UFL, which UFL itself evaluates point by point: keep its points few.
    """
    if isinstance(rate, Formula):
        return rate(given)
    import basix.ufl
    import ufl

    from popfem.forms.formulas import FUNCTION_FAILED, to_ufl

    names = sorted(rate.names)
    symbols = ufl.SpatialCoordinate(ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(len(names) + 1,))))
    try:
        expression = to_ufl(rate, dict(zip(names, symbols, strict=False)), ufl.as_ufl)
    except Exception as error:
        raise InputError(f"{key}: {FUNCTION_FAILED.format(error)}") from error
    shape = np.broadcast_shapes(*(np.shape(value) for value in given.values()))
    points = np.stack([np.broadcast_to(value, shape) for value in (*map(given.get, names), 0.0)], axis=-1)  # type: ignore[arg-type]
    found = np.full(shape + expression.ufl_shape, np.nan)
    for index in np.ndindex(found.shape):
        try:
            found[index] = expression.evaluate(
                tuple(points[index[: len(shape)]].tolist()), {}, index[len(shape) :], ufl.utils.stacks.StackDict()
            )
        except (ArithmeticError, TypeError, ValueError):
            continue
    return found
