"""A system of nonlinear equations F(u) = 0, as the solvers see it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from popfem.runtime.compiler import compile_form
from popfem.runtime.parallel import largest
from popfem.solvers.linear import assemble_matrix, assemble_vector, direct_solver


@dataclass(frozen=True)
class Forms:
    """The UFL of M du/dt = −F(u). ``frozen`` is the matrix of Picard's method."""

    residual: Any
    mass: Any
    frozen: Any
    linear: bool


class System:
    """F(u) = residual − load on the free unknowns of ``u``; the fixed ones keep their values.

    Arrays hold this rank's own unknowns. Every method is collective. Use it in a ``with`` block, which frees
    its PETSc objects on all ranks at once.
    """

    def __init__(self, u: fem.Function, forms: Forms, fixed: np.ndarray, values: np.ndarray, load: np.ndarray) -> None:
        """``fixed`` lists unknowns, ghosts included; ``values`` and ``load`` have an entry for each own unknown."""
        self.u, self.forms, self.load = u, forms, load
        self.size = u.function_space.dofmap.index_map.size_local
        self.free = ~np.isin(np.arange(self.size), fixed)
        self.conditions = [fem.dirichletbc(u, fixed.astype(np.int32))]
        self._values = values
        self._residual = compile_form(forms.residual)
        self._jacobian = compile_form(ufl.derivative(forms.residual, u))
        self.matrix = petsc.create_matrix(self._jacobian)
        self.ksp = direct_solver(self.matrix)
        self._holds_constant_jacobian = False

    def __enter__(self) -> "System":
        return self

    def __exit__(self, *_: object) -> None:
        self.forget_matrices()
        self.ksp.destroy()
        self.matrix.destroy()

    def forget_matrices(self) -> None:
        """Call this after changing a coefficient that the kept matrices depend on."""
        self._holds_constant_jacobian = False
        if mass := self.__dict__.pop("mass", None):
            mass.destroy()

    @property
    def state(self) -> np.ndarray:
        """A copy of the unknowns. Setting it leaves the fixed ones at their values."""
        return np.array(self.u.x.array[: self.size])

    @state.setter
    def state(self, unknowns: np.ndarray | float) -> None:
        self.assign(np.where(self.free, unknowns, self._values))

    def assign(self, unknowns: np.ndarray | float) -> None:
        """Set every unknown, the fixed ones too."""
        self.u.x.array[: self.size] = unknowns
        self.u.x.scatter_forward()

    def imbalance(self) -> np.ndarray:
        """F(u) in every row. In a fixed row it is the inflow that holds the unknown at its value."""
        return np.asarray(assemble_vector(self._residual) - self.load)

    def residual(self) -> np.ndarray:
        """F(u), and zero in the fixed rows."""
        return np.where(self.free, self.imbalance(), 0)

    def linearise(self, frozen: bool = False, inertia: float = 0.0) -> None:
        """Put dF/du, or Picard's matrix, plus ``inertia`` times the mass matrix, into ``matrix``."""
        constant = self.forms.linear and not frozen and not inertia
        if not (constant and self._holds_constant_jacobian):
            assemble_matrix(self._frozen if frozen else self._jacobian, self.conditions, into=self.matrix)
            if inertia:
                self.matrix.axpy(inertia, self.mass, self.matrix.Structure.SUBSET_NONZERO_PATTERN)
        self._holds_constant_jacobian = constant

    @cached_property
    def _frozen(self) -> fem.Form:
        return compile_form(self.forms.frozen)

    @cached_property
    def mass(self) -> Any:
        """The mass matrix, with zero rows and columns for the fixed unknowns."""
        return assemble_matrix(compile_form(self.forms.mass), self.conditions, diagonal=0.0)

    def apply(self, operation: Any, array: np.ndarray) -> np.ndarray:
        """The outcome of a PETSc operation such as ``matrix.mult`` or ``ksp.solve`` on an array."""
        given, outcome = self.matrix.createVecs()
        given.array[:] = array
        operation(given, outcome)
        array = outcome.array_r.copy()
        given.destroy()
        outcome.destroy()
        return array


def peak(array: np.ndarray) -> float:
    """The largest magnitude on any rank."""
    return max(largest(np.abs(array)), 0.0)
