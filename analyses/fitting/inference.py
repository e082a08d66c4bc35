"""How well the samples determine the parameters, from the curvature of the likelihood at its peak."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import special

from popfem.analyses.fitting.misfit import Evaluation, Misfit
from popfem.analyses.fitting.noise import Gaussian, NegativeBinomial, Poisson

_NORMAL = float(special.ndtri(0.975))


@dataclass(frozen=True)
class Uncertainty:
    """Wald's, in the search's coordinates. A parameter that the samples leave open has an infinite standard error."""

    errors: np.ndarray
    correlations: np.ndarray
    quantile: float  # the standard errors in half of a 95% interval
    scale: float  # the deviance that one degree of freedom is worth
    threshold: float  # the rise of deviance / scale at the ends of a 95% profile interval
    overdispersion: float | None

    @property
    def half_widths(self) -> np.ndarray:
        """Those of the 95% intervals."""
        return self.quantile * self.errors


def uncertainty(misfit: Misfit, best: Evaluation) -> Uncertainty:
    """From Fisher's information, with Student's t where the size of the noise is estimated.

    Counts that scatter more than Poisson's widen the intervals; less does not narrow them.
    """
    noise, spare = misfit.noise, len(best.expected) - len(best.point)
    student = float(special.stdtrit(spare, 0.975)) if spare else np.inf
    scale, overdispersion = 1.0, None
    if isinstance(noise, Gaussian):
        scale = max(best.deviance / spare, 1e-300) if spare else np.inf
    elif isinstance(noise, Poisson) and spare:
        overdispersion = float(np.sum((noise.observed - best.expected) ** 2 / best.expected) / spare)
        scale = max(overdispersion, 1)
    scaled = isinstance(noise, Gaussian) or scale > 1
    weighted = best.slopes * np.sqrt(noise.information(best.expected, best.k))[:, None]
    lengths = np.linalg.norm(weighted, axis=0)
    lengths[idle := lengths <= 1e-9 * lengths.max()] = 1
    _, strengths, directions = np.linalg.svd(np.where(idle, 0, weighted / lengths), full_matrices=False)
    covariance = directions.T / np.maximum(strengths, 1e-8) ** 2 @ directions
    spread = np.sqrt(covariance.diagonal())
    return Uncertainty(
        np.where(spread > 1e5, np.inf, np.sqrt(scale) * spread / lengths),
        np.clip(covariance / np.outer(spread, spread), -1, 1),
        student if scaled or noise.parameter else _NORMAL,
        scale,
        (student if scaled else _NORMAL) ** 2,
        overdispersion,
    )


def bound_doubts(misfit: Misfit, best: Evaluation) -> list[str]:
    """A warning for each estimate that lies on a bound."""
    return [
        f"{name} sits on its {'upper' if side > 0 else 'lower'} bound, {high if side > 0 else low:g}, so its interval "
        "does not hold. Widen the bounds."
        for name, side, low, high in zip(
            misfit.names, misfit.on_bounds(best.point), misfit.lows, misfit.highs, strict=True
        )
        if side
    ]


def doubts(misfit: Misfit, best: Evaluation, known: Uncertainty) -> list[str]:
    """Parameters that the samples leave open, and counts that do not suit their noise, after a good search."""
    found, names, tangled = [], misfit.names, set()
    for first, second in itertools.combinations(range(len(names)), 2):
        if abs(correlation := known.correlations[first, second]) > 0.995:
            tangled |= {first, second}
            found.append(
                f"The samples cannot tell {names[first]} and {names[second]} apart (correlation {correlation:.4f}): "
                "only a combination of them is identifiable. Fix one, or add samples of another kind."
            )
    for index, name in enumerate(names):
        if known.half_widths[index] > (misfit.high - misfit.low)[index] and index not in tangled:
            found.append(
                f"The samples do not determine {name}: it is not identifiable within its "
                "bounds. Fix it, or add samples."
            )
    spare = len(best.expected) - len(names)
    if known.overdispersion and special.chdtrc(spare, spare * known.overdispersion) < 1e-3:
        found.append(
            f"The counts scatter {known.overdispersion:.3g} times more than Poisson's (overdispersion). The intervals "
            'are widened for it, but the model may lack something. For clumped counts, try noise = "negative-binomial".'
        )
    if isinstance(noise := misfit.noise, NegativeBinomial) and best.k >= noise.largest_k:
        found.append('The counts are not clumped, so the dispersion k has no finite estimate. Use noise = "poisson".')
    return found
