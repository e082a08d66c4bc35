"""What a fit reports: the keys of its summary, its warnings and its table of samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from popfem.analyses.fitting.inference import Uncertainty, bound_doubts, doubts
from popfem.analyses.fitting.misfit import Evaluation, Misfit
from popfem.analyses.fitting.noise import Gaussian
from popfem.analyses.fitting.profiles import Profile, profile_doubts
from popfem.analyses.fitting.search import Search

#: Times the move that halved cells cause: the error of an estimate, or of an end of its interval.
OF_GAP = 1.5
_LEFT = 1e-3  # of its standard error: what the search may leave in an estimate
_FOLLOWED = 0.01  # of the largest catchability: how closely its nodes must give it between them


@dataclass(frozen=True)
class Refined:
    """The estimates at a finer resolution, and the size of the change in the AIC; None where the solve failed."""

    values: Sequence[float | None]
    aic_change: float | None
    doubts: list[str]
    matters: bool = True  # whether it moves an estimate or an end of its interval by more than the tolerance


def summary(
    misfit: Misfit, search: Search, known: Uncertainty, profiles: Sequence[Profile], refined: Refined
) -> dict[str, Any]:
    """The keys that a fit adds to the summary."""
    best, names, noise = search.best, misfit.names, misfit.noise
    values = misfit.values(best.point)
    ends = np.transpose([misfit.values(best.point + sign * np.minimum(known.half_widths, 1e3)) for sign in (-1, 1)])
    errors = known.errors * np.where(misfit.logarithmic, 1, misfit.tenth)
    left = _LEFT * errors * np.where(misfit.logarithmic, values, 1)
    estimates = {
        name: {
            "value": float(values[index]),
            "ci95": ends[index].tolist(),
            "on_finer_mesh": (finer := refined.values[index]),
            "error": None if finer is None else float(OF_GAP * abs(finer - values[index]) + left[index]),
            "logarithmic": bool(misfit.logarithmic[index]),
            "bounds": list(misfit.fit.parameters[name]),
        }
        for index, name in enumerate(names)
    }
    for name, found in zip(names, profiles, strict=False):
        curve = {"values": found.values, "rises": found.rises, "threshold": known.threshold}
        estimates[name] |= {"profile_ci95": found.ends, "profile": curve}

    def by_names(matrix: np.ndarray) -> dict[str, dict[str, float]]:
        return {name: dict(zip(names, row.tolist(), strict=True)) for name, row in zip(names, matrix, strict=True)}

    with np.errstate(invalid="ignore"):  # an infinite error times no correlation
        covariance = known.correlations * np.outer(errors, errors)
    likelihood, residuals = noise.log_likelihood(best.expected), noise.standardised(best.expected, known.scale)
    own = np.sqrt(known.scale) * noise.unit if isinstance(noise, Gaussian) else best.k
    return {
        "fit": estimates,
        "correlations": by_names(known.correlations),
        "covariance": by_names(covariance),
        "noise": misfit.fit.noise,
        **({noise.parameter: float(own)} if noise.parameter else {}),
        "log_likelihood": likelihood,
        "aic": 2 * (len(names) + bool(noise.parameter) - likelihood),
        "aic_error": refined.aic_change,
        "samples": len(residuals),
        **agreement(misfit, best),
        "residuals": {"positive": int(np.sum(residuals > 0)), "beyond_two": int(np.sum(np.abs(residuals) > 2))},
        "overdispersion": known.overdispersion,
        "converged": not search.failure,
        "starts": search.starts,
        "other_optima": [
            {
                "values": dict(zip(names, misfit.values(other.point).tolist(), strict=True)),
                "log_likelihood": noise.log_likelihood(other.expected),
            }
            for other in search.others
        ],
    }


def agreement(misfit: Misfit, evaluation: Evaluation) -> dict[str, Any]:
    """The relative deviation, and the number of samples that the model over- and undershoots."""
    excess = misfit.noise.fitted(evaluation.expected) - misfit.samples.values
    return {
        "relative_deviation": misfit.relative_deviation(evaluation),
        "above": int(np.sum(excess > 0)),
        "below": int(np.sum(excess < 0)),
    }


def warnings(misfit: Misfit, search: Search, known: Uncertainty, profiles: Sequence[Profile]) -> list[str]:
    """Reasons to doubt the estimates. The samples are not blamed for what a failed search leaves open."""
    best = search.best
    found = [search.failure] if search.failure else doubts(misfit, best, known)
    found += bound_doubts(misfit, best)
    for other in search.others:
        if (other.deviance - best.deviance) / known.scale < known.threshold:
            values = zip(misfit.names, misfit.values(other.point), strict=True)
            found.append(
                f"Another optimum fits about as well, at {', '.join(f'{name} = {value:.5g}' for name, value in values)}"
                ". The intervals leave it out. Narrow the bounds, or add samples that tell the two apart."
            )
    for name, curve in zip(misfit.names, profiles, strict=False):
        found += profile_doubts(name, curve)
    found += [
        f"{name} places a jump, so its estimate is only as fine as the cells. Check with `popfem scan`."
        for name in sorted(getattr(misfit.predictor, "jumping", ()))
    ]
    return found + _catchability_doubts(misfit, best)


def _catchability_doubts(misfit: Misfit, best: Evaluation) -> list[str]:
    """A warning if the polynomial through a trap's nodes misses the catchability between them."""
    samples = misfit.samples
    if samples.since is None or samples.node_count == 1:
        return []
    parameters, count = misfit.parameters(best.point), samples.node_count
    between = legendre.leggauss(8 * count)[0]
    times = samples.since + (between[:, None] + 1) / 2 * (samples.times - samples.since)
    at_nodes, true = (misfit.fit.catchability({**parameters, "t": when}) for when in (samples.nodes, times))
    polynomial = legendre.legval(between, legendre.legfit(legendre.leggauss(count)[0], at_nodes, count - 1)).T
    return [
        f"The catchability jumps or swings while the trap on line {line} of {samples.sheet.path.name} is open, so its "
        "catch is summed only roughly. Use the catchability's mean over that time."
        for line in samples.lines[np.abs(polynomial - true).max(axis=0) > _FOLLOWED * true.max()][:1]
    ]


def sample_table(misfit: Misfit, best: Evaluation, known: Uncertainty, in_time: bool) -> dict[str, np.ndarray]:
    """The columns of ``samples.csv``."""
    samples = misfit.samples
    columns = {"line": samples.lines, **dict(zip("xy", samples.points.T, strict=False))}
    if samples.species is not None:
        columns["species"] = np.where(samples.species == "", "all", samples.species)
    if samples.since is not None:
        columns["since"] = samples.since
    if in_time:
        columns["t"] = samples.times
    if np.isfinite(samples.ages).all(axis=1).any():
        columns |= {"from_age": samples.ages[:, 0], "to_age": samples.ages[:, 1]}
    return columns | {
        "effort": samples.effort,
        "observed": samples.values,
        "fitted": misfit.noise.fitted(best.expected),
        "residual": misfit.noise.standardised(best.expected, known.scale),
    }
