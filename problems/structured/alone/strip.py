"""The upwind DG forms of one time step, compiled and assembled once and then reused.

Everything that varies in time alone (births, the total, the open class) is a sum of Legendre polynomials in
time over the step. Every rank holds the whole strip, which is small.
"""

from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh

from popfem.cases.age import AgeCase
from popfem.cases.schedules import Schedule
from popfem.forms import ages as terms
from popfem.forms.formulas import Expr
from popfem.forms.parabolic import deaths
from popfem.problems.scope import Scope
from popfem.problems.structured.alone.profile import Profile
from popfem.problems.structured.alone.strip_space import StripSpace, tabulate
from popfem.problems.structured.rates import AgeRate
from popfem.runtime.compiler import compile_form
from popfem.solvers.bordered import Operator

_EARLIER, _NEWBORN, _OLDEST, _CROSSED = 1, 2, 3, 4  # kinds of side


class Strip(StripSpace):
    """A case's forms on the strip."""

    def __init__(self, case: AgeCase, cells: int, height: float) -> None:
        super().__init__(cells, height, case.method.degree, case.age.max / cells)
        self.case = case
        self.u, self._total, self._weight = (fem.Function(self.space) for _ in range(3))
        self._start = fem.Constant(self.mesh, 0.0)
        self._scope = Scope(case, self.mesh)
        self._step = self._scope.constant(self.step)
        age, time = self._step * ufl.SpatialCoordinate(self.mesh)
        self._scope.symbols |= {"a": age, "t": self._start + time, "P": self._total}
        self._quadrature = 2 * self.degree + 6  # room for a mortality that is steep within a cell
        self._tables: list[tuple[Schedule, fem.Function]] = []
        self._periods: list[Any] = []
        self._build_forms()

    def _build_forms(self) -> None:
        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        dx = ufl.Measure("dx", self.mesh, metadata={"quadrature_degree": self._quadrature})
        sides = self._sides()
        ds, between = (ufl.Measure(kind, self.mesh, subdomain_data=sides) for kind in ("ds", "dS"))
        mortality, fertility, source = (self._rate(f"rates.{name}") for name in ("mortality", "fertility", "source"))
        self._exact = self._scope.ufl("exact.u", self.case.exact.u) if self.case.exact else None
        if self.case.exact and self.case.exact.manufacture:
            source = terms.missing_source(mortality, self._exact, self._step)

        over = terms.StepMeasures(dx, between(_CROSSED), ds, ds((_EARLIER, _NEWBORN)))
        self.operator = Operator(compile_form(terms.lotka_mckendrick(u, v, mortality, self._step, over)))
        self._entering = Operator(compile_form(terms.inflow(u, v, over))).assemble()
        self._births = compile_form(terms.births(fertility, v) * self._weight * dx)
        self._deaths = compile_form(deaths(mortality, v) * dx)
        self._source = compile_form(terms.gained(source, v, over))
        self._numbers = compile_form(v * self._weight * dx)

    def _sides(self) -> Any:
        self.mesh.topology.create_connectivity(1, 2)
        facets = np.arange(self.mesh.topology.index_map(1).size_local, dtype=np.int32)
        ends = self.mesh.geometry.x[dolfinx_mesh.entities_to_geometry(self.mesh, 1, facets)]
        age, time = ends[..., 0], ends[..., 1]
        crossed = np.abs(np.diff(age - time)[:, 0]) > 1e-10  # no flux crosses the rest, so the matrix skips them
        kinds = [(time == 0).all(axis=1), (age == 0).all(axis=1), (age == self.cells).all(axis=1), crossed]
        marks = np.select(kinds, [_EARLIER, _NEWBORN, _OLDEST, _CROSSED]).astype(np.int32)
        return dolfinx_mesh.meshtags(self.mesh, 1, facets, marks)

    def _rate(self, key: str) -> Expr:
        given = AgeRate.at(self.case, key).given
        if not isinstance(given, Schedule):
            return self._scope.ufl(key, given)
        element = basix.ufl.quadrature_element("triangle", degree=self._quadrature)
        self._tables.append((given, fem.Function(fem.functionspace(self.mesh, element))))
        return self._tables[-1][1]

    def use(self, case: AgeCase) -> None:
        """Take the parameters of a case that differs in nothing else."""
        self.case = case
        self._scope.set(case.parameters)

    def move_to(self, start: float) -> bool:
        """Begin the step at this time, and say whether a life table has changed."""
        self._start.value = start
        span = start + self.step * self.height * np.array([1e-9, 1 - 1e-9])
        periods = [np.searchsorted(schedule.times, span).tolist() for schedule, _ in self._tables]
        if periods == self._periods and all(first == last for first, last in periods):
            return False
        self._periods = periods
        for schedule, function in self._tables:
            space = function.function_space
            values = tabulate(schedule, self.corners * self.step + (0, start), space.element.interpolation_points)
            function.x.array[space.dofmap.list] = values
        return True

    def set_total(self, total: np.ndarray) -> None:
        """Give P over the step, as Legendre coefficients."""
        self._total.x.array[:] = total @ self.in_time

    def _moments(self, form: fem.Form) -> np.ndarray:
        rows = []
        for order, polynomial in enumerate(self.in_time):
            self._weight.x.array[:] = polynomial
            rows.append((2 * order + 1) * self.step / self.height * fem.assemble_vector(form).array)
        return np.array(rows)

    def birth_rows(self) -> np.ndarray:
        """The matrix that takes u to the Legendre coefficients of ∫ β u da."""
        return self._moments(self._births)

    @cached_property
    def total_rows(self) -> np.ndarray:
        """The matrix that takes u to the Legendre coefficients of ∫ u da."""
        return self._moments(self._numbers)

    def death_row(self) -> np.ndarray:
        """Takes u to the deaths in the step, as a loss."""
        return np.asarray(self.step**2 * fem.assemble_vector(self._deaths).array)

    def source(self) -> np.ndarray:
        """The load of the source. Its sum times the step is the number added."""
        return np.asarray(self.step * fem.assemble_vector(self._source).array)

    @cached_property
    def newborn_loads(self) -> np.ndarray:
        """The load of each Legendre polynomial in time, entering at age 0."""
        cell = self._unknowns[self._along(0, 0)[0][0]]
        return np.array([self._entering.times(np.isin(np.arange(len(row)), cell) * row) for row in self.in_time])

    def load_of(self, profile: Profile) -> np.ndarray:
        """The load of those alive at the beginning of the step."""
        unknowns, polynomials = self._floor
        extended = np.zeros(len(self._nodes))
        extended[unknowns] = (polynomials @ profile.coefficients[..., None])[..., 0]
        return self._entering.times(extended)

    @cached_property
    def _error(self) -> fem.Form:
        return compile_form((self.u - self._exact) ** 2 * ufl.dx(degree=self._quadrature + 4))

    def squared_error(self, u: np.ndarray) -> float:
        """∫∫ (u − exact)² over the step."""
        self.u.x.array[:] = u
        return float(self.step**2 * fem.assemble_scalar(self._error))
