"""The upwind DG forms of one time step, compiled and assembled once and then reused.

Everything that varies in time alone (births, the total, the open class) is a sum of Legendre polynomials in
time over the step. Every rank holds the whole strip, which is small.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
import shapely
import ufl
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh

from popfem.cases.age import AgeCase
from popfem.cases.schedules import Schedule
from popfem.elements.polynomials import legendre
from popfem.forms import ages as terms
from popfem.forms.dispersal import deaths
from popfem.forms.formulas import Expr
from popfem.meshes.reference import CellMap, basis_values
from popfem.meshes.strip import strip_grid
from popfem.problems.age.profile import Profile, gauss_on
from popfem.problems.age.rates import AgeRate
from popfem.problems.symbols import Symbols
from popfem.runtime.compiler import compile_form
from popfem.runtime.stack import load_mpi
from popfem.solvers.bordered import Operator

_TRIANGLE = CellMap("triangle", 1)
_EARLIER, _NEWBORN, _OLDEST, _CROSSED = 1, 2, 3, 4  # kinds of side


class Strip:
    """The strip of ``cells`` age steps, ``height`` of a step long."""

    def __init__(self, case: AgeCase, cells: int, height: float) -> None:
        self.case, self.cells, self.height, self.degree = case, cells, height, case.method.degree
        self.step = case.age.max / cells
        grid = strip_grid(cells, height)
        element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
        self.mesh = dolfinx_mesh.create_mesh(load_mpi().COMM_SELF, grid.cells, ufl.Mesh(element), grid.points)
        self.corners = self.mesh.geometry.x[:, :2][self.mesh.geometry.dofmaps[0]]
        self.space = fem.functionspace(self.mesh, ("DG", self.degree))
        self._unknowns = self.space.dofmap.list
        self._nodes = np.empty((self._unknowns.size, 2))
        self._nodes[self._unknowns] = _TRIANGLE.push_forward(self.corners, self.space.element.interpolation_points)
        #: Each Legendre polynomial in time, as a member of the space.
        self.in_time = legendre(self.degree, 2 * self._nodes[:, 1] / height - 1).T

        self.u, self._total, self._weight = (fem.Function(self.space) for _ in range(3))
        self._start = fem.Constant(self.mesh, 0.0)
        self._symbols = Symbols(self.mesh, case.parameters, {"P": self._total})
        self._step = self._symbols.number(self.step)
        age, time = self._step * ufl.SpatialCoordinate(self.mesh)
        self._symbols.values |= {"a": age, "t": self._start + time}
        self._quadrature = 2 * self.degree + 6  # room for a mortality that is steep within a cell
        self._tables: list[tuple[Schedule, fem.Function]] = []
        self._periods: list[Any] = []
        self._build_forms()

    def _build_forms(self) -> None:
        u, v, normal = ufl.TrialFunction(self.space), ufl.TestFunction(self.space), ufl.FacetNormal(self.mesh)
        dx = ufl.Measure("dx", self.mesh, metadata={"quadrature_degree": self._quadrature})
        sides = self._sides()
        ds, between = (ufl.Measure(kind, self.mesh, subdomain_data=sides) for kind in ("ds", "dS"))
        mortality, fertility, source = (self._rate(f"rates.{name}") for name in ("mortality", "fertility", "source"))
        self._exact = self._symbols.translate("exact.u", self.case.exact.u) if self.case.exact else None
        if self.case.exact and self.case.exact.manufacture:
            source = terms.missing_source(mortality, self._exact, self._step)

        transport = terms.ageing_in_cell(u, v) * dx + terms.outflow(u, normal) * v * ds
        transport += terms.upwind_flux(u, v, normal) * between(_CROSSED)
        self.operator = Operator(compile_form(transport - self._step * deaths(mortality, u) * v * dx))
        self._entering = Operator(compile_form(u * v * ds((_EARLIER, _NEWBORN)))).assemble()
        self._births = compile_form(terms.births(fertility, v) * self._weight * dx)
        self._deaths = compile_form(deaths(mortality, v) * dx)
        self._source = compile_form(source * v * dx)
        # The term in P is there so that no derivative of these is an empty form.
        nothing = (
            self._symbols.number(0)
            * self._total
            * sum(self._symbols.values[name] for name in ("a", *self.case.parameters))
        )
        self._gains = [
            (gain + nothing) * v * dx for gain in (deaths(mortality, self.u) + source, terms.births(fertility, self.u))
        ]
        self._changes: dict[str, list[fem.Form]] = {}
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
            return self._symbols.translate(key, given)
        element = basix.ufl.quadrature_element("triangle", degree=self._quadrature)
        self._tables.append((given, fem.Function(fem.functionspace(self.mesh, element))))
        return self._tables[-1][1]

    def use(self, case: AgeCase) -> None:
        """Take the parameters of a case that differs in nothing else."""
        self.case = case
        for name, value in case.parameters.items():
            self._symbols.set(name, value)

    def changes(self, u: np.ndarray, by: str | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With u held: the derivatives of the load and of the births' coefficients by a parameter, or along a
        change of P.
        """
        key = by if isinstance(by, str) else ""
        if key not in self._changes:
            change = (
                (lambda gain: ufl.diff(gain, self._symbols.values[key]))
                if key
                else (lambda gain: ufl.derivative(gain, self._total, self._weight))
            )
            self._changes[key] = [compile_form(change(gain)) for gain in self._gains]
        self.u.x.array[:] = u
        self._weight.x.array[:] = 0 if key else by @ self.in_time
        load, births = (self.step * fem.assemble_vector(form).array for form in self._changes[key])
        return load, (2 * np.arange(self.degree + 1) + 1) / self.height * (self.in_time @ births)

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
            values = _tabulate(schedule, self.corners * self.step + (0, start), space.element.interpolation_points)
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

    def _along(self, axis: int, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The cells with a side on the line where one coordinate has this value, in order, and the sides' edges."""
        on_line = self.corners[..., axis] == level
        cells = np.flatnonzero(on_line.sum(axis=1) == 2)
        ends = np.sort(self.corners[cells, :, 1 - axis][on_line[cells]].reshape(-1, 2), axis=1)
        order = np.argsort(ends[:, 0])
        return cells[order], np.r_[ends[order, 0], ends.max()]

    def _basis(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The basis of each cell at its own points (cells, points, 2)."""
        corners = self.corners[cells]
        reference = (points - corners[:, :1]) @ np.linalg.inv(corners[:, 1:] - corners[:, :1])
        return basis_values(self.space.element.basix_element, reference.reshape(-1, 2)).reshape(*points.shape[:2], -1)

    def _trace(self, cells: np.ndarray, edges: np.ndarray, axis: int, level: float) -> np.ndarray:
        """For each cell, the matrix from its unknowns to Legendre coefficients along its piece of a line."""
        along = gauss_on(edges, self.degree + 1)[0]
        points = np.insert(along[..., None], axis, level, axis=-1)
        reference, weights = (row[0] for row in gauss_on(np.array([-1.0, 1.0]), self.degree + 1))
        return np.asarray(
            (legendre(self.degree, reference).T * weights * (np.arange(self.degree + 1) + 0.5)[:, None])
            @ self._basis(cells, points)
        )

    @cached_property
    def newborn_loads(self) -> np.ndarray:
        """The load of each Legendre polynomial in time, entering at age 0."""
        cell = self._unknowns[self._along(0, 0)[0][0]]
        return np.array([self._entering.times(np.isin(np.arange(len(row)), cell) * row) for row in self.in_time])

    @cached_property
    def leaving_rows(self) -> np.ndarray:
        """The matrix that takes u to the Legendre coefficients of u at the last age."""
        cells, edges = self._along(0, self.cells)
        rows = np.zeros_like(self.in_time)
        rows[:, self._unknowns[cells[0]]] = self._trace(cells, edges, 0, self.cells)[0]
        return rows

    @cached_property
    def _floor(self) -> tuple[np.ndarray, np.ndarray]:
        cells, edges = self._along(1, 0)
        unknowns = self._unknowns[cells]
        return unknowns, legendre(self.degree, 2 * (self._nodes[unknowns, 0] - edges[:-1, None]) - 1)

    def load_of(self, profile: Profile) -> np.ndarray:
        """The load of those alive at the beginning of the step."""
        unknowns, polynomials = self._floor
        extended = np.zeros(len(self._nodes))
        extended[unknowns] = (polynomials @ profile.coefficients[..., None])[..., 0]
        return self._entering.times(extended)

    def section(self, level: float) -> Callable[[np.ndarray, float], Profile]:
        """A function from u, and the number in the open class, to the profile this far into the step."""
        return self._last_section if level == self.height else self._section(level)

    @cached_property
    def _last_section(self) -> Callable[[np.ndarray, float], Profile]:
        return self._section(self.height)

    def _section(self, level: float) -> Callable[[np.ndarray, float], Profile]:
        if level == self.height:
            cells, edges = self._along(1, level)
        else:
            times = self.corners[..., 1]
            lone = times == np.where(times.sum(axis=1, keepdims=True) < 1.5 * self.height, self.height, 0)
            tip, base = self.corners[lone][:, None], self.corners[~lone].reshape(-1, 2, 2)
            ends = np.sort((tip + (base - tip) * ((level - tip[..., 1:]) / (base - tip)[..., 1:]))[..., 0], axis=1)
            cells = np.argsort(ends.sum(axis=1))
            edges = np.r_[ends[cells, 0], self.cells]
        trace, unknowns, ages = self._trace(cells, edges, 1, level), self._unknowns[cells], self.step * edges
        return lambda u, oldest: Profile(ages, (trace @ u[unknowns, None])[..., 0], oldest)

    @cached_property
    def corner_values(self) -> tuple[np.ndarray, np.ndarray]:
        """Unknowns and weights that give u at each age node but 0, at the end of the step, from the younger side."""
        oldest = self.corners[..., 0].max(axis=1, keepdims=True)
        cells = np.flatnonzero((self.corners[..., 0] == oldest).sum(axis=1) == 2)
        cells = cells[np.argsort(oldest[cells, 0])]
        points = np.stack([oldest[cells], np.full_like(oldest[cells], self.height)], axis=-1)
        return self._unknowns[cells], self._basis(cells, points)[:, 0]

    @cached_property
    def _error(self) -> fem.Form:
        return compile_form((self.u - self._exact) ** 2 * ufl.dx(degree=self._quadrature + 4))

    def squared_error(self, u: np.ndarray) -> float:
        """∫∫ (u − exact)² over the step."""
        self.u.x.array[:] = u
        return float(self.step**2 * fem.assemble_scalar(self._error))


def _tabulate(schedule: Schedule, corners: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """A life table at the quadrature points of triangles; its mean over any triangle that a break cuts."""
    values = schedule(*_TRIANGLE.push_forward(corners, reference).transpose(2, 0, 1))
    margin = 1e-9 * np.ptp(corners, axis=1).max()
    low, high = corners.min(axis=1) + margin, corners.max(axis=1) - margin
    lines = (schedule.ages, schedule.times)
    first, last = (
        np.stack([np.searchsorted(lines[axis], bound[:, axis]) for axis in (0, 1)], axis=1) for bound in (low, high)
    )
    for cell in np.flatnonzero((first != last).any(axis=1)):
        ages, times = (np.r_[low[cell, k], lines[k][first[cell, k] : last[cell, k]], high[cell, k]] for k in (0, 1))
        boxes = shapely.box(ages[:-1, None], times[:-1], ages[1:, None], times[1:])
        areas = shapely.area(shapely.intersection(boxes, shapely.Polygon(corners[cell])))
        values[cell] = np.average(
            schedule((ages[:-1] + ages[1:])[:, None] / 2, (times[:-1] + times[1:]) / 2), weights=areas
        )
    return values
