"""A model with samples in; estimates, and the solution that they give, out."""

import itertools
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from popfem.analyses.accuracy.search import first_resolution, solve_accurately
from popfem.analyses.accuracy.work import BUDGETS
from popfem.analyses.fitting import inference, reporting
from popfem.analyses.fitting.misfit import Misfit
from popfem.analyses.fitting.profiles import profile
from popfem.analyses.fitting.search import Search, bounded_step, minimise
from popfem.analyses.fitting.thresholds import AcrossJumps
from popfem.analyses.interfaces.model import Model
from popfem.analyses.interfaces.sources import ErrorSource
from popfem.analyses.resolution import Resolution
from popfem.analyses.solution import Solution
from popfem.runtime.errors import InputError, PopfemError, suggest
from popfem.runtime.progress import preview

_MOST_SHIFT = 0.1  # of an interval's width: how far refining may move an estimate
_NARROWEST = 1e-3  # the relative width that an interval counts as having at least, for samples without noise
_MOST_ROUNDS = 4
_FITTING = 2  # times the budget of a run: the work that a fit may take


@contextmanager
def open_misfit(
    model: Model, resolution: Resolution | None = None, scanned: Mapping[str, Sequence[float]] | None = None
) -> Iterator[Misfit]:
    """The misfit of a model to its samples, by default at the resolution that a search would start from. Collective.

    ``scanned`` gives other parameters and bounds than those of the fit, and leaves out the derivatives.
    """
    fit = replace(model.calibration(), parameters=scanned, thresholds=set()) if scanned else model.calibration()
    resolution = resolution or first_resolution(model, model.error_sources())
    with model.predictor(list(fit.parameters), resolution, derivatives=not scanned) as predictor:
        yield Misfit(fit, AcrossJumps(predictor, fit.thresholds, fit.parameters), model.parameters)


def estimate[S: Solution](model: Model[S], profiles: bool) -> S:
    """Fit the parameters, and solve the model with them. Collective."""
    began = time.perf_counter()
    fitted, resolution, solves = model, first_resolution(model, sources := model.error_sources()), 0.0
    for rounds in itertools.count():
        with open_misfit(model, resolution) as misfit:
            names = misfit.names
            search = minimise(misfit, np.array([fitted.parameters[name] for name in names]))
            best, searched = search.best, misfit.solves
            solves += searched
            known, values = inference.uncertainty(misfit, best), misfit.values(best.point).tolist()
            fitted = model.with_values(dict(zip(names, values, strict=True)))
            refined = _when_refined(fitted, resolution.halved(1), search, known)
            if refined.doubts and (
                finer := _worth_refining(fitted, sources, resolution, search, known, searched, rounds)
            ):
                resolution = finer
                continue
            solution = solve_accurately(fitted, start=resolution)
            solution.tables["samples"] = reporting.sample_table(misfit, best, known, in_time=model.in_time)
            preview(solution)
            wanted = profiles and not search.failure
            curves = [profile(misfit, best, known, index) for index in range(len(names))] if wanted else []
            break

    warnings = [*misfit.samples.warnings, *reporting.warnings(misfit, search, known, curves), *refined.doubts]
    solution.summary |= reporting.summary(misfit, search, known, curves, refined) | {
        "solves": solves,
        "profile_solves": misfit.solves - searched,
        "warnings": [*warnings, *solution.summary["warnings"]],
        "seconds": time.perf_counter() - began,
    }
    return solution


def _when_refined(model: Model, finer: Resolution, search: Search, known: inference.Uncertainty) -> reporting.Refined:
    """What a finer resolution would change, with a warning for each estimate that it moves too far.

    It takes one solve there, and a linearised step. A search that has failed has no intervals to judge by.
    """
    best = search.best
    try:
        with open_misfit(model, finer) as misfit:
            there = misfit(best.point)
    except PopfemError as error:
        doubt = f"The estimates could not be checked at a finer resolution. {error}"
        return reporting.Refined([None] * len(best.point), None, [doubt])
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
    return reporting.Refined(after.tolist(), 2 * abs(gain), doubts)


def _worth_refining(
    model: Model,
    sources: list[ErrorSource],
    here: Resolution,
    search: Search,
    known: inference.Uncertainty,
    solves: float,
    rounds: int,
) -> Resolution | None:
    """The resolution with every open source halved, if that moves the estimates and a fit there can be afforded."""
    finer = here.halved(1, **{source.along: source.is_open for source in sources})
    if finer == here or rounds == _MOST_ROUNDS:
        return None
    if finer != here.halved(1) and not _when_refined(model, finer, search, known).doubts:
        return None
    # Each solve carries the derivatives too, and the next fit starts beside its answer.
    work = model.solve(finer).work * min(solves, 8) * (1 + len(search.best.point) / 2)
    return finer if work <= _FITTING * BUDGETS[model.is_strict] else None


def scan(model: Model, name: str, values: Sequence[float]) -> dict[str, Any]:
    """The deviation from the samples at each value of one parameter, the others staying as they are. Collective."""
    if name not in model.parameters:
        raise InputError(f"There is no parameter '{name}' to scan. {suggest(name, model.parameters)}")
    if not (2 <= len(set(values)) <= 1000 and np.isfinite(values).all()):
        raise InputError("A scan needs from 2 to 1,000 different, finite values.")
    rows, warnings = [], []
    with open_misfit(model, scanned={name: [min(values), max(values)]}) as misfit:
        for value in sorted(set(values)):
            try:
                here = misfit(misfit.point(np.array([value])))
            except PopfemError as error:
                warnings.append(f"{name} = {value:g} is left out. {error}")
                continue
            rows.append({"value": float(value), **reporting.agreement(misfit, here), "deviance": here.deviance})
    if not rows:
        raise InputError(warnings[0])
    summary = model.header()
    best = min(rows, key=lambda row: row["deviance"])["value"]
    summary["noise"] = misfit.fit.noise
    return summary | {"parameter": name, "scan": rows, "best": best, "warnings": [*misfit.samples.warnings, *warnings]}
