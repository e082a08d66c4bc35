"""The mesh and the polynomials of one time step, and their traces along lines of equal age or time."""

from collections.abc import Callable
from functools import cached_property

import basix.ufl
import numpy as np
import shapely
import ufl
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh

from popfem.cases.schedules import Schedule
from popfem.elements.polynomials import legendre
from popfem.meshes.quadrature import gauss_on
from popfem.meshes.reference import CellMap, basis_values
from popfem.meshes.strip import strip_grid
from popfem.problems.structured.alone.profile import Profile
from popfem.runtime.stack import load_mpi

_TRIANGLE = CellMap("triangle", 1)


class StripSpace:
    """Discontinuous elements on ``cells`` age steps, ``height`` of a step long. Coordinates count steps."""

    def __init__(self, cells: int, height: float, degree: int, step: float) -> None:
        self.cells, self.height, self.degree, self.step = cells, height, degree, step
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


def tabulate(schedule: Schedule, corners: np.ndarray, reference: np.ndarray) -> np.ndarray:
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
