"""Rival cases for the same samples, ranked by Akaike's information criterion."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

_TELLING = 0.5  # a smaller error of the AIC changes the cases' weights by little
_OVERDISPERSED = 1.5  # by this factor the differences of the AIC are then too large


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
