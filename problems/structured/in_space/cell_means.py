"""Checkpoints that hold one mean density for each age cell, in the continuous elements.

Their array ``state`` has the columns: the births, an earlier total, the age cells, any open class, and the released.
The last two kinds are numbers per area divided by the age step, and the released may be missing.
"""

import numpy as np

from popfem.problems.checkpoints import Snapshot
from popfem.problems.structured.cohorts.evolution import Cohorts
from popfem.problems.structured.cohorts.state import State
from popfem.problems.structured.in_space.habitat import Habitat


class CohortsFromMeans:
    """Stands for the cohorts in a checkpoint, and reads either kind."""

    def __init__(self, habitat: Habitat, cohorts: Cohorts) -> None:
        self._space, self._cohorts, self.save = habitat.space, cohorts, cohorts.save

    def load(self, snapshot: Snapshot) -> None:
        """The means get the slopes that their neighbours agree on, and the balance sheet begins here."""
        if "cohorts" in snapshot.record:
            return self._cohorts.load(snapshot)
        population, space = self._cohorts.population, self._space
        case, lattice = population.case, population.lattice
        columns = space.of_cells(np.moveaxis(snapshot.arrays["state"][space.sites.cells], -1, 0)[2:].copy())
        means, oldest, known = np.split(columns, [case.age_cells, case.age_cells + case.age.open])
        rises = np.pad(np.diff(means, axis=0), [(1, 1), (0, 0)], mode="edge" if len(means) > 1 else "constant")
        steepest = 2 * np.minimum(np.minimum(np.abs(rises[1:]), np.abs(rises[:-1])), np.abs(means))
        slopes = np.clip((rises[1:] + rises[:-1]) / 2, -steepest, steepest) * (rises[1:] * rises[:-1] > 0)
        values = np.zeros((lattice.classes, lattice.degree + 1, space.sites.count))
        values[: len(means)] = means[:, None] + slopes[:, None] * (lattice.nodes[:, None] - 0.5)
        values[len(means) : len(means) + len(oldest)] = oldest[:, None]
        released = np.zeros((len(case.release_ages), space.sites.count))
        released[: len(known)] = lattice.step * known
        ages = self._cohorts.ages_of_release(taken := len(snapshot.record["rows"]) - 1)
        self._cohorts.resume(taken, State.of(population, values, released=released, ages=ages))
