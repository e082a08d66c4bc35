"""The fields and pictures of a population in age and space: those of its local total, and those by age."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from popfem.problems.structured.in_space.solution import AgeDispersalSolution
from popfem.results import dispersal, fields
from popfem.results.dispersal import densities
from popfem.results.explorer.frames import Frame, graph_frame, moment
from popfem.results.painters import draw, drawing

__all__ = ["densities", "other_frames", "pictures", "write_fields"]


def _of(solution: AgeDispersalSolution, names: list[str]) -> AgeDispersalSolution:
    """The solution with these maps in place of its frames."""
    return replace(solution, frames={float(index): solution.maps[name].x.array for index, name in enumerate(names)})


def write_fields(solution: AgeDispersalSolution, folder: Path) -> None:
    """``u.pvd`` for the local total, and one file for the births and each age band. Collective."""
    dispersal.write_fields(solution, folder)
    for name in solution.maps:
        fields.write_fields(_of(solution, [name]), folder, name.replace(" ", "-"))


def pictures(solution: AgeDispersalSolution) -> dict[str, Callable[[Path], object]]:
    """Each picture's file name, and the collective function that draws it. The main one is first."""

    def of_maps(names: list[str], label: str) -> Callable[[Path], object]:
        def collective(path: Path) -> None:
            scene = dispersal.gathered(_of(solution, names), len(names))
            limits = 0, scene.values.max(initial=0) or 1  # polynomials undershoot where the births jump
            draw("motion.draw_panels", scene, names, label, limits, path)

        return collective

    found = dispersal.pictures(solution) | {"births.png": of_maps(["births"], "births per area and time")}
    if bands := list(solution.maps)[1:]:
        found["bands.png"] = of_maps(bands, "individuals per area")
    if columns := solution.tables.get("profiles"):
        found["profiles.png"] = drawing("age_charts.draw_local_profiles", solution.summary["title"], columns)
    return found


def other_frames(solution: AgeDispersalSolution) -> Iterator[Frame]:
    """The births and the age bands at the end, and the profiles by age."""
    names, end = list(solution.maps), moment(solution.case, max(solution.frames))
    for name, (_, frame) in zip(
        names, dispersal.sampled_frames(_of(solution, names), len(names), len(names)), strict=True
    ):
        yield replace(frame, subject=name, name=end, quantity="births per time" if name == "births" else "density")
    yield from dispersal.other_frames(solution)
    columns = solution.tables.get("profiles", {})
    for heading in list(columns)[1:]:
        yield graph_frame("by age", heading, columns["age"], columns[heading], "density per unit age", "age")
