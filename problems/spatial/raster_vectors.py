"""Vectors that come from rasters, in the plane of the mesh."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from popfem.cases.fields import entries_of
from popfem.forms.formulas import Expr
from popfem.forms.parabolic import Rate
from popfem.meshes.pixels.lattice import slope_name
from popfem.problems.scope import Scope


def slope_of(name: str, scope: Scope) -> Expr:
    """The gradient of the bilinear surface between the centres of a raster's pixels; or that of a local total."""
    if name in scope.totals:
        return ufl.grad(scope.symbols[name])
    return ufl.as_vector([scope.symbols[slope_name(name, axis)] for axis in range(2)])


def turned(drift: Rate | None, written: Iterable[Any], scope: Scope) -> Rate | None:
    """A drift in the axes of the plane. ``written`` are the values that the case gives it, by default or in habitats.

    If those use rasters, its two parts lie along the ``axes`` of one: if possible, one that says it is a vector.
    """
    names = {name for value in written for _, entry in entries_of(value) for name in entry.names}
    used = [raster for name, raster in scope.rasters.items() if name in names]
    raster = max(
        used,
        key=lambda one: (one.source.by_compass, one.source.by_grid, one.grid.is_curved, one.grid.in_degrees),
        default=None,
    )
    if not (drift and scope.pixels and raster and raster.is_turned):
        return drift
    axes = fem.Function(space := fem.functionspace(scope.pixels.domain.mesh, ("Lagrange", 1, (2, 2))))
    axes.x.array[:] = raster.axes(np.ascontiguousarray(space.tabulate_dof_coordinates()[:, :2])).ravel()
    return lambda u: axes * drift(u)
