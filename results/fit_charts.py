"""Pictures of a fit and of a scan."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from popfem.results.figures import literal, new_axes, save
from popfem.results.maps import density_axes
from popfem.results.scene import Scene

type Columns = Mapping[str, np.ndarray]


def draw_agreement(title: str, samples: Columns, path: Path) -> None:
    """Observed against fitted, with the line on which they would be equal."""
    axes = new_axes(title, "fitted", "observed")
    axes.plot(samples["fitted"], samples["observed"], "o", alpha=0.7)
    axes.axline((0, 0), slope=1, color="0.5", linewidth=0.8)
    both = np.r_[samples["fitted"], samples["observed"]]
    if set(samples["observed"]) <= {0, 1}:  # the dots alone cannot lie on the line
        groups = np.array_split(np.argsort(samples["fitted"]), max(min(len(both) // 30, 10), 1))
        shares = ([samples[name][group].mean() for group in groups] for name in ("fitted", "observed"))
        axes.plot(*shares, "s-", color="tab:orange", label="the share found, among samples with like fitted values")
        axes.legend(loc="center left")
    elif both.min() >= 0 and both.max() > 20 * np.median(both):  # a few large samples would hide the rest
        root = (lambda x: np.sign(x) * np.sqrt(np.abs(x)), lambda x: np.sign(x) * x**2)
        axes.lines[1].remove()
        axes.plot(*[np.linspace(0, both.max(), 2)] * 2, color="0.5", linewidth=0.8)
        axes.set_xscale("function", functions=root)
        axes.set_yscale("function", functions=root)
        axes.set_xlabel("fitted (square-root scales)")
    axes.grid(alpha=0.3)
    save(axes, path)


def draw_residuals_on(scene: Scene, points: np.ndarray, samples: Columns, path: Path) -> None:
    """Residuals on a map: red where more was found than the model expects.

    The n samples of one place would hide each other. They show as their sum over √n, which is standard normal too.
    """
    axes = density_axes(scene)
    points, which, counts = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    residuals = np.bincount(which.ravel(), samples["residual"]) / np.sqrt(counts)
    reach = max(np.abs(residuals).max(), 2)
    dots = axes.scatter(
        points[:, 0],
        points[:, 1],
        c=residuals,
        cmap="RdBu_r",
        vmin=-reach,
        vmax=reach,
        s=70,
        edgecolors="black",
        zorder=5,
    )
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    if (share := max(*np.ptp(points, axis=0) / (right - left, top - bottom), 0.05)) < 0.4:  # show where they lie
        x, y = (points.min(axis=0) + points.max(axis=0)) / 2
        reaches = 0.8 * share * np.array([-1, 1])
        axes.set(xlim=x + reaches * (right - left), ylim=y + reaches * (top - bottom))
    axes.figure.colorbar(
        dots,
        ax=axes,
        location="bottom",
        shrink=0.6,
        label="residual in standard deviations; red: more found than fitted",
    )
    save(axes, path)


def draw_residuals(title: str, samples: Columns, path: Path) -> None:
    """Residuals against whichever of place, time and age varies most often."""
    across = max((name for name in ("x", "t", "from_age") if name in samples), key=lambda name: len(set(samples[name])))
    axes = new_axes(title, across.removeprefix("from_"), "residual in standard deviations")
    axes.plot(samples[across], samples["residual"], "o", alpha=0.7)
    axes.axhline(0, color="0.5", linewidth=0.8)
    save(axes, path)


def draw_profiles(title: str, estimates: Mapping[str, Any], path: Path) -> None:
    """Each parameter's profile. It meets the dashed line at the ends of its interval, and Wald's is shaded."""
    columns = min(len(estimates), 3)
    rows = -(-len(estimates) // columns)
    figure = Figure(figsize=(max(6, 3.4 * columns), 0.6 + 3.2 * rows), layout="constrained")
    figure.suptitle(literal(title))
    for index, (name, estimate) in enumerate(estimates.items(), start=1):
        axes, profile = figure.add_subplot(rows, columns, index), estimate["profile"]
        axes.plot(*_smooth_profile(estimate), color="tab:blue")
        axes.plot(profile["values"], profile["rises"], "o", color="tab:blue")
        axes.axvspan(*estimate["ci95"], color="tab:blue", alpha=0.12)
        if np.isfinite(profile["threshold"]):
            axes.axhline(profile["threshold"], color="0.4", linestyle="--", linewidth=0.8)
        axes.set(xlabel=name, ylabel="rise of the scaled deviance")
    save(axes, path)


def _smooth_profile(estimate: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """A curve through a profile's points. It joins the signed roots of the rises, which lie nearly on a line."""
    values, chosen = np.unique(estimate["profile"]["values"], return_index=True)
    rises = np.array(estimate["profile"]["rises"])[chosen]
    if len(values) < 2:
        return values, rises
    roots = np.sign(values - estimate["value"]) * np.sqrt(np.maximum(rises, 0))
    return (between := np.linspace(values[0], values[-1], 200)), np.interp(between, values, roots) ** 2


def draw_scan(summary: Mapping[str, Any], path: Path) -> None:
    """What a fit would minimise, against the parameter: the relative deviation, or the noise's deviance."""
    key = "relative_deviation" if summary["noise"] == "gaussian" else "deviance"
    values = np.array([row["value"] for row in summary["scan"]])
    axes = new_axes(summary["title"], summary["parameter"], f"{key.replace('_', ' ')} from the samples")
    axes.plot(values, [row[key] for row in summary["scan"]], "o-")
    axes.set(xscale="log" if 0 < 30 * values[0] < values[-1] else "linear", ylim=(0, None))
    axes.grid(alpha=0.3)
    save(axes, path)
