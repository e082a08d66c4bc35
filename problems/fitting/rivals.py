"""Rival cases for the same samples, ranked by Akaike's information criterion."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from popfem.cases.base import Case
from popfem.cases.loading import located
from popfem.cases.samples import observed_values
from popfem.runtime.errors import InputError

_CONTINUOUS = ("gaussian", "lognormal")
_TELLING = 0.5  # a smaller error of the AIC changes the cases' weights by little
_OVERDISPERSED = 1.5  # by this factor the differences of the AIC are then too large


def check_rivals(cases: Mapping[str, Case]) -> None:
    """Raise an InputError unless the cases' likelihoods are of the same samples, and of the same kind."""
    first: tuple[str, str, np.ndarray] | None = None
    for name, case in cases.items():
        where = case.path or name
        if case.fit is None:
            raise InputError(f"{where}: fit: is missing. Add a [fit] table with parameters and samples.")
        try:
            values = np.sort(observed_values(case.fit))
        except InputError as error:
            raise InputError(located(case.path, "fit.samples", str(error))) from None
        other, noise, expected = first = first or (str(where), case.fit.noise, values)
        if not np.array_equal(values, expected):
            raise InputError(
                f"{where}: fit.samples: its {len(values)} values are not the {len(expected)} of {other}, so the two "
                "cannot be ranked. Give both the same rows and the same column of values."
            )
        if (noise in _CONTINUOUS) != (case.fit.noise in _CONTINUOUS):
            raise InputError(
                f'{where}: fit.noise: "{case.fit.noise}" cannot be ranked against "{noise}" in {other}, as one gives '
                "chances and the other densities. Use noises for counts in both, or for measurements in both."
            )


def ranked(summaries: Mapping[str, dict[str, Any]]) -> dict[str, Any]:
    """The best fit's summary, with the ``ranking`` of all and the warnings of each."""
    order = sorted(summaries, key=lambda name: summaries[name]["aic"])
    behind = np.array([summaries[name]["aic"] for name in order]) - summaries[order[0]]["aic"]
    weights = np.exp(-behind / 2) / np.exp(-behind / 2).sum()
    keys = ("title", "noise", "log_likelihood", "aic", "aic_error", "converged", "fit")
    ranking = [
        {"case": name, **{key: summaries[name][key] for key in keys}, "delta_aic": delta, "weight": weight}
        for name, delta, weight in zip(order, behind.tolist(), weights.tolist(), strict=True)
    ]
    warnings = [f"{name}: {warning}" for name in order for warning in summaries[name]["warnings"]]
    for better, worse in itertools.pairwise(ranking):
        error = (better["aic_error"] or 0) + (worse["aic_error"] or 0)
        if error > max(worse["aic"] - better["aic"], _TELLING):
            warnings.append(
                f"Finer meshes change the AICs of {better['case']} and {worse['case']} by {error:.2g}, which is more "
                "than lies between them. Use smaller cells and steps in both."
            )
    if (summaries[order[0]]["overdispersion"] or 0) > _OVERDISPERSED:
        warnings.append(
            "Even the best case leaves the counts overdispersed, so the AIC overstates the differences and favours "
            'more parameters. Rank the cases with noise = "negative-binomial".'
        )
    return summaries[order[0]] | {"ranking": ranking, "warnings": warnings}
