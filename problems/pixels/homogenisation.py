"""Numerical homogenisation: for each cell, the tensor that conducts as its pixels do. Everything is collective.

With the conductance k, the harmonic coordinates F solve div(k grad F) = 0 on the pixels and stay near x and y. A
density is smooth as a function of F, so a cell's tensor K is the one that gives F its mean flux there, made symmetric:

    K ⟨grad F⟩ = ⟨k grad F⟩.

F lives on the corners of the pixels, with one gradient in each. That scheme treats k and 1/k alike, so it has almost
none of the bias that finite volumes and elements have at those corners. It is solved by conjugate gradients and FFTs.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

from popfem.analyses.resolution import Resolution
from popfem.meshes.domain import Domain
from popfem.meshes.pixels.lattice import Lattice, Pieces
from popfem.meshes.pixels.overlay import Overlay
from popfem.runtime.parallel import from_each, together

_MOST_PIXELS = 2**23  # which take about 2 GB
_MOST_CONTRAST = 1e3  # beyond it single precision fails, and thin barriers decide everything
_MIRRORED = 16  # pixels on each side, which keep opposite sides from feeling each other
_BENT = 0.02  # of its size: how far a grid may be from having equal pixels
_AT_CORNERS = 0.01  # the doubt in a cell whose mean is e times its harmonic mean
_RESIDUAL = 3e-3  # the tensors are off by about the square of this, on average


class HarmonicCoordinates:
    """Of a conductance on the ``pixels`` of a lattice, in a window whose first column and row are ``start``."""

    def __init__(self, lattice: Lattice, start: np.ndarray, pixels: np.ndarray, to_pixels: np.ndarray) -> None:
        """``to_pixels`` is the derivative of the column and the row, one after the other, by x and y."""
        self._lattice, self._start, self._pixels, self._to_pixels = lattice, start, pixels, to_pixels
        self._tensors: dict[object, np.ndarray] = {}
        #: That of finding them, in the units of ``analyses.accuracy.work``.
        self.work = 1e-6 * pixels.size * (2 + (pixels.max() / pixels.min()) ** 0.5 / 2)

    @classmethod
    def of(
        cls, lattice: Lattice, domain: Domain, conductance: Callable[[Pieces], np.ndarray]
    ) -> "HarmonicCoordinates | None":
        """None if the pixels are too many or not alike in shape, or if the conductance differs too much among them."""
        nodes = lattice.from_plane(domain.nodes.reshape(-1, 2))
        start = np.floor(from_each(nodes.min(axis=0, initial=np.inf)).min(axis=0)).astype(int)
        sides = np.ceil(from_each(nodes.max(axis=0, initial=-np.inf)).max(axis=0)).astype(int) - start
        knots = np.indices((9, 9)).reshape(2, -1).T / 8 * sides
        places = lattice.lead.to_plane((start + knots) / lattice.parts)
        knots, places = knots - knots.mean(axis=0), places - places.mean(axis=0)
        to_pixels = np.linalg.lstsq(np.nan_to_num(places), knots)[0]
        if sides.prod() > _MOST_PIXELS or not (np.abs(places @ to_pixels - knots) < _BENT * sides).all():
            return None
        lattice, pixels = replace(lattice, is_graded=True), np.full(sides[::-1], -np.inf)

        def note(pieces: Pieces) -> None:
            pixels[_indices(pieces, start, pixels)] = conductance(pieces)

        together(lambda: Overlay(lattice, domain.cell_map, domain.nodes).visit(note))
        inside = (pixels := from_each(pixels).max(axis=0))[pixels != -np.inf]
        if not 0 < inside.max() <= _MOST_CONTRAST * inside.min():
            return None
        return cls(lattice, start, np.where(pixels > 0, pixels, np.exp(np.log(inside).mean())), to_pixels.T)

    @cached_property
    def _gradients(self) -> np.ndarray:
        """grad F, with the axes (direction, coordinate, row, column)."""
        margins = [(_MIRRORED, fft.next_fast_len(n + 2 * _MIRRORED, True) - n - _MIRRORED) for n in self._pixels.shape]
        k = np.pad(self._pixels / self._pixels.max(), margins, "symmetric").astype(np.float32)
        along, down = np.pi * fft.rfftfreq(k.shape[1]), np.pi * fft.fftfreq(k.shape[0])[:, None]
        waves = np.tensordot(self._to_pixels.T, [np.sin(along) * np.cos(down), np.cos(along) * np.sin(down)], 1)
        waves = (waves / (np.hypot(*waves) + 1e-12 * waves.max())).astype(np.float32)

        def imbalance(gradient: np.ndarray) -> np.ndarray:
            """The part of its flux that is itself a gradient."""
            flux = fft.rfft2(k * gradient.reshape(2, *k.shape))
            return np.asarray(fft.irfft2(waves * (waves * flux).sum(axis=0), k.shape)).ravel()

        operator = LinearOperator((2 * k.size,) * 2, imbalance, dtype=np.float32)
        means = np.repeat(np.eye(2, dtype=np.float32), k.size, axis=1)
        found = [(one - cg(operator, imbalance(one), rtol=_RESIDUAL)[0]).reshape(2, *k.shape) for one in means]
        return np.stack(found, axis=1)[..., _MIRRORED:, _MIRRORED:]

    def tensors(self, domain: Domain, lowered: bool) -> np.ndarray:
        """K in each cell, between the harmonic mean and the mean: (cells, 2, 2).

        If ``lowered``, each is reduced by as much as it is in doubt. Elements leak along a thin barrier, which shows as
        anisotropy with a high contrast, and the scheme errs at the corners of pixels whose contrast is high.
        """

        def integrands(pieces: Pieces) -> list[np.ndarray]:
            rows, columns = _indices(pieces, self._start, self._pixels)
            k, gradient = self._pixels[rows, columns], self._gradients[..., rows, columns].reshape(4, -1)
            return [k, 1 / k, *gradient, *k * gradient]

        if domain.mesh not in self._tensors:
            overlay = Overlay(self._lattice, domain.cell_map, domain.nodes)
            self._tensors[domain.mesh] = together(lambda: overlay.means(integrands, 10)).T
        mean, inverse, gradient, flux = np.split(self._tensors[domain.mesh], [1, 2, 6], axis=1)
        found = flux.reshape(-1, 2, 2) @ np.linalg.pinv(gradient.reshape(-1, 2, 2))
        values, axes = np.linalg.eigh((found + found.mT) / 2)
        values = np.clip(values, 1 / inverse, mean)
        if lowered:
            isotropy, contrast = (values.prod(axis=1) / values.mean(axis=1) ** 2)[:, None], mean * inverse
            values *= isotropy ** (1 - 1 / contrast) / (1 + _AT_CORNERS * np.log(contrast) ** 2)
        return np.asarray(axes * values[:, None] @ axes.mT)


def _indices(pieces: Pieces, start: np.ndarray, window: np.ndarray) -> tuple[np.ndarray, ...]:
    """The row and the column in a window of each piece, or the nearest."""
    return tuple(np.clip(pieces.pixels - start, 0, np.array(window.shape[::-1]) - 1).T[::-1])


@dataclass(frozen=True)
class Homogenised(Resolution):
    """A resolution at which the species that have ``coordinates`` conduct by their tensors."""

    coordinates: Mapping[str, HarmonicCoordinates] = field(default_factory=dict, compare=False, repr=False)
    is_lowered: bool = False

    def tensors(self, domain: Domain) -> dict[str, np.ndarray]:
        """For each of those species, its tensor in each cell."""
        return {name: one.tensors(domain, self.is_lowered) for name, one in self.coordinates.items()}
