"""What the pixels do within a cell that its polynomials cannot follow. Every function is collective.

Integrating over pixels is exact for a density that is smooth within each cell, once it is divided by its weight. It is
not so under Fick's law where diffusion is rough, nor where individuals do not cross a cell in the time that it takes a
rough rate to act.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import ufl

from popfem.cases.fields import entries_of
from popfem.forms.formulas import Expr
from popfem.meshes.pixels.lattice import Pieces
from popfem.problems.dispersal.rates import ByHabitat
from popfem.problems.scope import SPARSE, Scope
from popfem.runtime.parallel import largest, total

if TYPE_CHECKING:
    from popfem.problems.dispersal.problem import Problem

_REACTIONS = ("growth", "mortality", "source")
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

    def means(self) -> tuple[np.ndarray, np.ndarray]:
        """Its mean and its harmonic mean in each cell, at the density 1."""
        scope, pixels = self.scope, self.scope.pixels
        assert pixels

        def values(pieces: Pieces) -> np.ndarray:
            return on_pieces(scope, self.diffusion, pieces, 1, 1) * on_pieces(scope, self.preference, pieces, 1, 1)

        mean = pixels.project(self.names, lambda pieces: [values(pieces)], 1, 0).ravel()
        least = _LEAST * np.maximum(mean, _LEAST * largest(mean)) + 1e-300
        inverse = pixels.project(self.names, lambda pieces: [1 / np.maximum(values(pieces), least[pieces.cells])], 1, 0)
        return mean, np.minimum(1 / np.maximum(inverse.ravel(), 1e-300), mean)

    def lowering(self, in_ufl: Expr) -> Expr:
        """The factor that brings its mean over each cell down to the harmonic one, given itself in UFL.

        In a rough cell the outcome is nearly constant, and in a smooth one it keeps its course.
        """
        assert self.scope.pixels
        (mean, harmonic), domain = self.means(), self.scope.pixels.domain
        ratio = np.divide(harmonic, mean, out=np.ones_like(mean), where=mean > 0)
        scalar = ufl.tr(in_ufl) / 2 if in_ufl.ufl_shape else in_ufl
        scalar = ufl.max_value(scalar, self.scope.constant(_LEAST**2 * largest(mean) + 1e-300))
        return domain.cellwise(ratio**2) + domain.cellwise((1 - ratio) * harmonic) / scalar


@dataclass(frozen=True)
class Unfollowed:
    """In each cell, the errors that rough growth, deaths, sources or taxis may leave, and that no degree would show."""

    in_total: np.ndarray  # relative
    in_density: np.ndarray
    in_rate: np.ndarray


def rough_names(problem: "Problem") -> set[str]:
    """The rasters in the rates that act on a density within a cell."""
    given, rasters = problem.given, problem.scope.rasters
    followed = {name.removeprefix("taxis.") for name in given if name.startswith("taxis.")}
    return (names_in(problem.scope, *map(given.get, _REACTIONS)) | followed) & {*rasters}


def unfollowed(problem: "Problem", densities: np.ndarray, span: float) -> Unfollowed:
    """For one species with this mean density in each cell, in a run of this length; 0 for a steady one.

    A net rate that departs by σ from its polynomial, over patches that take the time τ to cross, changes the density
    there by στ/(1 + στ) of itself, and the mean rate by σ times that. While the nodes are closer than the distance that
    is travelled in the time 1/σ, the comparison with one degree more shows this, and it is not counted again.
    """
    scope, given, pixels, survey = problem.scope, problem.given, problem.scope.pixels, problem.survey()
    assert pixels
    zero = np.zeros(len(densities))
    diffusion = np.maximum(np.trace(survey.diffusion, axis1=-2, axis2=-1).mean(axis=1) / 2, 1e-300)
    in_total, in_density, in_rate = zero, zero, zero

    def spreads(names: set[str], integrands: Any, count: int) -> np.ndarray:
        def with_squares(pieces: Pieces) -> Iterator[np.ndarray]:
            return (one**power for one in map(np.nan_to_num, integrands(pieces)) for power in (1, 2))

        found = pixels.project(names, with_squares, 2 * count, pixels.degree // 2)
        variances = found[1::2, :, 0] - (found[::2] ** 2).sum(axis=2)
        return np.sqrt(np.maximum(variances - 1e-9 * found[1::2, :, 0], 0))

    if names := names_in(scope, *map(given.get, _REACTIONS)):

        def reactions(pieces: Pieces) -> list[np.ndarray]:
            growth, deaths, source = (on_pieces(scope, given.get(one), pieces, SPARSE) for one in _REACTIONS)
            return [growth - deaths, source]

        of_rate, of_source = spreads(names, reactions, 2)
        pace = np.abs(survey.slope).mean(axis=1) + of_rate + (1 / span if span else survey.pace) + 1e-300
        pixel = np.minimum(min(scope.rasters[name].pixel_size for name in names & {*scope.rasters}), survey.spacing)
        hidden = 1 - 1 / (1 + np.minimum(pace * (survey.spacing / np.pi) ** 2 / diffusion, 1e100) ** 2)
        response = hidden / (pace + np.pi**2 * diffusion / (pixel * survey.spacing))
        in_rate, in_density = of_rate**2 * response, (of_source + of_rate * np.abs(densities)) * response
        in_total = in_rate / pace
    for name in (name for name in scope.rasters if f"taxis.{name}" in given):
        # At rest u goes like exp(χ h / D), so what the polynomials miss of that exponent is missed in u.
        (of_height,) = spreads({name}, lambda pieces, name=name: pieces.values([name], scope.values["t"]).values(), 1)
        sensitivity = given[f"taxis.{name}"]
        chi = pixels.project(
            {name, *(one for _, value in sensitivity for one in getattr(value, "names", ()))},
            lambda pieces, chi=sensitivity: [np.abs(on_pieces(scope, chi, pieces, 1))],  # type: ignore[misc]
            1,
            0,
        ).ravel()
        # The surface between the pixels' centres is smoother than they are, and a cell within a pixel follows it.
        exponent = (
            np.minimum(chi * of_height / diffusion, 1)
            * np.minimum(survey.spacing / scope.rasters[name].pixel_size, 1) ** 2
        )
        in_total, in_density = in_total + exponent**2, in_density + exponent * np.abs(densities)
    return Unfollowed(in_total, in_density, in_rate)


def mean_over(values: np.ndarray, *weights: np.ndarray) -> float:
    """The largest of the means of values over all cells, with each of these weights."""
    sums = total([[values @ np.abs(one), np.abs(one).sum()] for one in weights])
    return float((sums[:, 0] / np.maximum(sums[:, 1], 1e-300)).max())
