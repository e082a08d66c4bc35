"""The rates sampled in every cell, and what they say about whether the mesh resolves them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl

from popfem.forms.dispersal import reactions
from popfem.meshes.reference import bounds
from popfem.problems.dispersal.model import Model
from popfem.problems.dispersal.tensors import least_eigenvalue
from popfem.runtime.compiler import compile_expression
from popfem.runtime.errors import at_point
from popfem.runtime.parallel import anywhere, first_flagged, largest, smallest, total


@dataclass
class Survey:
    """Values at a few points inside each cell, with the axes (cells, points, ...)."""

    model: Model
    diffusion: np.ndarray  # as a tensor
    drift: np.ndarray
    growth: np.ndarray
    crowding: np.ndarray
    slope: np.ndarray  # d(growth − deaths + source)/du

    @property
    def _corners(self) -> np.ndarray:
        domain = self.model.domain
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
            spacing = (ahead - behind) / self.model.case.method.degree
            along = np.maximum(sum(heading[i] * diffusion[:, i, j] * heading[j] for i in axes for j in axes), 0)
            peclet = speed * spacing / (2 * along)
            return np.where(moving, spacing / speed, 0), np.where(moving & ~np.isnan(peclet), peclet, 0)

    @property
    def peclet(self) -> np.ndarray:
        """Each cell's Péclet number. Above 1, plain Galerkin wiggles."""
        return self._crossing[1]

    @property
    def delay(self) -> np.ndarray:
        """SUPG's τ = h/(2|V|p)·(1 − 1/Pe): the least that stops wiggles, and zero in a resolved cell."""
        return np.asarray(
            self._crossing[0] / 2 * (1 - 1 / np.maximum(self.peclet, 1 + 1e-9)) * (self.peclet > 1 + 1e-9)
        )

    @property
    def offset(self) -> np.ndarray:
        """τV on each cell."""
        return np.asarray(self.delay[:, None] * _mean(self.drift))

    @property
    def pace(self) -> float:
        """The rate at which movement mixes the whole domain."""
        extent = self.model.domain.extent
        return largest(np.abs(self.diffusion)) / extent**2 + largest(np.abs(self.drift)) / extent

    def tilt(self) -> np.ndarray:
        """D⁻¹V/2 on each cell, but no steeper than the mesh can show: the logarithmic slope of a mode."""
        diffusion, drift = _mean(self.diffusion), _mean(self.drift)
        usable = (least_eigenvalue(diffusion) > 0) & np.isfinite(self.peclet)
        slope = np.zeros_like(drift)
        slope[usable] = np.linalg.solve(diffusion[usable], drift[usable, :, None])[..., 0] / 2
        return np.asarray(slope / np.maximum(self.peclet, 1)[:, None])

    def is_hurried(self) -> bool:
        """Whether growth or mortality is fast for the cells or for a fixed step, in a run in time. Collective."""
        if not (case := self.model.case).time:
            return False
        rates = np.abs(self.slope).max(axis=1)
        spacing = np.ptp(self._corners, axis=1).max(axis=1) / case.method.degree
        in_a_step = 0.3 if case.time.theta in (None, 0.5) else 0.02
        return anywhere(
            (rates * spacing**2 > 0.1 * case.method.degree * _mean(least_eigenvalue(self.diffusion)))
            | (rates * (case.time.step or 0) > in_a_step)
        )

    def warnings(self) -> list[str]:
        """What the mesh fails to resolve at the current density. Collective."""
        found = []
        model = self.model
        if anywhere(stabilised := self.delay > 0):
            count, cells = total([int(stabilised.sum()), len(stabilised)])
            worst = largest(self.peclet)
            remedy = (
                f"Cells {max(worst, 1.1):.2g} times smaller would resolve it."
                if worst < 1e6
                else "Diffusion is nil there."
            )
            found.append(
                f"The mesh does not resolve the drift in {count:,.0f} of {cells:,.0f} cells (Péclet number up to "
                f"{worst:.3g}), so they were stabilised by SUPG. Layers thinner than a cell are smeared, and "
                f"totals and the growth rate may be off. {remedy}"
            )
        least = least_eigenvalue(self.diffusion)
        lowest, highest = bounds(model.basis.sample(model.unknowns, model.space.element.interpolation_points))
        steep = np.flatnonzero(highest - lowest > 0.3 * max(largest(highest), -smallest(lowest)))
        spacing = np.ptp(self._corners[steep], axis=1).min(axis=1) / model.case.method.degree
        thin = np.abs(self.slope[steep]).max(axis=1) * spacing**2 > 4 * _mean(least[steep])
        if point := first_flagged(thin, _mean(model.domain.nodes[steep])):
            found.append(
                f"Near {at_point(point)} the density changes over less than a cell, because growth or mortality "
                "outruns diffusion. Use smaller cells or a higher degree."
            )
        if smallest(least) < -1e-2 * largest(least) and (
            point := first_flagged((least < 0).any(axis=1), _mean(model.domain.nodes))
        ):
            found.append(
                f"Diffusion is negative near {at_point(point)} at this density, so the answer means nothing there."
            )
        return found


def _mean(values: np.ndarray) -> np.ndarray:
    """Over the points of each cell."""
    return values[:, 0] if values.shape[1] == 1 else np.asarray(values.mean(axis=1))


class Surveyor:
    """Samples a model's rates at its current density."""

    def __init__(self, model: Model) -> None:
        self._model = model
        u = ufl.variable(model.u)
        rates, dimension, zero = model.rates_at(u), model.domain.dimension, model.symbols.number(0)
        diffusion = rates.diffusion if rates.diffusion.ufl_shape else rates.diffusion * ufl.Identity(dimension)
        entries = [diffusion[i, j] for i in range(dimension) for j in range(dimension)]
        entries += [zero if rates.drift is None else rates.drift[i] for i in range(dimension)]
        entries += [zero if rate is None else rate for rate in (rates.growth, rates.crowding)]
        entries.append(ufl.diff(sum(reactions(rates, u).values(), zero * u), u))
        cell_map = model.domain.cell_map
        points = cell_map.centre if model.domain.coarser else cell_map.inner_points()  # halved cells are many and small
        self._expression = compile_expression(ufl.as_vector(entries), points)

    def __call__(self) -> Survey:
        """The survey at the model's current density."""
        domain = self._model.domain
        values, n = self._expression.eval(domain.mesh, domain.cells), domain.dimension
        diffusion = values[..., : n * n].reshape(*values.shape[:2], n, n)
        return Survey(self._model, diffusion, values[..., n * n : -3], *np.moveaxis(values[..., -3:], -1, 0))
