"""The plots of a convergence study, and of a comparison of treatments."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from popfem.results.figures import literal, new_axes, save

_ERRORS = {"exact": "L2 error", "next level": "L2 distance from the next level"}


def draw_convergence(summary: dict[str, Any], path: Path) -> None:
    """Error against unknowns on logarithmic axes, or against degree on semilogarithmic ones."""
    across = {"degree": "degree", "step": "steps", "cells": "unknowns"}[summary["vary"]]
    axes = new_axes(summary["title"], across, _ERRORS[summary["errors_against"]])
    sizes, errors = [level[across] for level in summary["levels"]], summary["errors"]
    axes.plot(sizes[: len(errors)], errors, "o-")
    if max(errors) > 0:
        axes.set(yscale="log", xscale="linear" if across == "degree" else "log")
    axes.grid(alpha=0.3)
    for size, error, order in zip(sizes[1:], errors[1:], summary["orders"], strict=False):
        if order is not None and across != "degree":
            axes.annotate(f"order {order:.2f}", (size, error), xytext=(-8, -4), textcoords="offset points", ha="right")
    save(axes, path)


def draw_comparison(summary: dict[str, Any], path: Path) -> None:
    """Each treatment's error against cells, and against seconds."""
    figure = Figure(figsize=(10, 4.5), layout="constrained")
    figure.suptitle(literal(summary["title"]))
    panels = figure.subplots(1, 2, sharey=True)
    for axes, across in zip(panels, ("cells", "seconds"), strict=True):
        for name, study in summary["treatments"].items():
            axes.loglog(
                [level[across] for level in study["levels"]][: len(study["errors"])], study["errors"], "o-", label=name
            )
        axes.set_xlabel(across)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel(_ERRORS[summary["errors_against"]])
    panels[1].legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    save(panels[0], path)
