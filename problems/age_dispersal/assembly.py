"""The forms of the dispersal that one cohort follows, assembled at any age and time. Every method is collective."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from scipy import sparse

from popfem.cases.age_dispersal import AgeDispersalCase
from popfem.cases.fields import entries_of
from popfem.cases.formulas import Formula, PythonRate
from popfem.cases.syntax import Call, as_number
from popfem.forms.equation import Flux
from popfem.forms.parabolic import deaths
from popfem.forms.tracing import traced
from popfem.problems.age_dispersal.sites import SiteSpace
from popfem.problems.cohorts.vital import Totals
from popfem.problems.dispersal.problem import Problem
from popfem.problems.scope import Scope
from popfem.runtime.compiler import compile_form
from popfem.runtime.parallel import anywhere
from popfem.runtime.tangents import linearly
from popfem.solvers.affine import unless_empty
from popfem.solvers.batches import Entries
from popfem.solvers.linear import assemble_matrix, assemble_vector

_NO_X = Call("*", (0.0, "x"))


class Signature:
    """Tells at which ages and times some rates are the same, from the parts of their formulas that vary with those."""

    def __init__(self, rates: Iterable[tuple[str, Any]], scope: Scope, last_age: float) -> None:
        self._scope, self._last = scope, last_age
        self.formulas: list[Formula] = []
        for key, entry in (pair for outer, rate in rates for pair in entries_of(rate, outer)):
            self.formulas += traced(key, entry).ravel().tolist() if isinstance(entry, PythonRate) else [entry]
        # A raster needs the place, which the term 0·x shows to whoever evaluates these.
        self.formulas = [
            one if one.names.isdisjoint(scope.rasters) else Formula(one.text, Call("+", (as_number(one.tree), _NO_X)))
            for one in self.formulas
        ]
        self.names = {name for formula in self.formulas for name in scope.names("", formula)}
        self._parts = list(
            dict.fromkeys(part for one in self.formulas for part in one.parts_in("at", scope.parameters))
        )
        if any(raster.varies for name, raster in scope.rasters.items() if name in self.names):
            self._parts.append(Formula.of("t"))
        self.is_timed = any("t" in part.names for part in self._parts)

    def __call__(self, ages: np.ndarray, times: np.ndarray) -> list[bytes]:
        """A key for each pair of an age and a time."""
        if not self._parts:
            return [b""] * len(ages)
        values = self._scope.values | {"a": np.minimum(ages, self._last), "t": np.minimum(times, self._scope.horizon)}
        return [row.tobytes() for row in np.column_stack([part(values) for part in self._parts])]


@dataclass(frozen=True, eq=False)
class Upwind:
    """SUPG's τV in each cell, with the mass matrix and the matrix of loads that are tested with it."""

    tau_drift: np.ndarray
    mass: Entries
    loads: sparse.csr_array


class Assembler:
    """Mortality and sources are left out of the forms, as they are given at the sites."""

    def __init__(self, case: AgeDispersalCase, problem: Problem, space: SiteSpace) -> None:
        self._problem, self._space, self._last, self.scope = problem, space, case.age.max, problem.scope
        whole = problem.equation
        self._equation = equation = replace(
            whole.keeping(lambda term: term.name not in ("deaths", "source")),
            dx=whole.dx(metadata=space.metadata),
            stabilised=whole.stabilised(metadata=space.metadata),
        )
        self._totals = {name: self.scope.symbols[name] for name in case.total_names}
        self._tangents = {name: fem.Function(total.function_space) for name, total in self._totals.items()}
        self._changing: list[str] = []  # the totals that have tangents at present
        self._compiled: dict[Hashable, fem.Form | None] = {}
        self._rate = fem.Function(space.pointwise)
        gains = [term for term in equation.terms if not isinstance(term, Flux)]
        #: The names of the terms that add or remove individuals.
        self.gains = list(dict.fromkeys(term.name for term in gains))
        self._terms = {name: [term for term in gains if term.name == name] for name in self.gains}
        self._mass = compile_form(equation.mass())
        self.pattern = petsc.create_matrix(self._mass)
        self.assemblies = 0

    def set_clock(self, age: float, time: float, totals: Totals, names: Iterable[str]) -> None:
        """Give the forms this age and time, and those of these names that are totals."""
        self.scope.set({"a": min(age, self._last), "t": min(time, self.scope.horizon)})
        known = totals.at(np.array([time]), names)
        self._changing = [name for name in sorted(known) if np.iscomplexobj(known[name])]
        for name in self._totals.keys() & set(names):
            values = known[name][0] if name in known else np.zeros(self._space.sites.count)
            self._space.function(values.real, self._totals[name])
            if name in self._changing:
                self._space.function(values.imag, self._tangents[name])

    def _assembled(
        self, name: Hashable, form: Callable[[], Any], assemble: Callable[[fem.Form], np.ndarray], zero: np.ndarray
    ) -> np.ndarray:
        """A form's entries, with its derivative along the tangents of the parameters and totals as imaginary part."""

        def value(by: str | None) -> np.ndarray:
            if (name, by) not in self._compiled:
                made = form()
                if by in self._totals:
                    made = ufl.derivative(made, self._totals[by], self._tangents[by])
                elif by:
                    made = ufl.diff(made, self.scope.symbols[by])
                self._compiled[name, by] = unless_empty(made)
            return zero if (compiled := self._compiled[name, by]) is None else assemble(compiled)

        slopes = [number.imag * value(by) for by, number in self.scope.constants.items() if isinstance(number, complex)]
        slopes += map(value, self._changing)
        return value(None) + 1j * sum(slopes) if slopes else value(None)

    def _entries(self, form: fem.Form) -> np.ndarray:
        self.assemblies += 1
        return np.array(assemble_matrix(form, self.pattern).getValuesCSR()[2])

    @cached_property
    def plain(self) -> Upwind:
        """For where no cell needs SUPG."""
        return self._upwind(np.zeros_like(self._problem.upwinding.tau_drift))

    def _upwind(self, tau_drift: np.ndarray) -> Upwind:
        self._problem.upwinding.set(tau_drift)
        loads = self._space.load_matrix(self._load_form)
        return Upwind(tau_drift, Entries(self._entries(self._mass)), loads)

    @cached_property
    def _load_form(self) -> fem.Form:
        return compile_form(self._equation.mass({"u": ufl.TrialFunction(self._space.pointwise)}))

    def upwind(self) -> Upwind:
        """What the drift needs at the present clock."""
        tau_drift = self._problem.survey().tau_drift if self._problem.rates.drift else np.zeros(0)
        return self._upwind(tau_drift) if anywhere(tau_drift) else self.plain

    def operator(self, upwind: Upwind) -> tuple[np.ndarray, np.ndarray]:
        """At the present clock: the entries of A in M u' + A u = load, and for each gain its row in the unknowns."""
        equation, size = self._equation, self._space.basis.size
        self._problem.upwinding.set(upwind.tau_drift)
        entries = self._assembled(
            "operator",
            lambda: ufl.derivative(equation.residual(), equation.unknowns),
            self._entries,
            0 * upwind.mass.values,
        )
        return entries, np.reshape([self._row(name) for name in self.gains], (len(self.gains), size))

    def _row(self, name: str) -> np.ndarray:
        return self._vector(("row", name), lambda: ufl.derivative(self._gain(name, 1), self._equation.unknowns)).real

    def _gain(self, name: str, test: Any) -> Any:
        equation = self._equation
        return sum(term.value(equation.densities) * test * equation.measure_of(term) for term in self._terms[name])

    def _vector(self, name: Hashable, form: Callable[[], Any]) -> np.ndarray:
        return self._assembled(name, form, assemble_vector, np.zeros(self._space.basis.size))

    def influxes(self) -> Iterator[tuple[str, np.ndarray]]:
        """The load of each edge that has an influx, at the present clock."""
        for edge, rates in self._problem.given_on_edges.items():
            if "influx" in rates:  # the equation's own unknowns stay zero, so a loss adds nothing
                name = f"edge {edge}"
                yield name, self._vector(name, partial(self._gain, name, self._equation.tests()["u"]))

    @cached_property
    def _deaths(self) -> fem.Form:
        return compile_form(self._equation.mass({"u": -deaths(self._rate, ufl.TrialFunction(self._space.basis.space))}))

    def mortality(self, rate: np.ndarray, upwind: Upwind) -> np.ndarray:
        """The entries that a mortality, given at the sites, adds to A."""

        def entries(real: np.ndarray) -> np.ndarray:
            self._rate.x.array[self._space.in_pointwise] = real
            return self._entries(self._deaths)

        self._problem.upwinding.set(upwind.tau_drift)
        return linearly(entries, rate)
