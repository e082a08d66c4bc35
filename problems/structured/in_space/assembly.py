"""The forms of the dispersal that one cohort follows, assembled at any age and time. Every method is collective."""

from collections.abc import Callable, Hashable, Iterable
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
from popfem.cases.loading import located
from popfem.cases.syntax import Call, as_number
from popfem.forms.equation import BarrierGain, EdgeGain, Flux, Term, Vital
from popfem.forms.jumps import Landing
from popfem.forms.tracing import traced
from popfem.problems.scope import Scope
from popfem.problems.spatial.problem import Problem
from popfem.problems.structured.cohorts.vital import LocalRate, Totals
from popfem.problems.structured.in_space.sites import SiteSpace
from popfem.runtime.compiler import compile_form
from popfem.runtime.errors import InputError
from popfem.runtime.parallel import anywhere
from popfem.runtime.tangents import linearly
from popfem.solvers.affine import unless_empty
from popfem.solvers.batches import Entries
from popfem.solvers.linear import assemble_matrix, assemble_vector, copy_of

_NO_X = Call("*", (0.0, "x"))


class Signature:
    """Tells at which ages and times some rates are the same, from the parts of their formulas that vary with those."""

    def __init__(self, rates: Iterable[tuple[str, Any]], scope: Scope, last_age: float) -> None:
        self._scope, self._last = scope, last_age
        self.formulas: list[Formula] = []
        for key, entry in (pair for outer, rate in rates for pair in entries_of(rate, outer)):
            self.formulas += traced(key, entry).ravel().tolist() if isinstance(entry, PythonRate) else [entry]
        # A raster or an area needs the place, which the term 0·x shows to whoever evaluates these.
        self.formulas = [
            one if one.names.isdisjoint(scope.placed) else Formula(one.text, Call("+", (as_number(one.tree), _NO_X)))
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

    def __init__(self, case: AgeDispersalCase, problem: Problem, space: SiteSpace, adjoint: bool) -> None:
        """For the ``adjoint`` every matrix is transposed."""
        self._problem, self._space, self._last, self.scope = problem, space, case.age.max, problem.scope
        self._is_adjoint, whole = adjoint, problem.equation
        self._equation = equation = replace(
            whole.keeping(lambda term: not isinstance(term, Vital | Landing)),
            dx=whole.dx(metadata=space.metadata),
            stabilised=whole.stabilised(metadata=space.metadata),
        )
        self._totals = {name: self.scope.symbols[name] for name in case.total_names}
        self._tangents = {name: fem.Function(total.function_space) for name, total in self._totals.items()}
        self._case, self._met = case, dict[str, LocalRate]()
        self._changing: list[str] = []  # the totals that have tangents at present
        self._compiled: dict[Hashable, fem.Form | None] = {}
        self._rate = fem.Function(space.pointwise)
        for term in (term for term in equation.terms if equation.degree(term) > 1):
            message = "is not linear in the density, as a term with ages must be. Let its rate depend on a total."
            raise InputError(located(case.path, term.name, message))
        #: The names of the terms that add or remove individuals.
        self.gains = list(dict.fromkeys(term.name for term in equation.terms if not isinstance(term, Flux)))
        #: Each term that acts even where nobody is, with its load.
        self.loads = [(term, load) for term in equation.terms if (load := self._load_of(term)) is not None]
        rates, trials = (equation.named(one, 1) for one in (self._rate, ufl.TrialFunction(space.basis.space)))
        self._weighted = compile_form(equation.mass({name: rates[name] * trials[name] for name in rates}))
        self.pattern = petsc.create_matrix(self._weighted)
        self.assemblies = 0

    def _load_of(self, term: Term) -> Any:
        equation = self._equation
        nobody = {equation.unknowns: ufl.zero(*equation.unknowns.ufl_shape)}
        if isinstance(ufl.replace(term.value(equation.densities), nobody), ufl.classes.Zero):
            return None
        return -ufl.replace(equation.keeping(lambda one: one is term).residual(), nobody)

    def met(self, name: str) -> np.ndarray | float:
        """How many times its mean round each site a total is, where the individuals there meet it."""
        if not (sites := self._space.sites).preferences:
            return 1.0
        if name not in self._met:
            self._met[name] = LocalRate.of(lambda *_: (name, Formula(name, name)), self._case, self.scope, sites, True)
        return np.asarray(
            self._met[name](np.zeros(1), np.zeros(1), Totals([name], np.ones((1, 1, sites.count))))[0].real
        )

    def set_clock(self, age: float, time: float, totals: Totals, names: Iterable[str]) -> None:
        """Give the forms this age and time, and those of these names that are totals."""
        self.scope.set({"a": min(age, self._last), "t": min(time, self.scope.horizon)})
        known = totals.at(np.array([time]), names)
        self._changing = [name for name in sorted(known) if np.iscomplexobj(known[name])]
        for name in self._totals.keys() & set(names):
            values = known[name][0] * self.met(name) if name in known else np.zeros(self._space.sites.count)
            self._space.fill(self._totals[name], values.real)
            if name in self._changing:
                self._space.fill(self._tangents[name], values.imag)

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
        matrix = assemble_matrix(form, self.pattern)
        if not self._is_adjoint:
            return np.array(matrix.getValuesCSR()[2])
        entries = np.array((transposed := copy_of(matrix, transposed=True)).getValuesCSR()[2])
        transposed.destroy()
        return entries

    def _mass(self, factor: np.ndarray) -> np.ndarray:
        """The entries of ∫ factor · u v, for a factor that is given at the sites."""

        def entries(real: np.ndarray) -> np.ndarray:
            self._rate.x.array[self._space.in_pointwise] = real
            return self._entries(self._weighted)

        return linearly(entries, factor * self._space.weights)

    def plain(self) -> Upwind:
        """For where no cell needs SUPG."""
        return self._upwind(np.zeros_like(self._problem.upwinding.tau_drift))

    def _upwind(self, tau_drift: np.ndarray) -> Upwind:
        self._problem.upwinding.set(tau_drift)
        return Upwind(tau_drift, Entries(self._mass(np.ones(1))), self._space.load_matrix(self._load_form))

    @cached_property
    def _load_form(self) -> fem.Form:
        equation = replace(self._equation, supg={}) if self._is_adjoint else self._equation
        return compile_form(equation.mass(equation.named(ufl.TrialFunction(self._space.pointwise), 1)))

    def upwind(self) -> Upwind | None:
        """What the drift needs at the present clock; None if no cell needs SUPG."""
        tau_drift = np.hstack([part.survey().tau_drift for part in self._problem.parts])
        return self._upwind(tau_drift) if anywhere(tau_drift) else None

    def operator(self, upwind: Upwind) -> tuple[np.ndarray, np.ndarray]:
        """At the present clock: the entries of A in M u' + A u = load, and the row of each gain of each species."""
        equation, size = self._equation, self._space.basis.size
        self._problem.upwinding.set(upwind.tau_drift)
        entries = self._assembled(
            "operator",
            lambda: ufl.derivative(equation.residual(), equation.unknowns),
            self._entries,
            0 * upwind.mass.values,
        )
        rows = [self._row(name, component) for name in self.gains for component in equation.components]
        return entries, np.reshape(rows, (len(self.gains), len(equation.components), size))

    def _row(self, name: str, component: str) -> np.ndarray:
        equation = self._equation
        terms = [
            one
            for one in equation.terms
            if (one.name, one.component) == (name, component) and not isinstance(one, Flux)
        ]

        def form() -> Any:
            gain = sum(equation.integral(term, ufl.as_ufl(1)) for term in terms)
            return ufl.derivative(gain, equation.unknowns)

        return self._vector(("row", name, component), form).real if terms else np.zeros(self._space.basis.size)

    def _vector(self, name: Hashable, form: Callable[[], Any]) -> np.ndarray:
        return self._assembled(name, form, assemble_vector, np.zeros(self._space.basis.size))

    def acts_in_cells(self) -> bool:
        """Whether any term but those on edges and barriers changes an arbitrary density, at the present clock."""
        equation, basis = self._equation, self._space.basis
        basis.function(np.random.default_rng(0).uniform(1, 2, basis.size), equation.unknowns)
        return anywhere(
            self._vector(
                "in cells", equation.keeping(lambda term: not isinstance(term, EdgeGain | BarrierGain)).residual
            )
        )

    def load_vectors(self, upwind: Upwind) -> list[np.ndarray]:
        """Those of ``loads`` at the present clock."""
        self._problem.upwinding.set(upwind.tau_drift)
        return [self._vector(term, partial(lambda form: form, load)) for term, load in self.loads]

    def mortality(self, rate: np.ndarray, upwind: Upwind) -> np.ndarray:
        """The entries that a mortality, given at the sites, adds to A."""
        self._problem.upwinding.set(upwind.tau_drift)
        return self._mass(rate)
