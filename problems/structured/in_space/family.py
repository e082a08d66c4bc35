"""The equilibria of a case with ages and space."""

from collections.abc import Callable
from typing import Self

import numpy as np

from popfem.analyses.accuracy.work import cohort_work
from popfem.analyses.branches.family import Invasion
from popfem.analyses.resolution import Resolution
from popfem.cases.age_dispersal import AgeDispersalCase
from popfem.problems.resolving import at_resolution
from popfem.problems.spatial.family import finer_mesh
from popfem.problems.spatial.meshing import meshed
from popfem.problems.structured.family import Equilibria
from popfem.problems.structured.in_space.habitat import Habitat
from popfem.problems.varied import Varied
from popfem.runtime.parallel import at_own_points, total
from popfem.runtime.thresholds import TRACE
from popfem.solvers.operators import dominant_mode, solve_roughly

_ACCURATE = 1e-5  # the residual of a linear solve. One of them gives the tangent, whose zero is a fold
_SWEEPS = 250  # of all the cohorts, that one state and its stability take


class HabitatFamily(Equilibria[AgeDispersalCase]):
    """Φ' is known only by what it does to a change, which costs one life."""

    is_dear = True

    def __init__(self, parameter: Varied[AgeDispersalCase], resolution: Resolution) -> None:
        super().__init__(parameter, resolution)
        if parameter.shapes_mesh:
            raise parameter.refusal("is no rate, and with ages and space only rates can be followed")
        assert resolution.mesh
        case = at_resolution(parameter.case, resolution)
        self.mesh = meshed(case, resolution.mesh, most_halvings=0)
        self.habitat = self.enter_context(Habitat(case, self.mesh))
        population, basis = self._number_components(), self.habitat.space.basis
        lattice = population.lattice
        legs = lattice.classes * lattice.cohort_nodes
        self.work = cohort_work(
            legs * int(total(population.sites.count)), _SWEEPS, True, 0, _SWEEPS * legs * basis.count
        )
        self.figures = {"unknowns": basis.count * lattice.classes * (lattice.degree + 1), "degree": basis.degree}
        self.figures |= {"cells": self.mesh.domain.cell_count, "age_cells": resolution.age_cells}
        self.warnings += self.mesh.domain.warnings

    def dynamics(self, q: float) -> Habitat:
        assert self.parameter.name
        self.habitat.problem.scope.set({self.parameter.name: self.parameter.value(q)})
        return self.habitat

    def _scaled_slope(
        self, place: np.ndarray, among: np.ndarray
    ) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
        """Φ' among some components, in units of what one life makes of each; and those units."""
        unknowns, sites, inside = self.with_traces(place), self.habitat.space.sites, among[self.component]
        sizes = np.maximum(np.abs(unknowns), np.abs(self.outcome(unknowns, place[-1])))
        units = sites.peaks(sizes.reshape(self.count, -1))[self.component]
        return lambda change: inside * self.slope(unknowns, place[-1], inside * units * change) / units, units

    def inverse(self, place: np.ndarray, held: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        if held.all():
            return np.zeros_like
        (slope, units), shared = self._scaled_slope(place, ~held), self.habitat.space.sites.shared
        return lambda right: (
            units * solve_roughly(lambda change: change - slope(change), right / units, shared, _ACCURATE)
        )

    def _feeds(self, place: np.ndarray, among: np.ndarray) -> np.ndarray:
        slope, sites = self._scaled_slope(place, among)[0], self.habitat.space.sites
        fed = [
            sites.peaks(slope(1.0 * (self.component == one)).reshape(self.count, -1)) for one in np.flatnonzero(among)
        ]
        return np.array(fed)[:, among] > TRACE

    def _invasion(self, place: np.ndarray, group: np.ndarray) -> Invasion:
        slope, units = self._scaled_slope(place, group)
        factor, mode, _ = dominant_mode(slope, 1.0 * group[self.component], self.habitat.space.sites.shared)
        return Invasion(group, factor - 1, np.abs(mode) * units)

    def carried(self, other: Self, array: np.ndarray) -> np.ndarray:
        source, points = other.habitat.space, self.habitat.space.points

        def at(points: np.ndarray) -> np.ndarray:
            return np.array(
                list(map(source.at_points(points), array[:-1].reshape(self.count // source.sites.species, -1)))
            )

        return np.append(np.nan_to_num(at_own_points(at, points)), array[-1])

    def finer(self) -> Resolution:
        return finer_mesh(self.resolution, self.mesh)
