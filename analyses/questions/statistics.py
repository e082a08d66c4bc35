"""What the runs at drawn values say together.

Consecutive blocks of a Sobol sequence each cover the whole range, so the scatter between blocks gives the error of
sampling. The blocks also fill each other's gaps, which makes that estimate err on the high side.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander

from popfem.analyses.questions.plan import Plan
from popfem.analyses.summary import Address, error_at, figures_in, main_figures, name_of, nested

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
_BLOCKS = 8
_DEGREE = 4  # of the curve that is fitted for each parameter's effect, if there are draws enough
_DRAWS_A_TERM = 4


def statistics(plan: Plan, runs: Mapping[int, Mapping[str, Any]]) -> dict[str, Any]:
    """The summary's keys for the runs that succeeded, which are given by their number."""
    numbers, found = np.array(list(runs)), list(runs.values())
    blocks = blocks_of(plan, numbers)
    tables = [dict(figures_in(one)) for one in found]
    shared = [address for address in tables[0] if all(np.isfinite(one.get(address, np.nan)) for one in tables)]
    columns = {address: np.array([one[address] for one in tables]) for address in shared}
    errors = {address: np.array([error_at(one, address) or 0.0 for one in found]) for address in shared}
    summary: dict[str, Any] = {"quantile_levels": list(LEVELS), **moments(columns, errors, blocks)}
    if all(one.get("persists") is not None for one in found):
        fates = np.array([one["persists"] for one in found], dtype=float)
        unsettled = np.mean([abs(one.get("growth_rate") or 0) < (one.get("growth_rate_error") or 0) for one in found])
        summary |= {
            "chance_persists": float(fates.mean()),
            "chance_persists_error": _of_share(fates, blocks) + unsettled,
        }
    varied = [
        address
        for address in main_figures(found[0])
        if address in columns and np.ptp(columns[address]) > 2 * errors[address].min() + 1e-9 * abs(columns[address][0])
    ]
    if varied and len(found) >= _DRAWS_A_TERM * len(plan.keys):
        shares = {name_of(one): _influence(plan, numbers, columns[one], blocks) for one in varied}
        name = name_of(varied[0])
        summary |= {"influence_on": name, "influence": shares[name][0], "influence_error": shares[name][1]}
        summary["influences"] = {name: one[0] for name, one in shares.items()}
        summary["influence_errors"] = {name: one[1] for name, one in shares.items()}
    return summary


def blocks_of(plan: Plan, numbers: np.ndarray) -> np.ndarray:
    """The block of each of these runs."""
    return numbers * min(_BLOCKS, len(plan) // 2) // len(plan)


def moments(
    columns: Mapping[Address, np.ndarray], errors: Mapping[Address, np.ndarray], blocks: np.ndarray
) -> dict[str, Any]:
    """The means, deviations and quantiles of some figures, each in the shape of a summary."""
    each = {address: _moments(values, errors[address], blocks) for address, values in columns.items()}
    keys = ("mean", "mean_error", "standard_deviation", "quantiles", "quantile_errors")
    return {key: nested({address: one[key] for address, one in each.items()}) for key in keys}


def _jackknife(estimates: Sequence[Any]) -> np.ndarray:
    """The standard error, from the estimates that each leave out one block."""
    return np.asarray(np.std(estimates, axis=0) * np.sqrt(len(estimates) - 1))


def _of_mean(values: np.ndarray, blocks: np.ndarray) -> float:
    if len(present := np.unique(blocks)) < 2:
        return float(np.abs(values).max())
    return float(_jackknife([values[blocks != block].mean() for block in present]))


def _of_share(flags: np.ndarray, blocks: np.ndarray) -> float:
    """No share is known to better than one draw."""
    return max(_of_mean(flags, blocks), 1 / len(flags))


def _moments(values: np.ndarray, errors: np.ndarray, blocks: np.ndarray) -> dict[str, Any]:
    """Each error is that of sampling plus that of the solves."""

    def quantile(numbers: np.ndarray, levels: Any) -> np.ndarray:
        return np.asarray(np.quantile(numbers, np.clip(levels, 0, 1), method="hazen"))

    quantiles = quantile(values, LEVELS)
    slack = np.array([_of_share(values <= one, blocks) for one in quantiles])
    high, low = quantile(values + errors, LEVELS + slack), quantile(values - errors, LEVELS - slack)
    return {
        "mean": float(values.mean()),
        "mean_error": _of_mean(values, blocks) + float(errors.mean()),
        "standard_deviation": float(values.std()),
        "quantiles": quantiles.tolist(),
        "quantile_errors": np.maximum(high - quantiles, quantiles - low).tolist(),
    }


def _influence(
    plan: Plan, numbers: np.ndarray, values: np.ndarray, blocks: np.ndarray
) -> tuple[dict[str, float], dict[str, float]]:
    """Var E[figure | parameter] / Var figure for each parameter, which is Sobol's first-order index, and its error.

    The expectation is a regression on the parameter and on polynomials of its rank. Independent parameters are
    regressed together, which takes the others' effects out of the noise.
    """
    count = len(plan.keys)
    degree = int(np.clip(len(values) // (_DRAWS_A_TERM * count) - 1, 0, _DEGREE))
    bases = [
        np.c_[(drawn - drawn.mean()) / (drawn.std() or 1), legvander(2 * places - 1, degree)[:, 1:]]
        for drawn, places in zip(plan.values[numbers].T, plan.places[numbers].T, strict=True)
    ]

    def shares(kept: np.ndarray) -> np.ndarray:
        figure = values[kept] - values[kept].mean()
        terms = [basis[kept] - basis[kept].mean(axis=0) for basis in bases]
        if plan.correlated:
            weights = [np.linalg.lstsq(own, figure, rcond=1e-8)[0] for own in terms]
        else:
            weights = np.split(np.linalg.lstsq(np.hstack(terms), figure, rcond=1e-8)[0], count)
        effects = [np.var(own @ weight) for own, weight in zip(terms, weights, strict=True)]
        return np.asarray(np.clip(np.array(effects) / (figure.var() or 1), 0, 1))

    errors = _jackknife([shares(blocks != block) for block in np.unique(blocks)])
    found = shares(blocks >= 0)
    return dict(zip(plan.keys, found.tolist(), strict=True)), dict(zip(plan.keys, errors.tolist(), strict=True))
