"""What the pixels do within a cell that its polynomials cannot follow. Every function is collective.

Integrating over pixels is exact for a density that is smooth within each cell, once it is divided by its weight. It is
not so under Fick's law where diffusion is rough, nor where individuals do not cross a cell in the time that it takes a
rough rate to act.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import ufl

from popfem.cases.fields import entries_of
from popfem.forms.formulas import Expr
from popfem.meshes.pixels.lattice import Pieces
from popfem.problems.scope import Scope
from popfem.problems.spatial.rates import ByHabitat
from popfem.runtime.parallel import largest

_LEAST = 1e-9  # of a cell's mean conductance: a barrier's is taken to be at least this, so that it has a reciprocal


def names_in(scope: Scope, *rates: ByHabitat | None) -> set[str]:
    """The names in some rates, if they use any raster; and otherwise none."""
    entries = (entry for given in rates for _, value in given or () for _, entry in entries_of(value))
    names = {name for entry in entries for name in getattr(entry, "names", ())}
    return names if names & {*scope.rasters} else set()


def on_pieces(scope: Scope, given: ByHabitat | None, pieces: Pieces, u: float, absent: float = 0.0) -> np.ndarray:
    """A rate on pieces of cells, at a density. A tensor counts as the mean of its diagonal."""
    assert scope.pixels
    found = np.full(len(pieces.cells), absent)
    for key, value in dict(given or ()).items():
        holds = np.array([used == key for used, _ in given or ()])[scope.pixels.domain.habitat_marks[pieces.cells]]
        entries = [value[0][0], value[1][1]] if isinstance(value, tuple) else [value] * (value is not None)
        each = []
        for entry in entries:
            known = scope.pixels.variables(getattr(entry, "names", ()), pieces)
            values = scope.numbers(key, entry, None, **known, u=u).real
            each.append(np.trace(values, axis1=-2, axis2=-1) / 2 if values.shape[-2:] == (2, 2) else values)
        found = np.where(holds, sum(each) / len(each), found) if each else found
    return found


@dataclass(frozen=True)
class Conductance:
    """The factor of grad c in the diffusive flux: D w by Fick's law, and the preference w in ecological diffusion.

    Across stripes it acts as its harmonic mean, but a cell's polynomials feel its mean. The truth lies between.
    """

    scope: Scope
    diffusion: ByHabitat | None
    preference: ByHabitat | None

    @classmethod
    def of(cls, scope: Scope, given: Mapping[str, ByHabitat], ecological: bool) -> "Conductance":
        """From one species' rates."""
        return cls(scope, None if ecological else given["diffusion"], given.get("preference"))

    @property
    def names(self) -> set[str]:
        """Those that it uses; none if it is the same on every pixel."""
        return names_in(self.scope, self.diffusion, self.preference)

    def values(self, pieces: Pieces) -> np.ndarray:
        """Its value on each, at the density 1."""
        diffusion, preference = (on_pieces(self.scope, one, pieces, 1, 1) for one in (self.diffusion, self.preference))
        return np.asarray(diffusion * preference)

    def means(self) -> tuple[np.ndarray, np.ndarray]:
        """Its mean and its harmonic mean in each cell, at the density 1."""
        values, pixels = self.values, self.scope.pixels
        assert pixels
        mean = pixels.project(self.names, lambda pieces: [values(pieces)], 1, 0).ravel()
        least = _LEAST * np.maximum(mean, _LEAST * largest(mean)) + 1e-300
        inverse = pixels.project(self.names, lambda pieces: [1 / np.maximum(values(pieces), least[pieces.cells])], 1, 0)
        return mean, np.minimum(1 / np.maximum(inverse.ravel(), 1e-300), mean)

    def lowering(self, scalar: Expr) -> Expr:
        """The factor that brings its mean over each cell down to the harmonic one, given itself as a scalar in UFL.

        In a rough cell the outcome is nearly constant, and in a smooth one it keeps its course.
        """
        assert self.scope.pixels
        (mean, harmonic), domain = self.means(), self.scope.pixels.domain
        ratio = np.divide(harmonic, mean, out=np.ones_like(mean), where=mean > 0)
        scalar = ufl.max_value(scalar, self.scope.constant(_LEAST**2 * largest(mean) + 1e-300))
        return domain.cellwise(ratio**2) + domain.cellwise((1 - ratio) * harmonic) / scalar
