"""The fields and pictures of a population in age and space: those of its local total, and those by age."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from popfem.problems.age_dispersal.solve import AgeDispersalSolution
from popfem.results import dispersal, fields
from popfem.results.dispersal import draw_residual_map
from popfem.runtime.parallel import on_root

__all__ = ["draw_residual_map", "pictures", "write_fields"]


def _of(solution: AgeDispersalSolution, names: list[str]) -> AgeDispersalSolution:
    """The solution with these maps in place of its frames."""
    return replace(solution, frames={float(index): solution.maps[name].x.array for index, name in enumerate(names)})


def write_fields(solution: AgeDispersalSolution, folder: Path) -> None:
    """``u.pvd`` for the local total, and one file for the births and each age band. Collective."""
    fields.write_fields(solution, folder)
    for name in solution.maps:
        fields.write_fields(_of(solution, [name]), folder, name.replace(" ", "-"))


def pictures(solution: AgeDispersalSolution) -> dict[str, Callable[[Path], object]]:
    """Each picture's file name, and the collective function that draws it. The main one is first."""
    from popfem.results import motion  # Matplotlib is slow to import
    from popfem.results.figures import new_axes, save

    def drawing(names: list[str], label: str) -> Callable[[Path], object]:
        def collective(path: Path) -> None:
            scene = dispersal.gathered(_of(solution, names), len(names))
            on_root(
                lambda: motion.draw_panels(
                    scene, names, label, (min(scene.values.min(), 0), scene.values.max() or 1), path
                )
            )

        return collective

    def draw_profiles(path: Path) -> None:
        axes, columns = (
            new_axes(solution.summary["title"], "age", "individuals per area and unit age"),
            solution.tables["profiles"],
        )
        for name in list(columns)[1:]:
            axes.plot(columns["age"], columns[name], label=name)
        axes.update_datalim(np.zeros((1, 2)))
        axes.legend(frameon=False)
        save(axes, path)

    found = dispersal.pictures(solution) | {"births.png": drawing(["births"], "births per area and time")}
    if bands := list(solution.maps)[1:]:
        found["bands.png"] = drawing(bands, "individuals per area")
    if "profiles" in solution.tables:
        found["profiles.png"] = lambda path: on_root(lambda: draw_profiles(path))
    return found
