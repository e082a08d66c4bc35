"""An equation M du/dt = −F(u) as the solvers see it: arrays and matrices."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from popfem.forms.dependence import parts_of
from popfem.forms.equation import Equation
from popfem.runtime.compiler import compile_form
from popfem.runtime.parallel import anywhere, largest, total
from popfem.runtime.thresholds import NEGATIVE
from popfem.solvers.affine import Affine, unless_empty
from popfem.solvers.fields import Fields
from popfem.solvers.inverses import LastingInverse
from popfem.solvers.levels import Hierarchy, Level
from popfem.solvers.linear import (
    WorkVectors,
    assemble_matrix,
    assemble_vector,
    carry,
    component_of,
    constrained,
    copy_of,
    norm,
    owned_size,
)
from popfem.solvers.linear_solver import LinearSolver


@dataclass(frozen=True)
class Stage:
    """The equation weight·F(u) + shift·M u = right: a stage of a time step, or by default the steady one."""

    weight: float = 1.0
    shift: float = 0.0
    right: np.ndarray | float = 0.0


STEADY = Stage()


class Unknowns:
    """A function, and F = affine + rest − load at it. Arrays hold this rank's own entries; methods are collective.

    Fixed unknowns take ``values``. After changing those, the load or a coefficient, call ``changed``.
    """

    def __init__(self, function: fem.Function, affine: Affine | None, rest: Any, fixed: np.ndarray) -> None:
        self.function = function
        self.size = owned_size(function.function_space)
        self.free = ~np.isin(np.arange(self.size), fixed)
        self.values, self.load = np.zeros((2, self.size))
        self.affine, self._rest = affine, unless_empty(rest)
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def changed(self, only_time: bool = False) -> None:
        """Forget what was computed from the old coefficients; the affine part does not depend on the time."""
        self._last = None
        if self.affine and not only_time:
            self.affine.forget()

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

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Put the unknowns back after the block, in which other states may be tried."""
        saved = self.function.x.array.copy()
        yield
        self.function.x.array[:] = saved

    def _is_at(self, state: np.ndarray) -> bool:
        return not anywhere(state != self.function.x.array[: self.size])

    def full_residual(self) -> np.ndarray:
        """F in every row. In a fixed row it is the inflow that holds the unknown at its value."""
        if self._last is None or not self._is_at(self._last[0]):
            self._last = self.state, self._evaluate()
        return self._last[1]

    def _evaluate(self) -> np.ndarray:
        return self.linear_part() + self.reactions()

    def linear_part(self) -> np.ndarray:
        """The affine part of F, less the load, in every row."""
        return (self.affine.value() if self.affine else 0) - self.load

    def reactions(self) -> np.ndarray | float:
        """The rest of F, in every row."""
        return assemble_vector(self._rest) if self._rest else 0.0


class Derivative(fem.Function):
    """The derivative of the unknowns ``of`` by the symbol ``by``. The product rule for a weight needs both."""

    def __init__(self, of: fem.Function, by: Any) -> None:
        super().__init__(of.function_space)
        self.of, self.by = of, by


class Tangent(Unknowns):
    """The derivative of a system's unknowns with respect to a parameter. Its F is the derivative of the system's."""

    def __init__(self, system: "System", parameter: Any) -> None:
        change, (affine, rest) = Derivative(system.function, parameter), system.forms
        affine = affine and Affine(ufl.diff(affine, parameter), system.function)
        rest = rest and system.fields.derivative(rest, change, parameter)
        super().__init__(change, affine, rest, system.fixed)
        self._system, densities = system, system.equation.densities.current
        weighted = any(parameter in parts_of(density) for density in densities.values())
        self._by_weight = unless_empty(ufl.diff(system.equation.mass(densities), parameter)) if weighted else None

    def masses(self) -> np.ndarray:
        """The derivative of M u. M depends on the parameter if the weight of a density does."""
        return self._system.apply_mass(self.state) + (assemble_vector(self._by_weight) if self._by_weight else 0)

    def linear_part(self) -> np.ndarray:
        return super().linear_part() + (self._system.affine.times(self.function) if self._system.affine else 0)

    def reactions(self) -> np.ndarray | float:
        self._system.fields.follow(self.function, self.function.by)
        return super().reactions()

    def full_residual(self) -> np.ndarray:
        return self._evaluate()


class System(Unknowns):
    """Unknowns with their matrices. Use it in a ``with`` block, which frees those on all ranks at once."""

    def __init__(
        self,
        equation: Equation,
        fixed: np.ndarray,
        levels: Sequence[Level] = (),
        marching: bool = False,
        whole: bool = False,
    ) -> None:
        """``fixed`` lists the unknowns that take ``values``, and ``levels`` allow multigrid.

        ``marching`` says that each matrix will serve many solves. The linear terms get a matrix of their own unless
        ``whole``. That pays where one Jacobian will do, and it conserves individuals over very long steps.
        """
        function, self.equation = equation.unknowns, equation
        affine, rest = self.forms = (None, equation.residual()) if whole else equation.split()
        super().__init__(function, affine and Affine(affine, function), rest, fixed)
        #: The fixed unknowns that this rank owns.
        self.fixed = np.flatnonzero(~self.free).astype(np.int32)
        self._jacobian = unless_empty(rest and ufl.derivative(rest, function))
        self.fields = Fields(equation)
        self._coupling = self.fields.coupling(rest) if self.fields else None
        self.matrix = self.affine.matrix.duplicate() if self.affine else petsc.create_matrix(self._jacobian)
        self.matrix.setOption(self.matrix.Option.KEEP_NONZERO_PATTERN, True)
        hierarchy = Hierarchy(function.function_space, self.free, levels) if levels else None
        self.solver = LinearSolver(self.matrix, hierarchy, reused=marching)
        self.work = WorkVectors(self.matrix)
        self._holds: tuple[float, float, bool] | None = None
        self._masses: tuple[np.ndarray, np.ndarray] | None = None
        self._inverses: dict[str, LastingInverse] = {}
        self._inverted = (0.0, 0.0)  # the weight and the shift of the affine one
        self._linearised = np.zeros(0)  # the state at which the matrix was assembled
        self.is_current = False  # whether no coefficient has changed since the matrix was assembled
        self.factorisations = 0
        #: Whether one solve with the true matrix is the answer. Long steps lose too much to rounding for that.
        self.is_solved_at_once = equation.is_linear and not (marching and whole)

    def __enter__(self) -> "System":
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    @cached_property
    def component(self) -> np.ndarray:
        """The number of the component of each of this rank's unknowns."""
        return component_of(self.function.function_space)

    @property
    def is_scalar(self) -> bool:
        """Whether the equation has one component."""
        return len(self.equation.components) == 1

    def norms(self, array: np.ndarray) -> np.ndarray:
        """The Euclidean norm of each component of an array. Components may differ in units and size."""
        if self.is_scalar:
            return np.array([norm(array)])
        return np.asarray(np.sqrt(total(np.bincount(self.component, array**2, len(self.equation.components)))))

    def peaks(self, array: np.ndarray) -> np.ndarray:
        """The largest magnitude in each component of an array."""
        each = range(len(self.equation.components))
        return np.array([max(largest(np.abs(array[self.component == index])), 0.0) for index in each])

    def is_negative(self) -> bool:
        """Whether a component of the state is further below zero than a coarse mesh explains."""
        return bool((self.peaks(np.minimum(self.state, 0)) > NEGATIVE * self.peaks(self.state)).any())

    @contextmanager
    def holding(self, components: np.ndarray, at: float = 0.0) -> Iterator[None]:
        """Within the block, the components with these flags are fixed too: setting the state gives them this value."""
        if not components.any():
            yield
            return
        with self.fixing(components[self.component], at):
            yield

    @contextmanager
    def fixing(self, held: np.ndarray, at: float = 0.0) -> Iterator[None]:
        """The same for the unknowns with these flags."""
        before = self.free, self.values
        self._fix(self.free & ~held, np.where(held, at, self.values))
        try:
            yield
        finally:
            self._fix(*before)

    def _fix(self, free: np.ndarray, values: np.ndarray) -> None:
        self.free, self.values, self.fixed = free, values, np.flatnonzero(~free).astype(np.int32)
        self.forget_factors()
        self._forget_inverses("affine", "mass")
        if mass := self.__dict__.pop("mass", None):
            mass.destroy()

    def reactions(self) -> np.ndarray | float:
        self.fields.update()
        return super().reactions()

    def masses(self) -> np.ndarray:
        """M u, in every row."""
        if self._masses is None or not self._is_at(self._masses[0]):
            self._masses = (state := self.state), self.apply_mass(state)
        return self._masses[1]

    def release(self) -> None:
        """Free the matrices and the solver for good."""
        self.forget_mass()
        for made in (self.solver, self.matrix, self.work):
            made.destroy()

    def changed(self, only_time: bool = False) -> None:
        super().changed(only_time)
        self.is_current &= only_time and self._jacobian is None and not self.fields
        if not only_time:
            self._forget_inverses("affine")

    def forget_factors(self) -> None:
        """Have the next solve assemble and factorise, even if it is allowed to lag."""
        self._holds = None

    def forget_mass(self) -> None:
        """Call this after changing a coefficient of the mass matrix."""
        self.changed()
        self._forget_inverses("mass")
        self._masses = None
        for name in ("mass", "_whole_mass"):
            if matrix := self.__dict__.pop(name, None):
                matrix.destroy()

    def residual(self, stage: Stage = STEADY, of: "System | Tangent | None" = None) -> np.ndarray:
        """What is left of a stage's equation, for these unknowns or a tangent's; zero in the fixed rows."""
        of = of or self
        left = (stage.weight * of.full_residual() if stage.weight else 0) - stage.right
        return np.where(self.free, left + stage.shift * of.masses() if stage.shift else left, 0)

    def holds(self, stage: Stage, frozen: bool = False) -> bool:
        """Whether ``matrix`` is that of such a stage, though perhaps at an earlier state and time."""
        return self._holds is not None and all(map(math.isclose, self._holds, (stage.weight, stage.shift, frozen)))

    def linearise(self, stage: Stage = STEADY, frozen: bool = False) -> None:
        """Put the Jacobian of a stage, or Picard's matrix, into ``matrix``."""
        if self.is_current and self.holds(stage, frozen) and (self.equation.is_linear or self._is_at(self._linearised)):
            return
        if not self.holds(stage, frozen):
            self.solver.outdate()
        if self._coupling:
            self.fields.update()
            part, free = self._coupling(), self.free
            carry(self.matrix, None if frozen else lambda array, **way: stage.weight * free * part(free * array, **way))
        if self.affine and not frozen:
            self.affine.matrix.copy(self.matrix, self.matrix.Structure.SAME_NONZERO_PATTERN)
        else:
            self.matrix.zeroEntries()
        if form := self._frozen if frozen else self._jacobian:
            petsc.assemble_matrix(self.matrix, form)
        self.matrix.assemble()
        if stage.weight != 1:
            self.matrix.scale(stage.weight)
        if stage.shift:
            self.matrix.axpy(stage.shift, self._whole_mass, self.matrix.Structure.SAME_NONZERO_PATTERN)
        self.matrix.zeroRowsColumnsLocal(self.fixed, 1.0)
        self._holds, self.is_current = (stage.weight, stage.shift, frozen), True
        self._linearised, self.factorisations = self.state, self.factorisations + 1

    @cached_property
    def _frozen(self) -> fem.Form:
        return compile_form(self.equation.picard_matrix())

    @cached_property
    def _mass_form(self) -> fem.Form:
        return compile_form(self.equation.mass())

    @cached_property
    def mass(self) -> Any:
        """The mass matrix, with zero rows and columns for the fixed unknowns."""
        return constrained(self._whole_mass, self.fixed, diagonal=0.0)

    @cached_property
    def _whole_mass(self) -> Any:
        return assemble_matrix(self._mass_form)

    def apply_mass(self, array: np.ndarray, transposed: bool = False) -> np.ndarray:
        """M, or its transpose, times an array, with every row and column."""
        return self.work.times(self._whole_mass, array, transposed)

    def solve_each(self, loads: np.ndarray) -> np.ndarray:
        """The inverse of ``matrix`` times each row, with zeros in the fixed unknowns."""
        return np.array([self.solver.solve(load) for load in np.where(self.free, loads, 0)])

    def solve_transposed(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The inverse of the transpose of ``matrix`` times each array, with zeros in the fixed unknowns."""
        with self.transposed_solver() as solver:
            return [solver.solve(np.where(self.free, array, 0)) for array in arrays]

    @contextmanager
    def transposed_solver(self) -> Iterator[LinearSolver]:
        """One for the transpose of ``matrix`` as it is now."""
        matrix = copy_of(self.matrix, transposed=True)
        with LinearSolver(matrix, self.solver.hierarchy) as solver:
            yield solver
        matrix.destroy()

    def projected(self, load: np.ndarray | float) -> np.ndarray:
        """The unknowns u for which M u = load in the free rows, with the fixed ones at their values."""
        given = np.where(self.free, 0, self.values)
        return np.asarray(given + self.solve_mass(np.where(self.free, load - self.apply_mass(given), 0)))

    def solve_mass(self, array: np.ndarray) -> np.ndarray:
        """M⁻¹ times an array that is zero in the fixed rows."""
        if "mass" not in self._inverses:
            matrix = constrained(self._whole_mass, self.fixed)
            self._inverses["mass"] = LastingInverse(matrix, self.solver, self.is_scalar, is_mass=True)
        return self._inverses["mass"](array)

    def solve_affine(self, stage: Stage, array: np.ndarray) -> np.ndarray:
        """The same for the matrix of a stage in which F is its affine part alone."""
        assert self.affine
        if "affine" not in self._inverses or not all(map(math.isclose, self._inverted, (stage.weight, stage.shift))):
            matrix = self._whole_mass.copy()
            matrix.setOption(matrix.Option.KEEP_NONZERO_PATTERN, True)
            matrix.scale(stage.shift)
            matrix.axpy(stage.weight, self.affine.matrix, matrix.Structure.SAME_NONZERO_PATTERN)
            matrix.zeroRowsColumns(self.fixed + matrix.getOwnershipRange()[0], 1.0)
            if "affine" in self._inverses and self._inverses["affine"].takes(matrix):
                matrix.destroy()
            else:
                self._forget_inverses("affine")
                self._inverses["affine"] = LastingInverse(matrix, self.solver, self.is_scalar)
            self._inverted, self.factorisations = (stage.weight, stage.shift), self.factorisations + 1
        return self._inverses["affine"](array)

    def _forget_inverses(self, *names: str) -> None:
        for name in names:
            if inverse := self._inverses.pop(name, None):
                inverse.destroy()
