"""The nonlocal fields w = K[q] of some forms: their values, their derivatives, and their part in a Jacobian."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from popfem.forms.equation import Equation, Nonlocal
from popfem.runtime.compiler import compile_form
from popfem.solvers.affine import unless_empty
from popfem.solvers.linear import NonlocalPart, assemble_vector, owned_size


class Fields:
    """Each q may use the fields before its own. Every method is collective."""

    def __init__(self, equation: Equation, fields: Sequence[Nonlocal] | None = None) -> None:
        """By default, they are those that the equation's terms use."""
        self._unknowns, self._each = equation.unknowns, equation.used_fields if fields is None else fields
        tests = (ufl.TestFunction(one.function.function_space) for one in self._each)
        each = zip(self._each, tests, strict=True)
        self._loads = [one.load or one.of(equation.densities) * v * equation.dx for one, v in each]
        self._changes = [fem.Function(one.function.function_space) for one in self._each]
        self._changed_loads = cache(
            lambda direction, by: [unless_empty(self.derivative(load, direction, by)) for load in self._loads]
        )

    def __bool__(self) -> bool:
        return bool(self._each)

    @cached_property
    def _compiled(self) -> list[fem.Form]:
        return list(map(compile_form, self._loads))

    def __iter__(self) -> Iterator[Nonlocal]:
        return iter(self._each)

    def update(self) -> list[np.ndarray]:
        """Bring them to the present unknowns, time and parameters, and return the load of each q."""
        loads = []
        for field, form in zip(self._each, self._compiled, strict=True):
            loads.append(assemble_vector(form))
            field.function.x.array[:] = field.operator(loads[-1])
        return loads

    def derivative(self, form: Any, direction: fem.Function, by: Any = None) -> Any:
        """That of a form along a change of the unknowns and of the parameter ``by``. ``follow`` gives it its values."""
        pairs = [(self._unknowns, direction), *zip((one.function for one in self._each), self._changes, strict=True)]
        parts = [ufl.derivative(form, *pair) for pair in pairs] + ([] if by is None else [ufl.diff(form, by)])
        return sum(parts[1:], parts[0])

    def follow(self, direction: fem.Function, by: Any = None) -> None:
        """Bring them up to date, with their changes in such a derivative."""
        each = zip(self._each, self._compiled, self._changed_loads(direction, by), self._changes, strict=True)
        for field, form, changed, change in each:
            field.function.x.array[:] = field.operator(load := assemble_vector(form))
            change.x.array[:] = field.operator(assemble_vector(changed)) if changed else 0
            if by is not None:
                change.x.array[:] += field.operator.slope(load, by)

    def coupling(self, form: Any) -> Callable[[], NonlocalPart]:
        """What makes, at the state of its call, the part of a form's Jacobian that passes through these fields."""
        space = self._unknowns.function_space
        size, work = owned_size(space), fem.Function(space).x
        forms = []
        for one, load in zip(self._each, self._loads, strict=True):
            # Both have a row for each unknown of the field, as those have no ghosts.
            by_field = ufl.algorithms.expand_derivatives(ufl.derivative(form, one.function))
            outer = None if by_field.empty() else compile_form(ufl.adjoint(by_field))
            forms.append((outer, one, unless_empty(ufl.derivative(load, self._unknowns))))

        def sparse(bilinear: fem.Form) -> Any:
            return fem.assemble_matrix(bilinear).to_scipy(ghosted=True).copy()

        def made() -> NonlocalPart:
            parts = [(sparse(outer).T, one.operator, sparse(inner)) for outer, one, inner in forms if outer and inner]

            def times(array: np.ndarray, transposed: bool = False) -> np.ndarray:
                each = [(last.T, one.backward(), first.T) for first, one, last in parts] if transposed else parts
                work.array[:size] = array
                work.scatter_forward()
                work.array[:] = sum(outer @ operator(inner @ work.array) for outer, operator, inner in each)
                work.scatter_reverse(la.InsertMode.add)
                return np.array(work.array[:size])

            return times

        return made
