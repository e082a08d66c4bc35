"""The rates sampled in every cell, and what they say about whether the mesh resolves them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from popfem.forms.coefficients import reaction_jacobian, transport_coefficients
from popfem.forms.dependence import parts_of
from popfem.forms.equation import Densities, Equation
from popfem.forms.formulas import Expr
from popfem.forms.interactions import at_densities
from popfem.forms.verhulst import Growth
from popfem.meshes.landscape import is_large
from popfem.meshes.reference import bounds
from popfem.problems.scope import Scope
from popfem.problems.spatial.density import DensitySpace
from popfem.problems.spatial.tensors import least_eigenvalue
from popfem.runtime.compiler import compile_expression
from popfem.runtime.errors import at_point
from popfem.runtime.parallel import anywhere, first_flagged, largest, smallest
from popfem.runtime.thresholds import SPARSE
from popfem.solvers.linear import owned_size, peak
from popfem.solvers.system import System

_NIL = 1e-20  # a diffusion this small, or a rate as large as its reciprocal, is left over from SPARSE
_NOTABLE_CHANGE = 0.05  # of τV; a smaller one is not worth new matrices


@dataclass
class Survey:
    """Values at a few points inside each cell, with the axes (cells, points, ...)."""

    basis: DensitySpace
    diffusion: np.ndarray  # as a tensor
    drift: np.ndarray
    growth: np.ndarray
    crowding: np.ndarray
    reaction_rate: np.ndarray  # the derivative of its gains by its own density
    #: With several species: its row of the reaction Jacobian, as a last axis.
    jacobian_row: np.ndarray | None = None
    #: With several species: in each cell, the rightmost eigenvalue of that Jacobian.
    rightmost: np.ndarray | None = None
    leaping: float = 0.0  # the fastest rate per head at which nonlocal terms add individuals
    leap_mixing: float = 0.0  # and that at which they mix the whole domain

    @property
    def fastest(self) -> np.ndarray:
        """In each cell, the fastest rate at which a change can multiply there."""
        own = self.reaction_rate.max(axis=1)
        return np.asarray(own if self.rightmost is None else np.maximum(own, self.rightmost.real))

    @property
    def _corners(self) -> np.ndarray:
        domain = self.basis.domain
        return domain.nodes[:, : len(domain.cell_map.corners)]

    @cached_property
    def _crossing(self) -> tuple[np.ndarray, np.ndarray]:
        """The time that drift takes from one node to the next, and the Péclet number |V| h / (2 D p)."""
        drift, diffusion, axes = _mean(self.drift).T, _mean(self.diffusion), range(self.drift.shape[-1])
        speed = np.sqrt(sum(drift**2))
        if not (moving := speed > 0).any():
            return np.zeros(len(speed)), np.zeros(len(speed))
        with np.errstate(all="ignore"):
            heading = drift / speed
            behind, ahead = bounds(np.einsum("cvd,dc->cv", self._corners, heading))
            spacing = (ahead - behind) / self.basis.degree
            along = np.maximum(sum(heading[i] * diffusion[:, i, j] * heading[j] for i in axes for j in axes), 0)
            peclet = speed * spacing / (2 * along)
            return np.where(moving, spacing / speed, 0), np.where(moving & ~np.isnan(peclet), peclet, 0)

    @property
    def peclet(self) -> np.ndarray:
        """Each cell's Péclet number. Above 1, plain Galerkin wiggles."""
        return self._crossing[1]

    @property
    def supg_tau(self) -> np.ndarray:
        """SUPG's τ = h/(2|V|p)·(1 − 1/Pe): the least that stops wiggles, and zero in a resolved cell."""
        return np.asarray(
            self._crossing[0] / 2 * (1 - 1 / np.maximum(self.peclet, 1 + 1e-9)) * (self.peclet > 1 + 1e-9)
        )

    @property
    def tau_drift(self) -> np.ndarray:
        """τV on each cell."""
        return np.asarray(self.supg_tau[:, None] * _mean(self.drift))

    @property
    def transport_rate(self) -> float:
        """The rate at which movement mixes the whole domain."""
        extent = self.basis.domain.extent
        return largest(np.abs(self.diffusion)) / extent**2 + largest(np.abs(self.drift)) / extent + self.leap_mixing

    def scaling_gradient(self) -> np.ndarray:
        """D⁻¹V/2 on each cell, but no steeper than the mesh can show: the logarithmic slope of a mode."""
        diffusion, drift = _mean(self.diffusion), _mean(self.drift)
        usable = (least_eigenvalue(diffusion) > 0) & np.isfinite(self.peclet)
        slope = np.zeros_like(drift)
        slope[usable] = np.linalg.solve(diffusion[usable], drift[usable, :, None])[..., 0] / 2
        return np.asarray(slope / np.maximum(self.peclet, 1)[:, None])

    @property
    def spacing(self) -> np.ndarray:
        """The distance between the nodes of each cell."""
        low, high = bounds(self._corners)
        return np.asarray(bounds(high - low)[1] / self.basis.degree)

    @property
    def diffuses(self) -> np.ndarray:
        """A flag for each cell where diffusion does not vanish in any direction."""
        return np.asarray(_mean(least_eigenvalue(self.diffusion)) > _NIL)

    def mixing(self) -> np.ndarray:
        """The rate at which movement mixes neighbouring nodes in each cell: D/h² + |V|/h."""
        diffusion, drift = (np.abs(one).max(axis=tuple(range(1, one.ndim))) for one in (self.diffusion, self.drift))
        return np.asarray(np.nan_to_num(diffusion / self.spacing**2 + drift / self.spacing, posinf=0))

    def reaction_lengths(self) -> np.ndarray:
        """√(D/|reaction_rate|) in each cell: the width of a front, or the depth to which a hostile place is entered.

        It is infinite where there is no reaction or no diffusion.
        """
        diffusion, rate = _mean(least_eigenvalue(self.diffusion)), np.abs(self.reaction_rate).max(axis=1)
        rate = rate if self.rightmost is None else np.maximum(rate, np.abs(self.rightmost))
        with np.errstate(all="ignore"):
            return np.where((diffusion > _NIL) & (rate > 0) & (rate < 1 / _NIL), np.sqrt(diffusion / rate), np.inf)

    def added(self, share: float, to: "Survey | None") -> "Survey":
        """A sum of surveys with a share of this one, in its movement and its reaction rate."""
        names = ("diffusion", "drift", "reaction_rate")
        return replace(self, **{name: share * getattr(self, name) + getattr(to, name, 0) for name in names})

    def warnings(self) -> list[str]:
        """A warning if diffusion is negative anywhere at this density. Collective."""
        least = least_eigenvalue(self.diffusion)
        if smallest(least) < -1e-2 * largest(least) and (
            point := first_flagged((least < 0).any(axis=1), _mean(self.basis.domain.nodes))
        ):
            return [f"Diffusion is negative near {at_point(point)} at this density, so the answer means nothing there."]
        return []


def reaction_speed(surveys: Sequence[Survey]) -> float:
    """About the largest eigenvalue of all the species' reactions at any point; infinite if there is none. Collective.

    It is the greatest row sum of √|∂fᵢ/∂uⱼ · ∂fⱼ/∂uᵢ|, which does not depend on the species' units.
    """
    rows = np.abs(
        np.stack(
            [one.reaction_rate[..., None] if one.jacobian_row is None else one.jacobian_row for one in surveys], -2
        )
    )
    with np.errstate(all="ignore"):
        speeds = np.sqrt(rows * rows.swapaxes(-1, -2)).sum(axis=-1)
    return largest(np.where(np.isnan(speeds), np.inf, speeds)) + max(one.leaping for one in surveys)


def linked(surveys: Sequence[Survey]) -> list[Survey]:
    """The surveys of all the species at one state, each with ``rightmost`` filled in."""
    rows = [_mean(one.jacobian_row) for one in surveys if one.jacobian_row is not None]
    if len(rows) < 2:
        return list(surveys)
    jacobians = np.nan_to_num(np.stack(rows, axis=1), posinf=0, neginf=0)
    values = np.linalg.eigvals(np.where(np.abs(jacobians) < 1 / _NIL, jacobians, 0))
    rightmost = np.take_along_axis(values, values.real.argmax(axis=1)[:, None], axis=1)[:, 0]
    return [replace(one, rightmost=rightmost) for one in surveys]


def _mean(values: np.ndarray) -> np.ndarray:
    """Over the points of each cell."""
    return values[:, 0] if values.shape[1] == 1 else np.asarray(values.mean(axis=1))


def _over_pixels(entries: list[Expr], crowding: int, equation: Equation, of: str, scope: Scope) -> list[Expr]:
    """The means of the entries over each cell's pixels, as its individuals meet them: in proportion to the weight.

    The entry at the index ``crowding`` is the mean over the pixels that have a capacity.
    """
    from popfem.problems.pixels.rewriting import cell_means

    weight = ufl.as_ufl(equation.weight[of] if isinstance(equation.weight, dict) else equation.weight)
    return cell_means(entries, [weight * entry if index == crowding else weight for index, entry in enumerate(entries)])


class Surveyor:
    """Samples the coefficients of the terms at any density, without touching the equation's own unknowns."""

    def __init__(self, equation: Equation, basis: DensitySpace, scope: Scope, of: str, weight: Expr) -> None:
        """``basis`` is that of the component ``of``, and ``weight`` its preference in UFL."""
        self.basis, self._at = basis, fem.Function(equation.unknowns.function_space)
        at, axes, zero = equation.named(self._at, equation.weight), range(basis.domain.dimension), scope.constant(0)
        whole, equation = equation, equation.local
        diffusion, drift = transport_coefficients(equation.terms, of, at, basis.space, weight)
        #: Whether any term can carry individuals along, as drift and taxis do.
        self.drifts = drift is not None
        movement = [diffusion[i, j] for i in axes for j in axes] + [zero if drift is None else drift[i] for i in axes]
        self._movement = parts_of(ufl.as_vector(movement))
        term = next((one for one in equation.terms if isinstance(one, Growth) and one.component == of), None)
        growth = [rate(at[of]) if rate else zero for rate in ((term.rate, term.crowding) if term else (None, None))]
        symbols = {name: scope.symbols[name] for name in scope.species}
        growth = [whole.if_uniform(at_densities(rate, symbols, Densities(at)), Densities(at)) for rate in growth]
        #: Whether the equation is linear but for Verhulst's term, whose rates do not depend on the density.
        self.is_logistic = self._at not in parts_of(ufl.as_vector(growth))
        self.is_logistic &= equation.keeping(lambda one: one is not term).is_linear
        self._entries = [*movement, *growth, *reaction_jacobian(equation.terms, of, at, basis.space)]
        self._leaps = bool(
            distant := [one for one, its in zip(equation.terms, whole.terms, strict=True) if whole.is_nonlocal(its)]
        )
        if distant:
            self._entries.append(sum(map(abs, reaction_jacobian(distant, of, at, basis.space)), zero))
        self._mixing = max((one.operator.mixing for one in whole.used_fields), default=0.0)
        self._own = list(at).index(of)
        if scope.pixels:
            self._entries = _over_pixels(self._entries, len(movement) + 1, equation, of, scope)

    def movement_varies(self, symbols: Sequence[Expr]) -> bool:
        """Whether diffusion or drift depends on the density, or on any of these symbols."""
        return not self._movement.isdisjoint([self._at, *symbols])

    @cached_property
    def _expression(self) -> fem.Expression:
        domain = self.basis.domain
        are_small = domain.coarser or is_large(domain.dimension, domain.cell_count)
        points = domain.cell_map.centre if are_small else domain.cell_map.inner_points()
        return compile_expression(ufl.as_vector(self._entries), points)

    def __call__(self, unknowns: np.ndarray | float = SPARSE) -> Survey:
        """The survey at this rank's unknowns of all the species; by default, of a sparse population. Collective."""
        domain = self.basis.domain
        self._at.x.array[: owned_size(self._at.function_space)] = unknowns
        self._at.x.scatter_forward()
        values, n = self._expression.eval(domain.mesh, domain.cells), domain.dimension
        diffusion = values[..., : n * n].reshape(*values.shape[:2], n, n)
        drift, (growth, crowding) = values[..., n * n : n * n + n], np.moveaxis(values[..., n * n + n :], -1, 0)[:2]
        slopes = values[..., n * n + n + 2 : -1 if self._leaps else None]
        leaping = largest(values[..., -1]) if self._leaps else 0.0
        couplings = slopes if slopes.shape[-1] > 1 else None
        return Survey(
            self.basis,
            diffusion,
            drift,
            growth,
            crowding,
            slopes[..., self._own],
            couplings,
            None,
            leaping,
            leaping * self._mixing,
        )


class Upwinding:
    """SUPG's τV on each cell, as the array ``tau_drift`` and as the ``function`` in the forms."""

    def __init__(self, survey: Surveyor, changing: Sequence[Expr], everywhere: bool = False) -> None:
        """It starts as a sparse population needs it. ``changing`` are the symbols whose values will change."""
        self._survey, domain, drifts = survey, survey.basis.domain, survey.drifts
        self.varies = drifts and survey.movement_varies(changing)
        self.tau_drift = survey().tau_drift if drifts else np.zeros((len(domain.cells), domain.dimension))
        self.function = domain.cellwise(self.tau_drift)
        #: The cells in which τV may be other than zero, now or later.
        self.cells = domain.cells[self.varies | everywhere | self.tau_drift.any(axis=1)]

    def set(self, tau_drift: np.ndarray, system: System | None = None) -> None:
        """Change τV, which must stay zero outside ``cells``, and have the system make its matrices again."""
        self.tau_drift = tau_drift
        self._survey.basis.domain.cellwise(tau_drift, self.function)
        if system:
            system.forget_mass()

    def follow(self, system: System) -> bool:
        """Suit τV to the system's state and the present time, if it varies, and say whether it changed. Collective."""
        if not self.varies:
            return False
        old, new = self.tau_drift, np.nan_to_num(self._survey(system.state).tau_drift)
        if peak(new - old) <= _NOTABLE_CHANGE * peak(old) and anywhere(new) == anywhere(old):
            return False
        self.set(new, system)
        return True
