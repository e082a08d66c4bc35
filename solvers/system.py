"""A system of nonlinear equations F(u) = 0, as the solvers see it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from popfem.runtime.compiler import compile_form
from popfem.runtime.parallel import anywhere, largest, total
from popfem.solvers.linear import assemble_matrix, assemble_vector, direct_solver


@dataclass(frozen=True)
class Forms:
    """The UFL of M du/dt = −F(u). ``frozen`` is the matrix of Picard's method; ``linear`` says F is."""

    residual: Any
    mass: Any
    frozen: Any
    linear: bool


@dataclass(frozen=True)
class Stage:
    """The equation weight·F(u) + inertia·M u = known: a stage of a time step, or by default the steady one."""

    weight: float = 1.0
    inertia: float = 0.0
    known: np.ndarray | float = 0.0


STEADY = Stage()


class Unknowns:
    """A function, and F = residual − load at it. Arrays hold this rank's own entries; methods are collective.

    Fixed unknowns take ``values``. After changing those, the load or a coefficient, call ``changed``.
    """

    def __init__(self, function: fem.Function, residual: Any, fixed: np.ndarray) -> None:
        self.function = function
        self.size: int = function.function_space.dofmap.index_map.size_local
        self.free = ~np.isin(np.arange(self.size), fixed)
        self.values, self.load = np.zeros((2, self.size))
        self._residual = compile_form(residual)
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def changed(self) -> None:
        """Forget what was computed from the old coefficients."""
        self._last = None

    @property
    def state(self) -> np.ndarray:
        """A copy of the unknowns. Setting it leaves the fixed ones at their values."""
        return np.array(self.function.x.array[: self.size])

    @state.setter
    def state(self, unknowns: np.ndarray | float) -> None:
        self.assign(np.where(self.free, unknowns, self.values))

    def assign(self, unknowns: np.ndarray | float) -> None:
        """Set every unknown, the fixed ones too."""
        self.function.x.array[: self.size] = unknowns
        self.function.x.scatter_forward()

    def imbalance(self) -> np.ndarray:
        """F in every row. In a fixed row it is the inflow that holds the unknown at its value."""
        if self._last is None or anywhere(self._last[0] != self.function.x.array[: self.size]):
            self._last = self.state, assemble_vector(self._residual) - self.load
        return self._last[1]


class Tangent(Unknowns):
    """The derivative of a system's unknowns with respect to a parameter. Its F is the derivative of the system's."""

    def imbalance(self) -> np.ndarray:
        self.changed()  # it depends on the system's state as well as its own
        return super().imbalance()


class System(Unknowns):
    """Unknowns with their matrices. Use it in a ``with`` block, which frees those on all ranks at once."""

    def __init__(self, function: fem.Function, forms: Forms, fixed: np.ndarray) -> None:
        """``fixed`` lists unknowns, ghosts included."""
        super().__init__(function, forms.residual, fixed)
        self.forms = forms
        self.conditions = [fem.dirichletbc(function, fixed.astype(np.int32))]
        self._jacobian = compile_form(ufl.derivative(forms.residual, function))
        self.matrix = petsc.create_matrix(self._jacobian)
        self.ksp = direct_solver(self.matrix)
        self._vectors = self.matrix.createVecs()
        self._holds: tuple[float, float, bool] | None = None
        self.is_current = False  # whether no coefficient has changed since the matrix was assembled
        self.factorisations = 0

    def __enter__(self) -> "System":
        return self

    def __exit__(self, *_: object) -> None:
        self.forget_mass()
        for made in (self.ksp, self.matrix, *self._vectors):
            made.destroy()

    def changed(self) -> None:
        super().changed()
        self.is_current = False

    def forget_factors(self) -> None:
        """Call this after a failed solve: the factors may not exist, or may be what made it fail."""
        if anywhere(self.ksp.getPC().getFailedReason()):  # MUMPS does not recover from every failure
            self.ksp.destroy()
            self.ksp = direct_solver(self.matrix)
        self._holds = None

    def forget_mass(self) -> None:
        """Call this after changing a coefficient of the mass matrix."""
        self.changed()
        for name in ("mass", "_whole_mass"):
            if matrix := self.__dict__.pop(name, None):
                matrix.destroy()

    def residual(self, stage: Stage = STEADY, of: Unknowns | None = None) -> np.ndarray:
        """What is left of a stage's equation, for these unknowns or a tangent's; zero in the fixed rows."""
        of = of or self
        left = (stage.weight * of.imbalance() if stage.weight else 0) - stage.known
        return np.where(self.free, left + stage.inertia * self.weigh(of.state) if stage.inertia else left, 0)

    def holds(self, stage: Stage, frozen: bool = False) -> bool:
        """Whether ``matrix`` is that of such a stage, though perhaps at an earlier state and time."""
        return self._holds is not None and all(map(math.isclose, self._holds, (stage.weight, stage.inertia, frozen)))

    def linearise(self, stage: Stage = STEADY, frozen: bool = False) -> None:
        """Put the Jacobian of a stage, or Picard's matrix, into ``matrix``."""
        if self.is_current and self.forms.linear and self.holds(stage, frozen):
            return
        weight = stage.weight or 1e-100 * stage.inertia  # not zero, which would empty the fixed rows
        assemble_matrix(self._frozen if frozen else self._jacobian, self.conditions, 1 / weight, into=self.matrix)
        self.matrix.scale(weight)
        if stage.inertia:
            self.matrix.axpy(stage.inertia, self.mass, self.matrix.Structure.SUBSET_NONZERO_PATTERN)
        self._holds, self.is_current = (stage.weight, stage.inertia, frozen), True
        self.factorisations += 1

    @cached_property
    def _frozen(self) -> fem.Form:
        return compile_form(self.forms.frozen)

    @cached_property
    def _mass_form(self) -> fem.Form:
        return compile_form(self.forms.mass)

    @cached_property
    def mass(self) -> Any:
        """The mass matrix, with zero rows and columns for the fixed unknowns."""
        return assemble_matrix(self._mass_form, self.conditions, diagonal=0.0)

    @cached_property
    def _whole_mass(self) -> Any:
        return assemble_matrix(self._mass_form, [])

    def weigh(self, array: np.ndarray) -> np.ndarray:
        """M times an array, with every row and column."""
        return self.apply(self._whole_mass.mult, array)

    def solve(self, array: np.ndarray) -> np.ndarray:
        """The inverse of ``matrix`` times an array."""
        return self.apply(self.ksp.solve, array)

    def solve_mass(self, array: np.ndarray) -> np.ndarray:
        """The inverse of the mass matrix, on the free unknowns, times an array."""
        matrix = assemble_matrix(self._mass_form, self.conditions)
        ksp = direct_solver(matrix, "mass_")
        outcome = self.apply(ksp.solve, array)
        ksp.destroy()
        matrix.destroy()
        return outcome

    def apply(self, operation: Any, array: np.ndarray) -> np.ndarray:
        """The outcome of a PETSc operation such as ``matrix.mult`` on an array."""
        given, outcome = self._vectors
        given.array[:] = array
        operation(given, outcome)
        return np.array(outcome.array_r)


def peak(array: np.ndarray) -> float:
    """The largest magnitude on any rank."""
    return max(largest(np.abs(array)), 0.0)


def norm(array: np.ndarray) -> float:
    """The Euclidean norm over all ranks."""
    return float(np.sqrt(total(array @ array)))
