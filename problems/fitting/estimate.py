"""A case with samples in; estimates, and the solution that they give, out."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from popfem.cases.base import Case
from popfem.cases.fitting import Fit
from popfem.cases.loading import load, located
from popfem.cases.samples import Samples
from popfem.problems.fitting import inference
from popfem.problems.fitting.misfit import Evaluation, Misfit
from popfem.problems.fitting.thresholds import AcrossJumps, thresholds_of
from popfem.problems.models import open_predictor, solve
from popfem.problems.solution import Solution
from popfem.runtime.errors import InputError, PopfemError, suggest
from popfem.runtime.parallel import world

_MESH_SHIFT = 0.25  # of an interval's half-width


def _fit_of(case: Case) -> Fit:
    if case.fit is None:
        raise InputError(located(case.path, "fit", "is missing. Add a [fit] table with parameters and samples."))
    return case.fit


@contextmanager
def open_misfit(case: Case, refinements: int = 0, derivatives: bool = True) -> Iterator[Misfit]:
    """The misfit of a case to its samples. Collective."""
    fit = _fit_of(case)
    used = {name for key, rate in case.formulas() if not key.startswith("fit.") for name in rate.names}
    with open_predictor(case, [name for name in fit.parameters if name in used], refinements, derivatives) as (
        predictor,
        samples,
    ):
        thresholds = thresholds_of(case) if derivatives else set()
        yield Misfit(fit, samples, AcrossJumps(predictor, thresholds, fit.parameters), case.parameters)


def estimate(case: Case, profiles: bool) -> Solution:
    """Fit the parameters, and solve the case with them. Collective."""
    began = time.perf_counter()
    with open_misfit(case) as misfit:
        names, samples = misfit.names, misfit.samples
        best, warnings = inference.minimise(misfit, np.array([case.parameters[name] for name in names]))
        solves, known = misfit.solves, inference.uncertainty(misfit, best)
        warnings += inference.doubts(misfit, best, known)
        warnings += [
            f"{name} places a jump, so its estimate is only as fine as the cells. Check with `popfem scan`."
            for name in sorted(getattr(misfit.predictor, "jumping", ()))
        ]
        curves = [inference.profile(misfit, best, known, index) for index in range(len(names))] if profiles else []
    values = misfit.values(best.point)
    fitted = load(case, {f"parameters.{name}": value for name, value in zip(names, values.tolist(), strict=True)})
    refined = _on_a_finer_mesh(fitted, best, known, warnings)

    solution = solve(fitted)
    ends = np.transpose([misfit.values(best.point + sign * np.minimum(known.half_widths, 1e3)) for sign in (-1, 1)])
    estimates: dict[str, Any] = {}
    for index, name in enumerate(names):
        estimates[name] = {"value": float(values[index]), "ci95": ends[index].tolist(), "on_finer_mesh": refined[index]}
        estimates[name] |= {"profile": curves[index] | {"threshold": known.quantile**2}} if curves else {}
    solution.summary |= {
        "fit": estimates,
        "correlations": {
            name: dict(zip(names, row.tolist(), strict=True))
            for name, row in zip(names, known.correlations, strict=True)
        },
        "noise": misfit.fit.noise,
        "samples": len(samples.values),
        **_agreement(misfit, best),
        "overdispersion": known.overdispersion,
        "solves": solves,
        "warnings": [*samples.warnings, *warnings, *solution.summary["warnings"]],
        "seconds": time.perf_counter() - began,
    }
    solution.tables["samples"] = _sample_table(case, samples, best, known)
    return solution


def _agreement(misfit: Misfit, evaluation: Evaluation) -> dict[str, Any]:
    excess = evaluation.expected - misfit.samples.values
    return {
        "relative_deviation": misfit.relative_deviation(evaluation),
        "above": int(np.sum(excess > 0)),
        "below": int(np.sum(excess < 0)),
    }


def _on_a_finer_mesh(
    case: Case, best: Evaluation, known: inference.Uncertainty, warnings: list[str]
) -> list[float | None]:
    """Where the estimates would move to if every cell were halved: one solve there, and a linearised step."""
    try:
        with open_misfit(case, refinements=1) as misfit:
            finer = misfit(best.point)
    except PopfemError as error:
        warnings.append(f"The estimates could not be checked on a finer mesh. {error}")
        return [None] * len(best.point)
    shift = inference.gauss_newton_step(finer) - inference.gauss_newton_step(best)
    before, after = misfit.values(best.point), misfit.values(best.point + shift)
    for name, moved, half_width, old, new in zip(misfit.names, shift, known.half_widths, before, after, strict=True):
        if abs(moved) > max(_MESH_SHIFT * half_width, 1e-5) and old != new:
            warnings.append(
                f"Refining the mesh once moves {name} from {old:.6g} to {new:.6g}, more than its interval allows "
                "for. Use smaller cells or a higher degree."
            )
    return list(after.tolist())


def _sample_table(
    case: Case, samples: Samples, best: Evaluation, known: inference.Uncertainty
) -> dict[str, np.ndarray]:
    columns = {"line": samples.lines, **dict(zip("xy", samples.points.T, strict=False))}
    columns |= {"t": samples.times} if case.time else {}
    columns |= (
        {"from_age": samples.ages[:, 0], "to_age": samples.ages[:, 1]}
        if np.isfinite(samples.ages).all(axis=1).any()
        else {}
    )
    standardised = -best.residuals / np.sqrt(max(known.dispersion, 1e-300))
    return columns | {
        "effort": samples.effort,
        "observed": samples.values,
        "fitted": best.expected,
        "residual": standardised,
    }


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
            rows.append({"value": float(value), **_agreement(misfit, here), "deviance": here.deviance})
    if not rows:
        raise InputError(warnings[0])
    summary = {"format": 1, "model": case.model, "title": case.title or case.name, "ranks": world().size}
    best = min(rows, key=lambda row: row["deviance"])["value"]
    return summary | {"parameter": name, "scan": rows, "best": best, "warnings": [*misfit.samples.warnings, *warnings]}
