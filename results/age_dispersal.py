"""The fields and pictures of a population in age and space: those of its local total, and those by age."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from popfem.cases.labels import with_unit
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

    def of_maps(names: list[str]) -> Callable[[Path], object]:
        return lambda path: draw("panels.draw_frames", title, list(_map_frames(solution, names)), "viridis", path)

    title, found = solution.summary["title"], dispersal.pictures(solution) | {"births.png": of_maps(["births"])}
    if bands := list(solution.maps)[1:]:
        found["bands.png"] = of_maps(bands)
    if profiles := _profile_frames(solution):
        found["profiles.png"] = drawing("age_charts.draw_curves", title, profiles)
    return found


def _map_frames(solution: AgeDispersalSolution, names: list[str]) -> Iterator[Frame]:
    """These of the births, the age bands and the weighted totals, at the end."""
    units, dimension = solution.case.units, solution.basis.domain.dimension
    per_area, end = f"per {units.area(dimension) or 'area'}", moment(solution.case, max(solution.frames))
    frames = dispersal.sampled_frames(_of(solution, names), len(names), len(names))
    for name, (_, frame) in zip(names, frames, strict=True):
        quantity = per_area if name.startswith("total ") else with_unit("density", units.density(dimension))
        quantity = f"births {per_area} {units.per_time}" if name == "births" else quantity
        # Polynomials undershoot where the births jump. Only a total's weights may be negative.
        values = frame.values if name.startswith("total ") else frame.values.clip(0)
        yield replace(frame, subject=name, name=end, quantity=quantity, values=values)


def _profile_frames(solution: AgeDispersalSolution) -> list[Frame]:
    """The density by age at each probe."""
    units, columns = solution.case.units, solution.tables.get("profiles", {})
    quantity = f"{units.by_age}, per {units.area(solution.basis.domain.dimension) or 'area'}"
    probes = {f"probe {number}": name for number, name in enumerate(solution.case.probe_names, start=1)}
    named = {re.sub(r"probe \d+", lambda one: probes.get(one[0], one[0]), key): own for key, own in columns.items()}
    return [
        graph_frame("by age", name, columns["age"], values, quantity, units.age_axis)
        for name, values in list(named.items())[1:]
    ]


def other_frames(solution: AgeDispersalSolution) -> list[Frame]:
    """The births and the age bands at the end, and the profiles by age."""
    return [*_map_frames(solution, list(solution.maps)), *dispersal.other_frames(solution), *_profile_frames(solution)]
