"""A case with samples in; estimates, and the solution that they give, out."""

import itertools
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from popfem.cases.base import Case
from popfem.cases.fitting import Fit
from popfem.cases.loading import load, located
from popfem.problems.accuracy.axis import Axis
from popfem.problems.accuracy.search import axes_of, first_resolution, solve_accurately
from popfem.problems.accuracy.work import BUDGETS
from popfem.problems.fitting import findings, inference
from popfem.problems.fitting.misfit import Misfit
from popfem.problems.fitting.profiles import profile
from popfem.problems.fitting.search import Search, bounded_step, minimise
from popfem.problems.fitting.thresholds import AcrossJumps, thresholds_of
from popfem.problems.models import open_predictor, solve
from popfem.problems.resolution import Resolution
from popfem.problems.solution import Solution
from popfem.runtime.errors import InputError, PopfemError, suggest
from popfem.runtime.parallel import world
from popfem.runtime.progress import preview

_MOST_SHIFT = 0.1  # of an interval's width: how far refining may move an estimate
_NARROWEST = 1e-3  # the relative width that an interval counts as having at least, for samples without noise
_MOST_ROUNDS = 4
_FITTING = 2  # times the budget of a run: the work that a fit may take


def _fit_of(case: Case) -> Fit:
    if case.fit is None:
        raise InputError(located(case.path, "fit", "is missing. Add a [fit] table with parameters and samples."))
    return case.fit


@contextmanager
def open_misfit(case: Case, resolution: Resolution | None = None, derivatives: bool = True) -> Iterator[Misfit]:
    """The misfit of a case to its samples, by default at the resolution that a search would start from. Collective."""
    resolution = resolution or first_resolution(case, axes_of(case))
    fit = _fit_of(case)
    used = {name for key, rate in case.formulas() if not key.startswith("fit.") for name in rate.names}
    with open_predictor(case, [name for name in fit.parameters if name in used], resolution, derivatives) as (
        predictor,
        samples,
    ):
        thresholds = thresholds_of(case) if derivatives else set()
        yield Misfit(fit, samples, AcrossJumps(predictor, thresholds, fit.parameters), case.parameters)


def estimate(case: Case, profiles: bool) -> Solution:
    """Fit the parameters, and solve the case with them. Collective."""
    began = time.perf_counter()
    fitted, resolution, solves = case, first_resolution(case, axes := axes_of(case)), 0
    for rounds in itertools.count():
        with open_misfit(case, resolution) as misfit:
            names = misfit.names
            search = minimise(misfit, np.array([fitted.parameters[name] for name in names]))
            best, searched = search.best, misfit.solves
            solves += searched
            known, values = inference.uncertainty(misfit, best), misfit.values(best.point).tolist()
            fitted = load(case, {f"parameters.{name}": value for name, value in zip(names, values, strict=True)})
            refined = _when_refined(fitted, resolution.halved(1), search, known)
            if refined.doubts and (finer := _worth_refining(fitted, axes, resolution, search, known, searched, rounds)):
                resolution = finer
                continue
            solution = solve_accurately(fitted, start=resolution)
            solution.tables["samples"] = findings.sample_table(misfit, best, known, in_time=bool(case.time))
            preview(solution)
            wanted = profiles and not search.failure
            curves = [profile(misfit, best, known, index) for index in range(len(names))] if wanted else []
            break

    warnings = [*misfit.samples.warnings, *findings.warnings(misfit, search, known, curves), *refined.doubts]
    solution.summary |= findings.summary(misfit, search, known, curves, refined) | {
        "solves": solves,
        "profile_solves": misfit.solves - searched,
        "warnings": [*warnings, *solution.summary["warnings"]],
        "seconds": time.perf_counter() - began,
    }
    return solution


def _when_refined(case: Case, finer: Resolution, search: Search, known: inference.Uncertainty) -> findings.Refined:
    """What a finer resolution would change, with a warning for each estimate that it moves too far.

    It takes one solve there, and a linearised step. A search that has failed has no intervals to judge by.
    """
    best = search.best
    try:
        with open_misfit(case, finer) as misfit:
            there = misfit(best.point)
    except PopfemError as error:
        doubt = f"The estimates could not be checked at a finer resolution. {error}"
        return findings.Refined([None] * len(best.point), None, [doubt])
    shift = bounded_step(misfit, there) - bounded_step(misfit, best)
    before, after = misfit.values(best.point), misfit.values(best.point + shift)
    shares = np.abs(shift) / (_NARROWEST if search.failure else np.maximum(2 * known.half_widths, _NARROWEST))
    doubts = [
        f"Refining the mesh once moves {name} from {old:.6g} to {new:.6g}"
        + ("" if search.failure else f", which is {share:.2g} times the width of its interval")
        + ". Use smaller cells and steps, or set method.tolerance so that popfem refines them."
        for name, share, old, new in zip(misfit.names, shares, before, after, strict=True)
        if share > _MOST_SHIFT and old != new
    ]
    gain = misfit.noise.log_likelihood(there.expected) - misfit.noise.log_likelihood(best.expected)
    return findings.Refined(after.tolist(), 2 * abs(gain), doubts)


def _worth_refining(
    case: Any,
    axes: list[Axis],
    here: Resolution,
    search: Search,
    known: inference.Uncertainty,
    solves: int,
    rounds: int,
) -> Resolution | None:
    """The resolution with every open axis halved, if that moves the estimates and a fit there is within the budget."""
    finer = here.halved(1, **{axis.along: axis.is_open for axis in axes})
    if finer == here or rounds == _MOST_ROUNDS:
        return None
    if finer != here.halved(1) and not _when_refined(case, finer, search, known).doubts:
        return None
    # Each solve carries the derivatives too, and the next fit starts beside its answer.
    work = solve(case, finer).work * min(solves, 8) * (1 + len(search.best.point) / 2)
    return finer if work <= _FITTING * BUDGETS[bool(case.method.tolerance)] else None


def scan(case: Case, name: str, values: Sequence[float]) -> dict[str, Any]:
    """The deviation from the samples at each value of one parameter, the others staying as they are. Collective."""
    if name not in case.parameters:
        raise InputError(f"There is no parameter '{name}' to scan. {suggest(name, case.parameters)}")
    if not (2 <= len(set(values)) <= 1000 and np.isfinite(values).all()):
        raise InputError("A scan needs from 2 to 1,000 different, finite values.")
    _fit_of(case)
    rows, warnings = [], []
    with open_misfit(load(case, {"fit.parameters": {name: [min(values), max(values)]}}), derivatives=False) as misfit:
        for value in sorted(set(values)):
            try:
                here = misfit(misfit.point(np.array([value])))
            except PopfemError as error:
                warnings.append(f"{name} = {value:g} is left out. {error}")
                continue
            rows.append({"value": float(value), **findings.agreement(misfit, here), "deviance": here.deviance})
    if not rows:
        raise InputError(warnings[0])
    summary = {"format": 1, "model": case.model, "title": case.title or case.name, "ranks": world().size}
    best = min(rows, key=lambda row: row["deviance"])["value"]
    summary["noise"] = misfit.fit.noise
    return summary | {"parameter": name, "scan": rows, "best": best, "warnings": [*misfit.samples.warnings, *warnings]}
