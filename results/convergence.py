"""The plot of a convergence study."""

from pathlib import Path
from typing import Any

from popfem.results.figures import new_axes, save


def draw_convergence(summary: dict[str, Any], path: Path) -> None:
    """Error against unknowns on logarithmic axes, or against degree on semilogarithmic ones."""
    across = "degree" if summary["vary"] == "degree" else "unknowns"
    label = "L2 error" if summary["errors_against"] == "exact" else "L2 distance from the next level"
    axes = new_axes(summary["title"], across, label)
    sizes, errors = [level[across] for level in summary["levels"]], summary["errors"]
    axes.plot(sizes[: len(errors)], errors, "o-")
    if max(errors) > 0:
        axes.set(yscale="log", xscale="linear" if across == "degree" else "log")
    axes.grid(alpha=0.3)
    for size, error, order in zip(sizes[1:], errors[1:], summary["orders"], strict=False):
        if order is not None and across != "degree":
            axes.annotate(f"order {order:.2f}", (size, error), xytext=(-8, -4), textcoords="offset points", ha="right")
    save(axes, path)
