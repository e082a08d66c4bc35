"""Several species in one array of unknowns: their space, and their edges, loads and upwinding taken together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem

from popfem.meshes.evaluation import PointEvaluator
from popfem.problems.spatial.density import DensitySpace
from popfem.problems.spatial.loads import FixedEdges, PointLoads
from popfem.problems.spatial.survey import Upwinding
from popfem.solvers.linear import cell_unknowns, owned_size
from popfem.solvers.system import System


class JointSpace(DensitySpace):
    """Mixed elements that hold each species' own. What it measures of a function is of the sum of the species."""

    def __init__(self, species: Mapping[str, DensitySpace]) -> None:
        self.names, self._parts = list(species), list(species.values())
        first = self._parts[0]
        self.domain, self.degree, self.exponent = first.domain, first.degree, first.exponent
        self.distance = self.preference = None
        self.discontinuous = any(part.jumps for part in self._parts)
        element = basix.ufl.mixed_element([part.space.ufl_element() for part in self._parts])
        self.space = self.domain.space(element)
        self.size, self.count = owned_size(self.space), sum(part.count for part in self._parts)
        #: For each species, where its unknowns are in the whole, ghosts included.
        self.places = [np.empty(len(part.weight_at_nodes), dtype=np.int32) for part in self._parts]
        for index, part in enumerate(self._parts):
            self.places[index][part.space.dofmap.list] = cell_unknowns(self.space)[..., index]

    @property
    def parts(self) -> Sequence[DensitySpace]:
        return self._parts

    def split(self, array: np.ndarray) -> list[np.ndarray]:
        ghosted = len(array) > self.size
        return [array[at if ghosted else at[: part.size]] for at, part in zip(self.places, self._parts, strict=True)]

    def joined(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        whole = np.empty(sum(map(len, arrays)), np.result_type(*arrays))
        for places, array in zip(self.places, arrays, strict=True):
            whole[places[: len(array)]] = array
        return whole

    def functions(self, function: fem.Function) -> list[fem.Function]:
        found = [fem.Function(part.space) for part in self._parts]
        for own, places in zip(found, self.places, strict=True):
            own.x.array[:] = function.x.array[places]
        return found

    def density(self, function: fem.Function, name: str = "u") -> fem.Function:
        return self._sampled(function, name)

    def sample(self, function: fem.Function, reference: np.ndarray) -> np.ndarray:
        each = zip(self._parts, self.functions(function), strict=True)
        return np.asarray(sum(part.sample(own, reference) for part, own in each))

    def cell_totals(self, function: fem.Function) -> np.ndarray:
        each = zip(self._parts, self.functions(function), strict=True)
        return np.asarray(sum(part.cell_totals(own) for part, own in each))

    def evaluator(self, points: np.ndarray, testing: bool = False, species: str | None = None) -> PointEvaluator:
        chosen = range(len(self.names)) if species is None else [self.names.index(species)]
        each = {index: self._parts[index].evaluator(points, testing) for index in chosen}
        first = each[chosen[0]]
        return _Sum(first.placed, first.unknowns, first.weights, self, each)


@dataclass(frozen=True)
class _Sum(PointEvaluator):
    """The sum of some species' densities at fixed points, for a function of all of them or a Derivative of one."""

    basis: JointSpace
    each: Mapping[int, PointEvaluator]

    def __call__(self, function: Any) -> np.ndarray:
        return np.asarray(sum(self._moved(index, one)(function) for index, one in self.each.items()))

    def _moved(self, index: int, evaluator: PointEvaluator) -> PointEvaluator:
        return replace(evaluator, unknowns=self.basis.places[index][evaluator.unknowns])


class JointEdges(FixedEdges):
    """The fixed edges of every species."""

    def __init__(self, each: Sequence[FixedEdges], basis: JointSpace) -> None:
        self._each, self._basis = each, basis
        self.names = {name for edges in each for name in edges.names}
        self.are_lethal = all(edges.are_lethal for edges in each)
        self.unknowns = np.concatenate([at[edges.unknowns] for at, edges in zip(basis.places, each, strict=True)])

    def values(self, /, **changes: float) -> np.ndarray:
        return self._basis.joined([edges.values(**changes) for edges in self._each])


class JointLoads(PointLoads):
    """The sources or the releases of every species."""

    def __init__(self, each: Sequence[PointLoads], basis: JointSpace) -> None:
        self._each, self._basis = each, basis
        self.sources = [source for loads in each for source in loads.sources]
        self.names = {name for loads in each for name in loads.names}

    def load(self, only: str = "", /, **changes: float) -> np.ndarray:
        return self._basis.joined([loads.load(only, **changes) for loads in self._each])


class JointUpwinding(Upwinding):
    """The upwinding of every species. ``tau_drift`` has theirs side by side."""

    def __init__(self, each: Sequence[Upwinding]) -> None:
        self._each, self.varies = each, any(one.varies for one in each)
        self.tau_drift = np.hstack([one.tau_drift for one in each])
        self.cells = np.unique(np.concatenate([one.cells for one in each]))

    def set(self, tau_drift: np.ndarray, system: System | None = None) -> None:
        self.tau_drift = tau_drift
        for one, own in zip(self._each, np.hsplit(tau_drift, len(self._each)), strict=True):
            one.set(own, system)

    def follow(self, system: System) -> bool:
        changes = [one.follow(system) for one in self._each]
        if any(changes):
            self.tau_drift = np.hstack([one.tau_drift for one in self._each])
        return any(changes)
