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
from popfem.analyses.figures import Figure
from popfem.analyses.fitting import inference, reporting
from popfem.analyses.fitting.misfit import Misfit
from popfem.analyses.fitting.profiles import adjoint_serves, profile
from popfem.analyses.fitting.search import Search, bounded_step, minimise
from popfem.analyses.fitting.thresholds import AcrossJumps
from popfem.analyses.interfaces.model import Model
from popfem.analyses.interfaces.sources import ErrorSource
from popfem.analyses.resolution import Resolution
from popfem.analyses.solution import Solution
from popfem.runtime.errors import InputError, PopfemError, suggest
from popfem.runtime.progress import preview
from popfem.runtime.thresholds import MAX_DEGREE, NOTABLE

_MOST_SHIFT = 0.1  # of an interval's width: how far refining may move an estimate
_NARROWEST = 1e-3  # the relative width that an interval counts as having at least, for samples without noise
_MOST_ROUNDS = 6
_MOST_PROBES = 50
_POLISHING = 15.0  # the work of a fit that is repeated for the default tolerance alone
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
        if fit.thresholds.intersection(predictor.names):  # which also hides an adjoint, as that sees no jump move
            predictor = AcrossJumps(predictor, fit.thresholds, fit.parameters)
        yield Misfit(fit, predictor, model.parameters)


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
            refined = _when_refined(fitted, _finer(resolution), search, known)
            if refined.matters and rounds < _MOST_ROUNDS:
                budget = _FITTING * BUDGETS[model.is_strict] if refined.doubts or model.is_strict else _POLISHING
                # Each solve carries the derivatives too, and the next fit starts beside its answer.
                budget /= min(searched, 8) * (1 + len(names) / 2)
                finer = None if rounds else _adapted(fitted, sources, resolution, misfit.samples.points)
                if finer := finer or _worth_refining(fitted, sources, resolution, search, known, budget):
                    resolution = finer
                    continue
            solution = solve_accurately(fitted, start=resolution)
            solution.tables["samples"] = reporting.sample_table(misfit, best, known, in_time=model.in_time)
            preview(solution)
            wanted = profiles and not search.failure
            by_adjoint = wanted and adjoint_serves(misfit, best, known)
            curves = [profile(misfit, best, known, index, by_adjoint) for index in range(len(names))] if wanted else []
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
    # In these coordinates a change is a relative one, or else a share of a tenth of the range.
    scales = np.where(
        misfit.logarithmic, 1, np.maximum(np.abs(before) / misfit.tenth, np.minimum(known.half_widths, 1))
    )
    with np.errstate(invalid="ignore"):
        widening = np.abs(inference.uncertainty(misfit, there).half_widths - known.half_widths)
    is_held = (known.half_widths < scales) & ~misfit.on_bounds(best.point).astype(bool) & (not search.failure)
    moves = np.where(is_held, reporting.OF_GAP * (np.abs(shift) + np.nan_to_num(widening, posinf=0)) / scales, 0)
    doubts = [
        f"Refining the mesh once moves {name} from {old:.6g} to {new:.6g}"
        + ("" if search.failure else f", which is {share:.2g} times the width of its interval")
        + (f", and an end of that by {move / reporting.OF_GAP:.1%}" if share <= _MOST_SHIFT else "")
        + ". Use smaller cells and steps, or set method.tolerance so that popfem refines them."
        for name, share, move, old, new in zip(misfit.names, shares, moves, before, after, strict=True)
        if (share > _MOST_SHIFT or move > NOTABLE) and old != new
    ]
    gain = misfit.noise.log_likelihood(there.expected) - misfit.noise.log_likelihood(best.expected)
    return reporting.Refined(after.tolist(), 2 * abs(gain), doubts, bool(doubts or moves.max() > model.tolerance))


def _finer(here: Resolution, space: bool = True, **others: bool) -> Resolution:
    """With these parts halved. Cells that were refined locally get one degree more instead."""
    if here.mesh and here.mesh.marks:
        return replace(here.halved(1, space=False, **others), degree=min(here.degree + space, MAX_DEGREE))
    return here.halved(1, space, **others)


def _adapted(model: Model, sources: list[ErrorSource], here: Resolution, points: np.ndarray) -> Resolution | None:
    """For a steady state on an open mesh: the resolution that gives the density at the samples, if that is another."""
    if model.in_time or not (model.estimates_error and any(one.is_open for one in sources if one.along == "space")):
        return None

    def allowed(figure: Figure) -> float:
        return model.tolerance * figure.size if figure.kind in ("total", "probe") else np.inf

    places = np.unique(points, axis=0)
    found = solve_accurately(model.with_probes(places[:: 1 + len(places) // _MOST_PROBES]), here, allowed).resolution
    return None if found == here else found


def _worth_refining(
    model: Model,
    sources: list[ErrorSource],
    here: Resolution,
    search: Search,
    known: inference.Uncertainty,
    most: float,
) -> Resolution | None:
    """With every open source refined, if that moves the estimates, and a solve takes at ``most`` so much work."""
    finer = _finer(here, **{source.along: source.is_open for source in sources})
    if finer == here or (finer != _finer(here) and not _when_refined(model, finer, search, known).matters):
        return None
    return finer if model.solve(finer).work <= most else None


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
