"""The part of a residual that is linear in the unknowns, assembled once and then only multiplied."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from popfem.runtime.compiler import compile_form
from popfem.solvers.linear import assemble_matrix, assemble_vector


def unless_empty(form: Any) -> fem.Form | None:
    """A compiled form; None if there is none, or if it is a derivative that vanishes."""
    if form is None or (expanded := ufl.algorithms.expand_derivatives(form)).empty():
        return None
    return compile_form(expanded)


class Affine:
    """A u + c, for a form that is affine in ``function``. Every method is collective."""

    def __init__(self, form: Any, function: fem.Function) -> None:
        self._function = function
        self._bilinear = unless_empty(ufl.derivative(form, function))
        self._linear = unless_empty(
            ufl.replace(ufl.algorithms.expand_derivatives(form), {function: ufl.zero(*function.ufl_shape)})
        )

    @cached_property
    def matrix(self) -> Any:
        """A, with every row and column."""
        return assemble_matrix(self._bilinear)

    @cached_property
    def constant(self) -> np.ndarray | float:
        """c."""
        return assemble_vector(self._linear) if self._linear else 0.0

    def times(self, function: fem.Function) -> np.ndarray | float:
        """A times this rank's unknowns of a function."""
        if self._bilinear is None:
            return 0.0
        product = self.matrix.createVecLeft()
        self.matrix.mult(function.x.petsc_vec, product)
        array = np.array(product.array_r)
        product.destroy()
        return array

    def value(self) -> np.ndarray | float:
        """A u + c."""
        return self.times(self._function) + self.constant

    def forget(self) -> None:
        """Call this when a coefficient has changed, and at the end."""
        self.__dict__.pop("constant", None)
        if matrix := self.__dict__.pop("matrix", None):
            matrix.destroy()
