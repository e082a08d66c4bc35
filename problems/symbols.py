"""A case's formulas in UFL on one mesh, with every number in a constant."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from popfem.cases.formulas import PythonRate, Rate
from popfem.forms.formulas import FUNCTION_FAILED, Expr, to_ufl
from popfem.runtime.errors import InputError

_POOL = 256


class Symbols:
    """Translates rates. A changed number changes a constant, and so the compiled forms serve again."""

    def __init__(self, mesh: Any, parameters: Mapping[str, float], variables: Mapping[str, Expr]) -> None:
        self._mesh = mesh
        self._pools: list[fem.Constant] = []
        self._used = 0
        self._slots: dict[str, int] = {}
        self.values = dict(variables)
        for name, value in parameters.items():
            self._slots[name] = self._used
            self.values[name] = ufl.variable(self.number(value))  # so that forms can be differentiated by it

    def set(self, name: str, value: float) -> None:
        """Change a parameter in every form that uses it."""
        pool, index = divmod(self._slots[name], _POOL)
        self._pools[pool].value[index] = value

    def number(self, value: float) -> Expr:
        """A constant with this value."""
        # UFL orders separate constants by their serial numbers, which would change a form's signature from
        # one run to the next in the same process. Entries of one vector have a fixed order.
        pool, index = divmod(self._used, _POOL)
        if pool == len(self._pools):
            self._pools.append(fem.Constant(self._mesh, np.zeros(_POOL)))
        self._pools[pool].value[index] = value
        self._used += 1
        return self._pools[pool][index]

    def translate(self, key: str, rate: Rate, shapes: tuple[tuple[int, ...], ...] = ((),)) -> Expr:
        """The rate at ``key`` of the case, which must come out in one of these shapes."""
        try:
            expression = to_ufl(rate, self.values, self.number)
        except Exception as error:
            if not isinstance(rate, PythonRate):
                raise
            raise InputError(f"{key}: {FUNCTION_FAILED.format(error)}") from error
        if expression.ufl_shape not in shapes:
            raise InputError(f"{key}: the function must return the shape {shapes[-1]}, not {expression.ufl_shape}.")
        return expression
