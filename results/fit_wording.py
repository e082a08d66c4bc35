"""A fit and a scan in words, for the terminal and the report."""

import math
from collections.abc import Iterator
from typing import Any

from popfem.results.digits import rounded
from popfem.runtime.errors import counted

_MEASURED = ("gaussian", "lognormal")
_BEYOND_TWO = 0.0455  # the chance that a standard normal number lies beyond ±2


def fit_rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """The key figures, each with its label; none if the summary is of neither."""
    if "ranking" in summary:
        yield "Best case", f"{summary['ranking'][0]['case']}; each case's own report is in the folder cases"
    for name, estimate in summary.get("fit", {}).items():
        yield from _estimate_rows(name, estimate, summary.get("converged", True))
    if "fit" in summary:
        yield from _agreement_rows(summary)
    if summary.get("overdispersion") is not None:
        yield "Overdispersion", f"{summary['overdispersion']:.3g}"
    if "best" in summary:
        yield f"Best {summary['parameter']}", f"{summary['best']:.6g}, of the values tried"


def _estimate_rows(name: str, estimate: dict[str, Any], converged: bool) -> Iterator[tuple[str, str]]:
    if not converged:
        yield f"Fitted {name}", f"no estimate; the search stopped at {estimate['value']:.5g}"
        return
    precision = (estimate["ci95"][1] - estimate["ci95"][0]) / 50
    value, low, high = (rounded(one, precision) for one in (estimate["value"], *estimate["ci95"]))
    yield f"Fitted {name}", f"{value} (95% interval {low} to {high})"
    if "profile_ci95" in estimate:
        low, high = (
            "unknown"
            if end is None or math.isnan(end)
            else f"the bound {bound:g}"
            if math.isclose(end, bound)
            else rounded(end, min(precision, abs(end) / 20))
            for end, bound in zip(estimate["profile_ci95"], estimate["bounds"], strict=True)
        )
        yield "", f"by its profile, {low} to {high}"


def _agreement_rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    count, noise = summary["samples"], summary["noise"]
    if noise in _MEASURED or "residuals" not in summary:
        sides = f"the model is above {summary['above']} and below {summary['below']} of {count} samples"
        yield "Deviation", f"{100 * summary['relative_deviation']:.3g}%; {sides}"
    else:  # most counts of a sparse population lie below their mean, and that is no bias
        positive, far = summary["residuals"]["positive"], summary["residuals"]["beyond_two"]
        yield (
            "Residuals",
            f"{positive} of {count} positive and {far} beyond ±2; chance gives about {count / 2:.0f} and "
            f"{_BEYOND_TWO * count:.0f}",
        )
    starts = f" from {summary['starts']} starts" if summary.get("starts", 1) > 1 else ""
    words = noise.title() if noise in ("gaussian", "poisson") else noise.replace("-", " ")
    yield "Search", f"{counted(round(summary['solves']), 'solve')}{starts}, with {words} noise"
    if "aic" in summary:
        error = f" ± {change:.2f}" if (change := summary["aic_error"] or 0) >= 0.005 else ""
        yield "Log-likelihood", f"{summary['log_likelihood']:.2f}; AIC {summary['aic']:.2f}{error}"
    if "sigma" in summary:
        yield "Noise σ", f"{summary['sigma']:.3g}" + ", in the logarithm" * (noise == "lognormal")
    if "dispersion" in summary:
        yield "Dispersion k", f"{summary['dispersion']:.3g}"


def fit_tables(summary: dict[str, Any]) -> Iterator[tuple[str, list[list[str]]]]:
    """Each table's title, and its rows with the headings first."""
    if "ranking" in summary:
        formats = {"case": "", "noise": "", "log_likelihood": ".2f", "aic": ".2f", "delta_aic": ".2f", "weight": ".3f"}
        rows = [[format(row[key], form) for key, form in formats.items()] for row in summary["ranking"]]
        yield "Ranking", [["case", "noise", "log-likelihood", "AIC", "behind by", "weight"], *rows]
    if others := summary.get("other_optima"):
        rows = [
            [*(f"{value:.5g}" for value in one["values"].values()), f"{one['log_likelihood']:.2f}"] for one in others
        ]
        yield "Other optima", [[*summary["fit"], "log-likelihood"], *rows]
    if len(correlations := summary.get("correlations", {})) > 1:
        rows = [[name, *(f"{value:.3f}" for value in row.values())] for name, row in correlations.items()]
        yield "Correlations", [["", *correlations], *rows]
    if "scan" in summary:
        formats = {"relative_deviation": ".4g"}
        formats |= (
            {"above": "d", "below": "d"} if summary.get("noise", "gaussian") == "gaussian" else {"deviance": ".6g"}
        )
        rows = [
            [f"{row['value']:.6g}", *(format(row[key], formats[key]) for key in formats)] for row in summary["scan"]
        ]
        yield "Scan", [[summary["parameter"], *(key.replace("_", " ") for key in formats)], *rows]
