"""What acts on a density besides its terms: Dirichlet conditions, and sources at points and along lines."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from popfem.cases.formulas import Rate
from popfem.cases.loading import located
from popfem.problems.scope import Scope
from popfem.problems.spatial.density import DensitySpace
from popfem.runtime.errors import InputError, at_point
from popfem.runtime.parallel import first_flagged, together
from popfem.runtime.tangents import linearly

_INSIDE = 1e-8  # of a cell


class FixedEdges:
    """The edges with a given density, by name. Every method is collective."""

    def __init__(
        self, densities: Mapping[str, Rate], basis: DensitySpace, scope: Scope, keys: Mapping[str, str] | None = None
    ) -> None:
        """``keys`` says where each density was written, if that is not ``boundary.NAME.u``."""
        self._densities, self._basis, self._scope = densities, basis, scope
        self._keys = keys or {name: f"boundary.{name}.u" for name in densities}
        #: The names that turn densities into unknowns: those of the edges' formulas, and those of the weight.
        self.names = {name for rate in densities.values() for name in scope.names("", rate)}
        self.names |= basis.preference.names if basis.preference else set()
        #: Whether every density is the plain number 0.
        self.are_lethal = all(getattr(rate, "tree", None) == 0 for rate in densities.values())
        #: The unknowns on each edge, ghosts included.
        self.on_edge = {name: basis.unknowns_on([name]) for name in densities}
        # Where the special basis itself vanishes, the unknowns stay free.
        self._fixed = {name: found[basis.weight_at_nodes[found] > 0] for name, found in self.on_edge.items()}
        self.unknowns = np.unique(np.concatenate([np.zeros(0, dtype=np.int32), *self._fixed.values()]))
        nodes = basis.nodes if densities else np.zeros(0)
        if densities and (domain := basis.domain).barriers:  # a formula may jump there, and each side needs its own
            cells = basis.space.dofmap.list
            nodes[cells] += _INSIDE * (domain.nodes.mean(axis=1, keepdims=True) - nodes[cells])
        self._points = {name: nodes[unknowns] for name, unknowns in self._fixed.items()}

    def values(self, /, **changes: float) -> np.ndarray:
        """This rank's unknowns as the edges give them, with the scope's values or these changes to them."""
        found = np.zeros(len(self._basis.weight_at_nodes), np.result_type(float, *self._scope.constants.values()))
        weights = self._basis.weights_with(**changes) if self._basis.preference else self._basis.weight_at_nodes
        for name, unknowns in self._fixed.items():  # where two meet, the later one holds
            key, rate, points = self._keys[name], self._densities[name], self._points[name]
            densities = together(lambda: self._scope.numbers(key, rate, points, **changes))  # noqa: B023
            if point := first_flagged(~np.isfinite(densities), points):
                when = f" and t = {self._scope.values['t']:.6g}" if "t" in rate.names else ""
                message = (
                    f"is not a finite number at {at_point(point)}{when}. Guard it there with abs(), max() or where()."
                )
                raise InputError(located(self._scope.path, key, message))
            found[unknowns] = densities / weights[unknowns]
        return found[: self._basis.size]


class PointLoads:
    """The domain's sources of some kinds, such as "release" or "species.NAME.release". Every method is collective."""

    def __init__(self, kinds: set[str], basis: DensitySpace, scope: Scope) -> None:
        self._basis, self._scope = basis, scope
        self.sources = [source for source in basis.domain.sources if source.key.rpartition(".")[0] in kinds]
        #: The names that their rates use.
        self.names = {name for source in self.sources for name in scope.names("", source.rate)}
        self._tests = [basis.evaluator(source.points, testing=True) for source in self.sources]

    def load(self, only: str = "", /, **changes: float) -> np.ndarray:
        """Their action on this rank's test functions, or that of the one with the key ``only``.

        The rates are taken at the scope's values, with any changes that are given.
        """
        load = np.zeros(self._basis.size, np.result_type(float, *self._scope.constants.values()))
        for source, test in zip(self.sources, self._tests, strict=True):
            if only in ("", source.key):
                load += linearly(partial(self._basis.load, test), source.strengths(self._scope.values | changes))
        return load
