"""The equilibria of a case with ages and space. Each total is a component, and so are the births."""

from collections.abc import Callable
from typing import Any

import numpy as np

from popfem.problems.accuracy.work import cohort_work
from popfem.problems.age_dispersal.habitat import open_habitat
from popfem.problems.branches.ages import Equilibria
from popfem.problems.branches.dial import Dial
from popfem.problems.branches.dispersal import finer_mesh
from popfem.problems.branches.family import Invasion
from popfem.problems.cohorts.population import Population
from popfem.problems.cohorts.state import State
from popfem.problems.dispersal.meshing import meshed
from popfem.problems.resolution import Resolution
from popfem.problems.solution import at_own_points
from popfem.runtime.parallel import total
from popfem.solvers.operators import dominant_mode, solve_roughly

_ACCURATE = 1e-5  # the residual of a linear solve. One of them gives the tangent, whose zero is a fold
_SWEEPS = 250  # of all the cohorts, that one state and its stability take


class AgesInSpace(Equilibria):
    """Φ' is known only by what it does to a change, which costs one life."""

    is_dear = True

    def __init__(self, dial: Dial, resolution: Resolution) -> None:
        super().__init__(dial, resolution)
        if dial.shapes_mesh:
            raise dial.refusal("is no rate, and with ages and space only rates can be followed")
        assert resolution.mesh
        case = resolution.applied(dial.case)
        self.mesh = meshed(case, resolution.mesh, most_halvings=0)
        self.habitat = self.enter_context(open_habitat(case, self.mesh))
        population, basis = self.search(0.0).population, self.habitat.space.basis
        self.count, lattice = len(population.crowding) + 1, population.lattice
        self.component = np.repeat(np.arange(self.count), population.sites.count)
        legs = lattice.classes * lattice.cohort_nodes
        self.work = cohort_work(
            legs * int(total(population.sites.count)), _SWEEPS, True, 0, _SWEEPS * legs * basis.count
        )
        self.figures = {"unknowns": basis.count * lattice.classes * (lattice.degree + 1), "degree": basis.degree}
        self.figures |= {"cells": self.mesh.domain.cell_count, "age_cells": resolution.age_cells}
        self.warnings += self.mesh.domain.warnings

    def population(self, q: float) -> Population:
        assert self.dial.name
        self.habitat.problem.scope.set({self.dial.name: self.dial.value(q)})
        return self.habitat.population()

    def start(self, population: Population) -> State:
        return self.habitat.start(population)

    def summed(self, values: np.ndarray) -> np.ndarray:
        return total(values)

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

    def invasions(self, place: np.ndarray, held: np.ndarray) -> list[Invasion]:
        """The rate is the factor by which Φ multiplies a sparse population, less 1."""
        if not held.any():
            return []
        slope, units = self._scaled_slope(place, held)
        factor, mode, _ = dominant_mode(slope, 1.0 * held[self.component], self.habitat.space.sites.shared)
        return [Invasion(held, factor - 1, np.abs(mode) * units)]

    def carried(self, other: Any, array: np.ndarray) -> np.ndarray:
        source, points = other.habitat.space, self.habitat.space.sites.points
        assert points is not None

        def at(points: np.ndarray) -> np.ndarray:
            return np.array(list(map(source.at_points(points), array[:-1].reshape(self.count, -1))))

        return np.append(np.nan_to_num(at_own_points(at, points)), array[-1])

    def finer(self) -> Resolution:
        return finer_mesh(self.resolution, self.mesh)
