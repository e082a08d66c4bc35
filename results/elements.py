"""The files of `popfem elements`: tables, error plots and pictures of matrices."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from popfem.elements.structure import MATRICES, ZERO
from popfem.results.folder import staged
from popfem.results.provenance import versions
from popfem.results.tables import write_csv
from popfem.runtime.parallel import from_root, on_root

_FLOOR = 1e-17  # where an error of exactly zero is drawn


def save_exercises(folder: Path, summary: dict[str, Any], plots: bool) -> None:
    """Write the summary of ``work_exercises``, its tables, and a picture of each study and matrix. Collective."""

    def write() -> None:
        _write_tables(summary, staging)
        if plots:
            for name, study in summary["studies"].items():
                draw_errors(study, staging / f"{name}.png")
            for name, described in summary["matrices"].items():
                draw_structure(described, MATRICES[name].couplings(), staging / f"{name}.png")

    summary["versions"] = from_root(versions) | {"scipy": scipy.__version__}
    with staged(folder, summary) as staging:
        on_root(write)


def _write_tables(summary: dict[str, Any], folder: Path) -> None:
    errors = (
        (name, cell, *row)
        for name, study in summary["studies"].items()
        for cell, found in study["cells"].items()
        for row in zip(study["points"], found["values"], found["errors"], strict=True)
    )
    write_csv(folder / "errors.csv", ["study", "cell", "points", "value", "error"], errors)
    matrices = [{"matrix": name, **described} for name, described in summary["matrices"].items()]
    write_csv(folder / "matrices.csv", list(matrices[0]), (row.values() for row in matrices))


def draw_errors(study: dict[str, Any], path: Path) -> None:
    """Error against Q on semilogarithmic axes, where an error like C^Q is a straight line."""
    from popfem.results.figures import new_axes, save  # Matplotlib is slow to load, and --no-plots needs none

    axes = new_axes(study["title"], "Q, points a direction", "error")
    for (cell, found), marker in zip(study["cells"].items(), itertools.cycle("so^v")):
        label = cell + (f" (exact from Q = {found['exact_from']})" if found["exact_from"] else "")
        axes.semilogy(study["points"], np.maximum(found["errors"], _FLOOR), marker=marker, label=label)
    axes.set_xticks(study["points"])
    axes.grid(alpha=0.3)
    axes.figure.legend(loc="outside lower center", ncols=2, frameon=False)
    save(axes, path)


def draw_structure(described: dict[str, Any], couplings: np.ndarray, path: Path) -> None:
    """The entries that are not zero, coloured by size. In boundary-first order, lines set the interior apart."""
    from popfem.results.figures import new_axes, save

    title = (
        "{name} matrix of the {cell}: {basis}, P = {degree}, Q = {points}\n{nonzeros:,} of {modes}² entries are not 0"
    )
    label = f"mode, in {described['order']} order"
    axes = new_axes(title.format(name=described["operator"].capitalize(), **described), label, label, height=7)
    shown = np.ma.masked_less_equal(couplings, ZERO)
    image = axes.imshow(shown, norm="log", vmin=1e-4, vmax=1, cmap="viridis_r", interpolation="nearest")
    axes.figure.colorbar(image, ax=axes, extend="min", label=r"$|A_{mn}| \,/\, \sqrt{A_{mm} A_{nn}}$")
    if described["order"] == "boundary-first":
        for line in (axes.axhline, axes.axvline):
            line(described["boundary_modes"] - 0.5, color="tab:red", linewidth=0.8)
    save(axes, path)
