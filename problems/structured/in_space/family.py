"""The equilibria of a case with ages and space."""

from typing import Self

import numpy as np

from popfem.analyses.accuracy.work import cohort_work
from popfem.analyses.resolution import Resolution
from popfem.cases.age_dispersal import AgeDispersalCase
from popfem.problems.resolving import at_resolution
from popfem.problems.spatial.family import finer_mesh
from popfem.problems.spatial.meshing import meshed
from popfem.problems.structured.family import Equilibria
from popfem.problems.structured.in_space.habitat import Habitat
from popfem.problems.varied import Varied
from popfem.runtime.parallel import at_own_points, total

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
        segments = lattice.classes * lattice.cohort_nodes
        self.work = cohort_work(
            segments * int(total(population.sites.count)), _SWEEPS, True, 0, _SWEEPS * segments * basis.count
        )
        self.figures = {"unknowns": basis.count * lattice.classes * (lattice.degree + 1), "degree": basis.degree}
        self.figures |= {"cells": self.mesh.domain.cell_count, "age_cells": resolution.age_cells}
        self.warnings += self.mesh.domain.warnings

    def dynamics(self, q: float) -> Habitat:
        assert self.parameter.name
        self.habitat.problem.scope.set({self.parameter.name: self.parameter.value(q)})
        return self.habitat

    def carried(self, other: Self, array: np.ndarray) -> np.ndarray:
        source, points = other.habitat.space, self.habitat.space.points

        def at(points: np.ndarray) -> np.ndarray:
            return np.array(
                list(map(source.at_points(points), array[:-1].reshape(self.count // source.sites.species, -1)))
            )

        return np.append(np.nan_to_num(at_own_points(at, points)), array[-1])

    def finer(self) -> Resolution:
        return finer_mesh(self.resolution, self.mesh)
