"""The errors in a summary, and the warnings that they call for."""

from collections.abc import Collection

import numpy as np

from popfem.analyses.accuracy.estimator import Errors, Unmeasured
from popfem.analyses.figures import Figure
from popfem.analyses.interfaces.model import Model
from popfem.analyses.interfaces.sources import ErrorSource
from popfem.analyses.solution import Solution
from popfem.analyses.summary import is_relative, set_error, value_at
from popfem.runtime.thresholds import NOTABLE, TRACE

_SOLVERS = 5e-11  # the relative error that the iterations and rounding leave in any answer
_WORST_CASE = 3  # the true error is at most this many times its estimate


def _summed[S: Solution](answer: S, errors: Errors, solved: Collection[S]) -> tuple[np.ndarray, np.ndarray]:
    """By figure: the absolute error from all the sources that could be measured, and the doubt that it casts."""
    absolute = answer.by_figure(lambda figure: _SOLVERS * figure.size + figure.bias)
    absolute += sum(one for one in errors.values() if not isinstance(one, Unmeasured))
    relative = np.array([figure.doubt(error) for figure, error in zip(answer.figures, absolute, strict=True)])
    for index, figure in enumerate(answer.figures):
        if is_relative(figure.address):
            totals = np.array([value_at(other.summary, figure.address) or 0.0 for other in solved])
            absolute[index] *= (factor := _enlargement(figure, totals, absolute[index]))
            relative[index] *= factor
    return absolute, relative


def record_errors[S: Solution](answer: S, errors: Errors, solved: Collection[S]) -> None:
    """Write each figure's error into the summary: relative for a total, and None if a source is unmeasured."""
    is_known = not any(isinstance(one, Unmeasured) for one in errors.values())
    for figure, error in zip(answer.figures, _summed(answer, errors, solved)[0], strict=True):
        own = answer.part(figure.species)
        if answer.has_density:
            own.summary.setdefault("probe_errors", [None] * len(own.summary["probes"]))
        if is_relative(figure.address):
            size = own.mass() if figure.kind == "total" else abs(figure.value)
            error = error / size if size else error > 2 * _SOLVERS * figure.size
        set_error(answer.summary, figure.address, float(error) if is_known else None)


def error_warnings[S: Solution](
    model: Model[S], answer: S, errors: Errors, solved: Collection[S], unmet: bool = False, failure: str = ""
) -> list[str]:
    """``unmet`` says that an open source has missed the tolerance, and ``failure`` is why a finer solve failed."""
    known = {source: found for source, found in errors.items() if not isinstance(found, Unmeasured)}
    warnings = [
        f"The error from {source.name} is unknown, because a solve at another resolution failed. {found.reason}"
        for source, found in errors.items()
        if isinstance(found, Unmeasured)
    ]

    def largest_source(index: int) -> ErrorSource:
        return max(known, key=lambda source: known[source][index])

    absolute, relative = _summed(answer, errors, solved)
    # The warning names the most telling figure that is in doubt.
    ranks = [answer.by_figure(one) for one in (lambda one: one.name == "total", lambda one: one.kind != "extreme")]
    limit = answer.tolerance if unmet and relative.max() <= NOTABLE else NOTABLE
    worst = int(
        next((relative * one for one in ranks[limit < NOTABLE :] if (relative * one).max() > limit), relative).argmax()
    )
    if unmet or relative[worst] > NOTABLE:
        source = largest_source(worst)
        if unmet and source.is_open:
            cause = f"Refining stopped, because a finer solve failed. {failure}" if failure else _about_budget(model)
        elif source.is_open:
            cause = "The main figures meet the tolerance. If this figure matters, set a lower method.tolerance."
        else:
            cause = source.advice(answer, float(relative[worst] / answer.tolerance))
        size = _size(answer.figures[worst], relative[worst], absolute[worst])
        warnings.append(f"{size}, mostly from {source.name}. {cause} {source.caveat()}".rstrip())
    for index, figure in enumerate(answer.figures):
        if figure.kind == "rate" and _may_change_fate(answer.part(figure.species), _WORST_CASE * absolute[index]):
            doubt = f"{figure.label}, {figure.value:.2g} ± {absolute[index]:.1g}, may have the other sign, so whether"
            if figure.species:
                warnings.append(f"{doubt} it can invade is not settled.")
                continue
            source = largest_source(index)
            remedy = "It is on the threshold, as far as can be told." if source.is_open else source.advice(answer, 100)
            warnings.append(f"{doubt} the population persists is not settled. {remedy}")
    return warnings


def _may_change_fate(solution: Solution, error: float) -> bool:
    """Whether an error of this size in the rate could change its sign, and is more than rounding."""
    rate, scales = solution.summary.get(solution.rate_key), solution.scales
    if solution.summary.get("rates_vary"):  # the rate of one moment settles no fate
        return False
    return rate is not None and scales.can_grow and error > max(abs(rate), 1e-8 * scales.rate, 10 * TRACE)


def _enlargement(total: Figure, others: np.ndarray, error: float) -> float:
    """The factor on a total's relative error, as the truth may be smaller: as small as one of the other totals."""
    least = np.abs(others[(others != 0) & (np.abs(total.value - others) <= error)]).min(initial=np.inf)
    is_bound = total.scale and error >= total.size  # of a part that is too small to resolve
    return float(np.clip(total.size / least, 1, 1e100)) if total.size == abs(total.value) and not is_bound else 1.0


def _size(figure: Figure, relative: float, absolute: float) -> str:
    if relative >= 0.95:
        return f"{figure.label} may be off by as much as its own size: it is {figure.value:.3g} ± {absolute:.2g}"
    if abs(figure.value) < figure.size:
        return f"{figure.label} may be off by about {absolute:.1g}"
    return f"{figure.label} may be off by about {100 * relative:.2g}%"


def _about_budget(model: Model) -> str:
    stopped = f"Refining stopped at its budget of work, short of the tolerance {model.tolerance:g}."
    if model.is_strict:
        return f"{stopped} To go on, set a finer resolution to start from, and run on more ranks."
    return f"{stopped} To go on, set method.tolerance = {model.tolerance:g}, which allows thirty times the work."
