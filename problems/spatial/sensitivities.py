"""The derivatives of a system's unknowns by many parameters at once, which share each form and each factorisation.

Each derivative s obeys M ds/dt + F_u s + F_p = 0, and is zero in the fixed unknowns. So neither M nor the fixed values
may depend on these parameters. Every method is collective.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from popfem.solvers.affine import Affine, unless_empty
from popfem.solvers.integrator import Integrator
from popfem.solvers.linear import assemble_vector
from popfem.solvers.marching import Observer
from popfem.solvers.schemes import ESDIRK4, Scheme
from popfem.solvers.stepping import linearised_step
from popfem.solvers.system import System

#: Two half steps of the trapezoid rule. They share the matrix of ESDIRK4, and stand at its second and last stages.
_HALVES = Scheme("two trapezoids", 2, np.array([[0, 0, 0], [1 / 4, 1 / 4, 0], [1 / 4, 1 / 2, 1 / 4]]))
_UNLIMITED = 3  # a step that is so many times the last was not limited by its error, so it may be long for a derivative


class ParameterLoads:
    """F_p for each parameter, at the system's state: (parameters, unknowns). One form holds them all."""

    def __init__(self, system: System, symbols: Sequence[Any], in_time: bool) -> None:
        """``in_time``, the terms that are linear and constant get matrices, as a product is quicker than assembling."""
        affine, rest = system.forms if in_time else (None, system.equation.residual())
        self._affine = [Affine(ufl.diff(affine, symbol), system.function) for symbol in symbols] if affine else []
        self._shape, self._block = (len(symbols), system.size), system.function.function_space.dofmap.index_map_bs
        self._form = unless_empty(rest and self._side_by_side(rest, system.function.function_space, symbols))

    def _side_by_side(self, form: Any, space: fem.FunctionSpace, symbols: Sequence[Any]) -> Any:
        """The derivatives of a linear form, each tested with its own components of one function."""
        scalar = next(iter(space.ufl_element().sub_elements), space.ufl_element())
        element = basix.ufl.blocked_element(scalar, shape=(len(symbols) * self._block,))
        tests, (test,) = ufl.TestFunction(fem.functionspace(space.mesh, element)), form.arguments()
        whole = ufl.Form([])
        for index, symbol in enumerate(symbols):
            own = [tests[index * self._block + part] for part in range(self._block)]
            derivative = ufl.algorithms.expand_derivatives(ufl.diff(form, symbol))
            whole += ufl.replace(derivative, {test: ufl.as_vector(own) if test.ufl_shape else own[0]})
        return whole

    def __call__(self) -> np.ndarray:
        """The loads at the present state, time and parameters."""
        loads = np.zeros(self._shape)
        if self._form:
            loads += (
                assemble_vector(self._form).reshape(-1, len(loads), self._block).swapaxes(0, 1).reshape(self._shape)
            )
        for load, part in zip(loads, self._affine, strict=False):
            load += part.value()
        return loads

    def forget(self) -> None:
        """Free the matrices, which hold for one set of parameters only."""
        for part in self._affine:
            part.forget()


class Sensitivities(Observer):
    """Carries the derivatives ``values`` through each step once it has been accepted. The scheme must be implicit.

    With fixed steps they are exact. Most adaptive steps are repeated with two solves in place of five, which keeps
    about three digits. That rule does not damp stiff modes, so the full one follows any start or jump.
    """

    def __init__(self, system: System, loads: Callable[[], np.ndarray], values: np.ndarray) -> None:
        self._system, self._loads, self.values = system, loads, values
        self._stages: list[tuple[float, np.ndarray]] = []
        self._slopes: np.ndarray | None = None  # F_u s + F_p at the end of the last step
        self._length = 0.0

    def follow(self, evolution: Integrator, set_time: Callable[[float], None]) -> None:
        """Take the evolution to observe. ``set_time`` brings the system and the loads to a time."""
        self._evolution, self._set_time = evolution, set_time

    def before_stage(self, time: float) -> None:
        """Call this whenever the evolution sets the time, when the system still holds the stage before."""
        self._stages.append((time, self._system.state))

    def before_step(self) -> None:
        self._began, self._stages = self._evolution.time, []

    def stepped(self) -> None:
        system, evolution = self._system, self._evolution
        scheme, length = evolution.stepper.scheme, evolution.time - self._began
        # Each implicit stage's time is in its own record, and its state in the next.
        records = [*self._stages[1 - len(scheme.rows) :], (evolution.time, system.state)]
        stages = [(time, state) for (time, _), (_, state) in itertools.pairwise(records)]
        stages.insert(0, (self._began + 1e-6 * length * evolution.rule.may_jump, records[0][1]))
        if any(math.isclose(self._began, jump, abs_tol=1e-6 * length, rel_tol=0) for jump in evolution.rule.jumps):
            self._slopes = None
        if self._slopes is not None and scheme is ESDIRK4 and length < _UNLIMITED * self._length:
            scheme, stages = _HALVES, [*stages[:2], stages[-1]]

        def move_to(stage: int) -> np.ndarray:
            self._set_time(stages[stage][0])
            system.assign(stages[stage][1])
            return self._loads()

        self.values, taken = linearised_step(system, scheme, self.values, length, move_to, self._slopes)
        self._slopes, self._length = taken.implicit[-1], length
