"""Functions of the rasters as finite element functions that have the same integrals."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from popfem.cases.formulas import Formula
from popfem.cases.geometry import MeshTable
from popfem.cases.syntax import Node
from popfem.meshes.domain import Domain
from popfem.meshes.pixels.lattice import PLACES, Lattice, Pieces, rasters_in
from popfem.meshes.pixels.overlay import Integrands, Overlay
from popfem.meshes.pixels.polynomials import HIGHEST_DEGREE, orthonormal
from popfem.problems.pixels.blending import linear_span
from popfem.problems.pixels.facets import on_facets
from popfem.runtime.errors import InputError, at_point
from popfem.runtime.parallel import together, total

_PER_NODE = 3  # parts between two nodes, where pixels are divided
_ROUNDING = 1e-12  # of the largest mean: a smaller one is from pixels that only touch its cell


@dataclass(frozen=True)
class Field:
    """A formula's projection on the polynomials of a degree: in each cell, or else on one local ``facet`` of each."""

    tree: Node
    degree: int
    facet: int | None = None


class PixelFields:
    """The rasters under a domain, for elements of a degree. ``values`` has the present time and parameters.

    Every method is collective.
    """

    def __init__(self, mesh: MeshTable, domain: Domain, degree: int, values: Mapping[str, Any]) -> None:
        self.mesh, self.domain, self.values = mesh, domain, values
        #: The degree that makes the product of two basis functions with a function of the pixels exact.
        self.degree = min(2 * degree, HIGHEST_DEGREE)
        #: Further names for formulas, each with a function that returns its value in every cell.
        self.cellwise: dict[str, Callable[[], np.ndarray]] = {}
        self._area = float(total(domain.areas().sum()))
        self._finest = (self._area / domain.cell_count) ** 0.5 / (_PER_NODE * degree)
        self._functions: dict[Field, fem.Function] = {}
        self._waiting: list[Field] = []
        self._at_frames: dict[Field, dict[float, np.ndarray]] = {}  # projections at the two frames last used
        self._taken = dict(values)  # the values that the functions hold

    def on_pixels(self, names: Iterable[str]) -> set[str]:
        """Those of these names that change from pixel to pixel."""
        return {name for name in names if name in PLACES or name.split(".")[0] in self.mesh.rasters}

    def overlay(self, names: Iterable[str]) -> Overlay:
        """This rank's cells over the pixels that a function of these names needs."""
        domain, lattice = self.domain, Lattice.of(self.mesh, self.on_pixels(names), self._area, self._finest)
        if lattice.key not in domain.overlays:
            domain.overlays[lattice.key] = Overlay(lattice, domain.cell_map, domain.nodes)
        return domain.overlays[lattice.key]

    def project(self, names: Iterable[str], integrands: Integrands, count: int, degree: int) -> np.ndarray:
        """As ``Overlay.project``, for functions of these names. The degree 0 gives their means."""

        def work() -> np.ndarray:
            overlay = self.overlay(names)
            return overlay.project(integrands, count, degree) if degree else overlay.means(integrands, count)[..., None]

        return together(work)

    def at(self, coefficients: np.ndarray, degree: int, reference: np.ndarray) -> np.ndarray:
        """Projections of a degree at the same reference points of each cell."""
        return np.asarray(coefficients @ orthonormal(self.domain.cell_map.cell, degree, reference))

    def variables(self, names: Collection[str], pieces: Pieces, time: float | None = None) -> dict[str, Any]:
        """The values of names on some pieces, now or at another time."""
        time = self.values["t"] if time is None else time
        found = {**self.values, "t": time, **pieces.values(self.on_pixels(names), time)}
        return found | {name: self.cellwise[name]()[pieces.cells] for name in self.cellwise.keys() & {*names}}

    def integrands(self, trees: Sequence[Node], time: float | None = None) -> Integrands:
        """The values of formulas on pieces. One that is not finite is an InputError."""
        formulas = [Formula("", tree) for tree in trees]
        names = {name for formula in formulas for name in formula.names}

        def evaluated(pieces: Pieces) -> Iterator[np.ndarray]:
            values = self.variables(names, pieces, time)
            for formula in formulas:
                if not np.isfinite(found := formula(values)).all():
                    raise InputError(self._about_undefined(formula, pieces, values, int(np.isfinite(found).argmin())))
                yield found

        return evaluated

    def _about_undefined(self, formula: Formula, pieces: Pieces, values: Mapping[str, Any], index: int) -> str:
        place = at_point(self.mesh.as_given(pieces.points_of(np.array([index]))[0]))
        held = [f"{name} = {values[name][index]:.6g}" for name in sorted(formula.names & {*self.mesh.rasters})]
        held += [f"t = {values['t']:.6g}"] * self.uses_time(formula.names)
        return (
            f"A formula is not a finite number near {place}, where {' and '.join(held)}. Look for a division by zero, "
            "such as by a capacity or an ecological diffusion, or the root or logarithm of a negative number."
        )

    def uses_time(self, names: Collection[str]) -> bool:
        """Whether a function of these names changes as time passes."""
        return "t" in names or any(raster.varies for raster in rasters_in(self.mesh, names))

    def function(self, field: Field) -> fem.Function:
        """The function that holds a field. A new one is empty until ``fill`` is called."""
        if field not in self._functions:
            cell = self.domain.cell_map.cell
            variant = basix.LagrangeVariant.legendre if field.degree else basix.LagrangeVariant.unset
            element = basix.ufl.element("DG", cell, field.degree, lagrange_variant=variant)
            self._functions[field] = fem.Function(fem.functionspace(self.domain.mesh, element))
            self._waiting.append(field)
        return self._functions[field]

    def fill(self) -> None:
        """Give the new functions their values."""
        waiting, self._waiting = self._waiting, []
        self._renew(waiting)

    def follow(self) -> None:
        """Renew the functions that depend on a value that has changed."""
        changed = {name for name, value in self.values.items() if np.any(np.real(value) != self._taken.get(name))}
        self._taken = {name: np.real(value) for name, value in self.values.items()}

        def is_stale(names: frozenset[str]) -> bool:
            return not changed.isdisjoint(names) or ("t" in changed and self.uses_time(names))

        stale = [field for field in self._functions if changed and is_stale(Formula("", field.tree).names)]
        blended = set()
        for field in stale:
            names = Formula("", field.tree).names
            if not changed.isdisjoint(names):
                self._at_frames.pop(field, None)
            elif names.isdisjoint(self.cellwise) and self._blend(field):
                blended.add(field)
        self._renew([field for field in stale if field not in blended])

    def replan(self, name: str) -> None:
        """Renew the functions that use a raster whose values have changed."""
        for key in [key for key in self.domain.overlays if isinstance(key, tuple) and name in key]:
            del self.domain.overlays[key]  # its runs of equal pixels no longer hold
        self._at_frames.clear()
        self._renew([field for field in self._functions if name in Formula("", field.tree).names])

    def _blend(self, field: Field) -> bool:
        """Renew a field from its projections at two frames, if it is linear in time between them, as a wind is.

        A run then passes over the pixels once for each frame, and not for each stage of each step.
        """
        time = float(np.real(self.values["t"]))
        if not (span := linear_span(self.mesh, field.tree, time)):
            return False
        known = self._at_frames.get(field, {})
        known = {end: known[end] if end in known else self._projected([field], end)[0] for end in span}
        self._at_frames[field], share = known, (time - span[0]) / (span[1] - span[0])
        self._hold(field, (1 - share) * known[span[0]] + share * known[span[1]])
        return True

    def _renew(self, fields: list[Field]) -> None:
        """Fields of the same rasters share one pass over the pixels."""
        groups: dict[tuple[Any, ...], list[Field]] = {}
        for field in fields:
            groups.setdefault((self._rough_names(field), field.degree, field.facet), []).append(field)
        for group in groups.values():
            for field, coefficients in zip(group, self._projected(group), strict=True):
                self._hold(field, coefficients)

    def _rough_names(self, field: Field) -> tuple[str, ...]:
        return tuple(sorted(self.on_pixels(Formula("", field.tree).names)))

    def _projected(self, group: list[Field], time: float | None = None) -> np.ndarray:
        """The coefficients (fields, cells, polynomials) of fields that differ only in their formulas."""
        names, degree, facet = self._rough_names(group[0]), group[0].degree, group[0].facet
        integrands = partial(_real_parts, self.integrands([field.tree for field in group], time))
        if facet is None:
            found = self.project(names, integrands, len(group), degree)
        else:
            found = together(partial(on_facets, self.mesh, self.domain, facet, names, integrands, len(group), degree))
        if not degree:
            found[np.abs(found) < _ROUNDING * np.abs(found).max(axis=1, keepdims=True, initial=0)] = 0
        elif self.domain.cell_map.cell == "triangle":
            found *= 0.5**0.5  # Basix's polynomials have the norm 1, and ours the mean square 1
        return found

    def _hold(self, field: Field, coefficients: np.ndarray) -> None:
        function = self._functions[field]
        function.x.array[function.function_space.dofmap.list] = coefficients


def _real_parts(integrands: Integrands, pieces: Pieces) -> Iterator[np.ndarray]:
    return (values.real for values in integrands(pieces))
