"""Draws estimated against true errors."""

import itertools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from study.trial import SLACK, Trial

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
MARKERS = {"default": "o", "coarse": "^"}
LIMITS = np.array([1e-9, 1e2])


def draw(trials: list[Trial], file: Path) -> None:
    """Plot each figure whose true error is measurable. Those beyond the axes are drawn on the frame."""
    colours = dict(zip(dict.fromkeys(trial.model for trial in trials), itertools.cycle(COLOURS), strict=False))
    picture = Figure(figsize=(9, 6.4), layout="constrained")
    axes = picture.subplots()
    axes.set(xscale="log", yscale="log", xlim=LIMITS, ylim=LIMITS, aspect="equal")
    axes.set(
        xlabel="True relative error", ylabel="Estimated relative error", title="Every figure that has a known answer"
    )
    axes.grid(color="0.93")
    for trial in trials:
        points = [(f.error, f.estimate) for f in trial.figures if f.measurable and f.estimate is not None]
        if points:
            style = _style(colours[trial.model], MARKERS[trial.settings], filled=bool(trial.warnings))
            axes.plot(*np.clip(points, *LIMITS).T, **style, alpha=0.8, clip_on=False, zorder=3)
    guides = ((10, ":", "10 × truth"), (1, "-", "truth"), (1 / SLACK, "--", f"truth / {SLACK}"))
    keys = [Line2D([], [], label=model, **_style(colour, "s", filled=True)) for model, colour in colours.items()]
    for settings, marker in MARKERS.items():
        for warned in (False, True):
            label = f"{settings.capitalize()}, {'warned' if warned else 'no warning'}"
            keys.append(Line2D([], [], label=label, **_style("0.3", marker, filled=warned)))
    for factor, dashes, label in guides:
        keys += axes.plot(LIMITS, factor * LIMITS, dashes, color="0.3", linewidth=1, label=f"Estimate = {label}")
    picture.legend(handles=keys, loc="outside right center", frameon=False)
    file.parent.mkdir(parents=True, exist_ok=True)
    picture.savefig(file, dpi=120)


def _style(colour: str, marker: str, *, filled: bool) -> dict[str, str | float]:
    """Matplotlib's arguments for markers with no line between them."""
    face = colour if filled else "none"
    return {"linestyle": "none", "marker": marker, "markersize": 5, "color": colour, "markerfacecolor": face}
