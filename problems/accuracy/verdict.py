"""The errors in a summary, and the warnings that they call for."""

from collections.abc import Collection

import numpy as np

from popfem.cases.base import NOTABLE
from popfem.problems.accuracy.axis import Axis
from popfem.problems.accuracy.estimator import Errors, Unmeasured
from popfem.problems.solution import Solution

_SOLVERS = 5e-11  # the relative error that the iterations and rounding leave in any answer
_WORST_CASE = 3  # the true error is at most this many times its estimate


def pass_verdict(
    answer: Solution, errors: Errors, solved: Collection[Solution], unmet: bool = False, failure: str = ""
) -> None:
    """Write the errors and any warning into the summary.

    ``unmet`` says that an open axis has missed the tolerance, and ``failure`` is why a finer solve failed.
    """
    summary, sizes = answer.summary, answer.sizes()
    known = {axis: found for axis, found in errors.items() if not isinstance(found, Unmeasured)}
    error = _SOLVERS * sizes + sum(known.values())
    relative, names = error / sizes, [""] * len(error)
    for species, (one, at) in zip(["", *answer.species], answer.by_species(np.arange(len(error))), strict=True):
        totals = [(other.species[species] if species else other).summary["total"] for other in solved]
        relative[at[0]] *= _enlargement(one, np.array(totals), error[at[0]])
        share = relative[at[0]] * sizes[at[0]] / (one.mass() or 1)
        of_total = float(share if one.mass() else error[at[0]] > _SOLVERS * 2 * sizes[at[0]])
        measured = [of_total, *error[at[1:]].tolist()] if len(known) == len(errors) else [None] * len(at)
        one.summary |= {"total_error": measured[0], "probe_errors": measured[1:-1]}
        if one.summary.get(one.rate_key) is not None:
            one.summary[f"{one.rate_key}_error"] = measured[-1]
        labels = ["The total", *(f"Probe {n}" for n in range(1, len(at) - 1)), f"The {one.rate_key.replace('_', ' ')}"]
        for index, label in zip(at, labels, strict=True):
            names[index] = label + f" of {species}" * bool(species)
    for figure, index in zip(answer.spread, answer.of_spread(np.arange(len(error))), strict=True):
        figure.set_error(float(error[index]) if len(known) == len(errors) else None)
        names[index] = figure.name
    for axis, found in errors.items():
        if isinstance(found, Unmeasured):
            summary["warnings"].append(
                f"The error from {axis.name} is unknown, because a solve at another resolution failed. {found.reason}"
            )

    relative *= answer.attainable()
    worst = 0 if relative[0] > NOTABLE else int(relative.argmax())
    if unmet or relative[worst] > NOTABLE:
        axis = max(known, key=lambda axis: known[axis][worst])
        if unmet and axis.is_open:
            cause = f"Refining stopped, because a finer solve failed. {failure}" if failure else _about_budget(answer)
        else:
            cause = _remedy(answer, axis, float(relative[worst] / answer.tolerance))
        summary["warnings"].append(
            f"{_size(answer, worst, names[worst], relative[worst], error[worst])}, mostly from {axis.name}. {cause}"
        )
    if answer.may_change_fate(_WORST_CASE * error[-1]):
        axis = max(known, key=lambda axis: known[axis][-1])
        summary["warnings"].append(
            f"The growth rate, {summary['growth_rate']:.2g} ± {error[-1]:.1g}, may have the other sign, so whether the "
            "population persists is not settled. "
            + ("It is on the threshold, as far as can be told." if axis.is_open else _remedy(answer, axis, 100))
        )
    for species, (one, own) in zip(answer.species, answer.by_species(error)[1:], strict=True):
        if one.may_change_fate(_WORST_CASE * own[-1]):
            summary["warnings"].append(
                f"The invasion rate of {species}, {one.summary[one.rate_key]:.2g} ± {own[-1]:.1g}, may have the other "
                "sign, so whether it can invade is not settled."
            )


def _enlargement(answer: Solution, others: np.ndarray, error: float) -> float:
    """The factor on a total's relative error, as the truth may be smaller: as small as one of the other totals."""
    total = answer.summary["total"]
    least = np.abs(others[(others != 0) & (np.abs(total - others) <= error)]).min(initial=np.inf)
    return float(np.clip(answer.mass() / least, 1, 1e100)) if answer.mass() == abs(total) else 1.0


def _size(answer: Solution, figure: int, name: str, relative: float, absolute: float) -> str:
    values = answer.figures()
    if relative >= 0.95:
        return f"{name} may be off by as much as its own size: it is {values[figure]:.3g} ± {absolute:.2g}"
    if abs(values[figure]) < answer.sizes()[figure]:
        return f"{name} may be off by about {absolute:.1g}"
    return f"{name} may be off by about {100 * relative:.2g}%"


def _remedy(answer: Solution, axis: Axis, excess: float) -> str:
    setting = axis.remedy(answer, min(excess, 1e4))
    return f"Try {setting}; or set method.tolerance = {answer.tolerance:g}, and popfem refines for you."


def _about_budget(answer: Solution) -> str:
    stopped = f"Refining stopped at its budget of work, short of the tolerance {answer.tolerance:g}."
    if answer.case.method.tolerance:  # type: ignore[attr-defined]
        return f"{stopped} To go on, set a finer resolution to start from, and run on more ranks."
    return f"{stopped} To go on, set method.tolerance = {answer.tolerance:g}, which allows thirty times the work."
