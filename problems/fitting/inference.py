"""The best parameters, and how well the samples determine them."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from popfem.problems.fitting.misfit import Evaluation, Misfit
from popfem.runtime.errors import PopfemError

_MOST_SOLVES = 100


def minimise(misfit: Misfit, start: np.ndarray) -> tuple[Evaluation, list[str]]:
    """Least squares from the start; and from other points of the box, if that explains nothing."""
    low, high = misfit.point(misfit.lows), misfit.point(misfit.highs)
    found: list[tuple[Evaluation, bool]] = []
    failures: list[PopfemError] = []
    for origin in (
        misfit.point(np.clip(start, misfit.lows, misfit.highs)),
        *(low + s * (high - low) for s in (0.5, 0.8, 0.2)),
    ):
        try:
            found.append(_descend(misfit, origin, low, high))
        except PopfemError as error:
            failures.append(error)
            continue
        if misfit.relative_deviation(found[-1][0]) < 0.9 and found[-1][0].jacobian.any():
            break
    if not found:
        raise failures[0]
    best, converged = min(found, key=lambda outcome: outcome[0].deviance)
    warnings = (
        [] if converged else [f"The search had not converged after {_MOST_SOLVES} solves. Start nearer the answer."]
    )
    if misfit.relative_deviation(best) >= 0.9 and misfit.fit.noise == "gaussian":
        warnings.append(
            "The best fit explains almost nothing of the samples. Check their units and places, and the bounds."
        )
    return best, warnings


def _descend(misfit: Misfit, origin: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[Evaluation, bool]:
    first = misfit(origin)
    if not first.jacobian.any():
        return first, True

    def residuals(offset: np.ndarray) -> np.ndarray:
        try:
            return misfit(origin + offset).residuals
        except PopfemError:  # the model has no solution there; the trust region shrinks
            return np.full(len(first.residuals), np.nan)

    def settled(intermediate_result: optimize.OptimizeResult) -> None:
        """Stop once the next step would be tiny, or would not matter beside the noise."""
        here = misfit(origin + intermediate_result.x)
        step = np.clip(here.point + gauss_newton_step(here), low, high) - here.point
        gain = np.linalg.norm(here.jacobian @ step) ** 2
        interior = np.all((here.point + step > low) & (here.point + step < high))
        if interior and (np.abs(step).max() < 1e-7 or gain < 1e-7 * here.deviance / len(here.residuals)):
            raise StopIteration

    outcome = optimize.least_squares(
        residuals,
        np.zeros_like(origin),
        lambda offset: misfit(origin + offset).jacobian,
        bounds=(np.minimum(low - origin, 0), np.maximum(high - origin, 0)),
        method="dogbox",
        x_scale=1.5,
        ftol=1e-9,
        xtol=1e-7,
        gtol=1e-15,
        max_nfev=_MOST_SOLVES,
        callback=settled,
    )
    return misfit(origin + outcome.x), outcome.status != 0


def gauss_newton_step(evaluation: Evaluation, free: np.ndarray | slice = slice(None)) -> np.ndarray:
    """The step in the free coordinates that the linearised model calls best."""
    step = np.zeros(len(evaluation.point))
    step[free] = -np.linalg.lstsq(evaluation.jacobian[:, free], evaluation.residuals, rcond=1e-7)[0]
    return step


@dataclass(frozen=True)
class Uncertainty:
    """Wald's, in the search's coordinates. ``dispersion`` is the variance of a residual."""

    half_widths: np.ndarray  # of the 95% intervals
    correlations: np.ndarray
    dispersion: float
    overdispersion: float | None
    quantile: float


def uncertainty(misfit: Misfit, best: Evaluation) -> Uncertainty:
    """From Fisher's information.

    Counts that scatter more than Poisson's widen the intervals; less does not narrow them.
    """
    observed, spare = misfit.samples.values, len(best.residuals) - len(best.point)
    quantile = float(special.stdtrit(spare, 0.975)) if spare else np.inf
    if misfit.fit.noise == "gaussian":
        weighted, overdispersion = best.jacobian, None
        dispersion = best.deviance / spare if spare else np.inf
    else:
        weighted = best.slopes / np.sqrt(best.expected)[:, None]
        overdispersion = float(np.sum((observed - best.expected) ** 2 / best.expected) / spare) if spare else None
        dispersion = max(overdispersion or 1, 1)
        quantile = quantile if dispersion > 1 else float(special.ndtri(0.975))
    lengths = np.linalg.norm(weighted, axis=0)
    lengths[idle := lengths <= 1e-9 * lengths.max()] = 1
    _, strengths, directions = np.linalg.svd(np.where(idle, 0, weighted / lengths), full_matrices=False)
    covariance = directions.T / np.maximum(strengths, 1e-8) ** 2 @ directions
    spread = np.sqrt(covariance.diagonal())
    half_widths = np.where(spread > 1e5, np.inf, quantile * np.sqrt(dispersion) * spread / lengths)
    return Uncertainty(
        half_widths, np.clip(covariance / np.outer(spread, spread), -1, 1), dispersion, overdispersion, quantile
    )


def doubts(misfit: Misfit, best: Evaluation, known: Uncertainty) -> list[str]:
    """Estimates on a bound, parameters that cannot be told apart, and counts that the model does not explain."""
    found, names, tangled = [], misfit.names, set()
    for first, second in itertools.combinations(range(len(names)), 2):
        if abs(correlation := known.correlations[first, second]) > 0.995:
            tangled |= {first, second}
            found.append(
                f"The samples cannot tell {names[first]} and {names[second]} apart (correlation {correlation:.4f}): "
                "only a combination of them is identifiable. Fix one, or add samples of another kind."
            )
    low, high = misfit.point(misfit.lows), misfit.point(misfit.highs)
    for index, name in enumerate(names):
        if known.half_widths[index] > (high - low)[index] and index not in tangled:
            found.append(
                f"The samples do not determine {name}: it is not identifiable within its "
                "bounds. Fix it, or add samples."
            )
        for side, limit, bound in (("lower", low, misfit.lows), ("upper", high, misfit.highs)):
            if abs(best.point[index] - limit[index]) < 1e-5 * (high - low)[index]:
                found.append(
                    f"{name} sits on its {side} bound, {bound[index]:g}, so its interval does "
                    "not hold. Widen the bounds."
                )
    spare = len(best.residuals) - len(names)
    if known.overdispersion and special.chdtrc(spare, spare * known.overdispersion) < 1e-3:
        found.append(
            f"The counts scatter {known.overdispersion:.3g} times more than Poisson's (overdispersion). The intervals "
            "are widened for it, but the model may lack something."
        )
    return found


def profile(misfit: Misfit, best: Evaluation, known: Uncertainty, index: int) -> dict[str, list[float]]:
    """The rise of the scaled deviance as one parameter moves across its interval and the others adjust.

    Each point takes one solve: the others move along their regression line, and then by a linearised step.
    """
    low, high = misfit.point(misfit.lows), misfit.point(misfit.highs)
    reach = float(np.clip(1.5 * known.half_widths[index], 1e-3, (high - low)[index] / 2))
    others = np.arange(len(low)) != index
    along = np.ones(len(low))
    along[others] = -np.linalg.lstsq(best.jacobian[:, others], best.jacobian[:, index], rcond=1e-7)[0]
    values, rises = [], []
    for target in np.unique(np.clip(best.point[index] + reach * np.linspace(-1, 1, 7), low[index], high[index])):
        try:
            here = misfit(np.clip(best.point + (target - best.point[index]) * along, low, high))
        except PopfemError:
            continue
        step = np.clip(here.point + gauss_newton_step(here, others), low, high) - here.point
        values.append(float(misfit.values(here.point)[index]))
        deviance = min(here.deviance, float(np.sum((here.residuals + here.jacobian @ step) ** 2)))
        rises.append((deviance - best.deviance) / max(known.dispersion, 1e-300))
    return {"values": values, "rises": rises}
