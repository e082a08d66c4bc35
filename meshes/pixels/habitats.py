"""Habitats that are tests on rasters. They are made of pixels, and so share cells with each other and with the rest."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from popfem.cases.dispersal import DispersalCase
from popfem.cases.formulas import Formula
from popfem.meshes.grid import Grid
from popfem.meshes.pixels.lattice import PLACES, Lattice, Pieces
from popfem.meshes.pixels.overlay import Overlay
from popfem.runtime.errors import InputError

_LEVELS, _BUCKETS = 256, 65_521  # of one raster's values, and of all their combinations, that get a witness each
_ACROSS = 8  # parts of a cell's side, where pixels are divided


@dataclass(frozen=True)
class Patchwork:
    """Habitats by their marks, which count from 1 along ``names``. Where two meet, that later in ``order`` holds."""

    names: Sequence[str]
    tests: Mapping[int, Formula]  # of those that are made of pixels
    order: Sequence[int]

    @cached_property
    def uses(self) -> set[str]:
        """The names in the tests."""
        return {name for test in self.tests.values() for name in test.names}

    def above(self, mark: int) -> list[int]:
        """The habitats of pixels that hold within the cells of this mark, the weakest first."""
        return [one for one in self.order[self.order.index(mark) :] if one in self.tests]

    def marks(self, of_cells: np.ndarray, values: Mapping[str, Any]) -> np.ndarray:
        """The habitat at some places, given the marks of their cells and the values of the tests' names there."""
        marks, ranks = of_cells, np.argsort(self.order)
        for mark in self.above(0):
            marks = np.where((self.tests[mark](values) > 0) & (ranks < ranks[mark])[of_cells], mark, marks)
        return marks


def pixel_tests(case: DispersalCase) -> dict[str, Formula]:
    """The test of each habitat that is made of pixels."""
    tests = {name: habitat.where for name, habitat in case.habitat.items() if habitat.where}
    return {name: test for name, test in tests.items() if not test.names.isdisjoint(case.raster)}


def overlay_of(case: DispersalCase, grid: Grid, names: set[str]) -> Overlay:
    """A grid over the pixels that a function of these names needs."""
    area = float(grid.areas().sum())
    names = names & {*case.raster, *PLACES}
    lattice = Lattice.of(case.mesh, names, area, (area / len(grid.cells)) ** 0.5 / _ACROSS)
    if lattice.key not in grid.overlays:
        grid.overlays[lattice.key] = Overlay(lattice, grid.cell_map, grid.nodes)
    overlay: Overlay = grid.overlays[lattice.key]
    return overlay


def witnesses(case: DispersalCase, grid: Grid, marks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A few points, with their cells, that show every habitat, class and extreme that the rasters have in the domain.

    Every pixel is read, so a wide gap anywhere raises an InputError.
    """
    tests, found = list(pixel_tests(case).values()), [(np.zeros((0, 2)), np.zeros(0, dtype=int))]
    formulas = (formula for key, formula in case.formulas() if key != "mesh.where")
    names = {name for formula in formulas for name in formula.names if name in case.raster}
    names |= {name for test in tests for name in test.names}
    names |= {name for kind in case.kinds for name in case.followed_by(kind) if name in case.raster}
    # Cohorts read later frames on each rank alone, where a gap could not be reported.
    later = [name for name in case.clocks if name in names and case.model != "dispersal"]

    def look(pieces: Pieces) -> None:
        for name in later:
            for time in (*case.mesh.rasters[name].frames.between(case.start, case.end), case.end):
                pieces.values([name], time)
        values = pieces.values(names, case.start)
        buckets, chosen = marks[pieces.cells].astype(np.int64), []
        for column in (
            *(values[name] for name in names & {*case.raster}),
            *(t(case.parameters | values) for t in tests),
        ):
            chosen += [column.argmin(), column.argmax()]
            low, high = column[chosen[-2:]]
            levels = ((column - low) * (_LEVELS / ((high - low) or 1))).astype(np.int64)
            buckets = (buckets * (_LEVELS + 1) + levels) % _BUCKETS
        table = np.full(_BUCKETS, -1)
        table[buckets] = np.arange(len(buckets))
        some = np.union1d(table[table >= 0], chosen)
        found.append((pieces.points_of(some), pieces.cells[some]))

    if names:
        overlay_of(case, grid, names).visit(look)
    points, cells = (np.concatenate(parts) for parts in zip(*found, strict=True))
    return points, cells


def patchwork_of(
    case: DispersalCase, grid: Grid, names: list[str], marks: np.ndarray, seen: tuple[np.ndarray, np.ndarray]
) -> Patchwork:
    """The habitats of cells with these names and marks, and after them those of pixels, given their ``witnesses``.

    As among cells, a habitat that lies wholly inside another keeps its share, and otherwise the later one holds.
    """
    tests, (points, cells) = pixel_tests(case), seen
    values = case.parameters | case.mesh.variables(points, {name for test in tests.values() for name in test.names})
    inside = {name: marks[cells] == mark for mark, name in enumerate(names, start=1)}
    inside |= {name: test(values) > 0 for name, test in tests.items()}
    order = [name for name in names if name not in case.habitat]
    listed = case.habitat.keys() - case.given.get("habitat", ()) if case.classes else set()  # and so may be absent
    if listed and not (known := np.any([inside[name] for name in case.habitat], axis=0)).all():
        raster = str((case.classes and case.classes.raster) or case.mesh.raster)
        missing = _about(raster, np.asarray(values[raster])[~known])
        grid.warnings.append(f"classes.file has no row for some pixels, where {missing}. They get those of [rates].")
    tests = {name: test for name, test in tests.items() if name not in listed or inside[name].any()}
    for name in (name for name in case.habitat if name in tests or name in names):
        if name in tests and not inside[name].any():
            held = ", ".join(_about(one, np.asarray(values[one])) for one in sorted(tests[name].names & {*case.raster}))
            raise InputError(
                f"habitat.{name}: no pixel of the domain passes its test. There, {held}. Correct the test."
            )
        place = len(order)
        for earlier in (one for one in order if one in case.habitat and {one, name} & {*tests}):
            if (inside[name] & inside[earlier]).any() and (inside[name] & ~inside[earlier]).any():
                if (inside[earlier] & ~inside[name]).any():
                    grid.warnings.append(f"habitat.{earlier} and habitat.{name} overlap; {name} holds where they do.")
                else:
                    place = min(place, order.index(earlier))
        order.insert(place, name)
    names = [*names, *tests]
    by_mark = {names.index(name) + 1: test for name, test in tests.items()}
    patchwork = Patchwork(names, by_mark, [0, *(names.index(name) + 1 for name in order)])
    for mark in np.setdiff1d(list(by_mark), patchwork.marks(marks[cells], values)):
        if names[mark - 1] not in listed:
            raise InputError(f"habitat.{names[mark - 1]}: other places cover all of it. Remove or merge one.")
    return patchwork


def _about(name: str, values: np.ndarray) -> str:
    classes = np.unique(values)
    if len(classes) > 30:
        return f"{name} goes from {classes[0]:.6g} to {classes[-1]:.6g}"
    return f"{name} has the values {', '.join(f'{one:g}' for one in classes)}"


def shares(
    patchwork: Patchwork, marks: np.ndarray, parameters: Mapping[str, float]
) -> Callable[[Pieces], list[np.ndarray]]:
    """For cells with these marks: the integrands that are 1 in each habitat of pixels, and 0 elsewhere."""

    def flags(pieces: Pieces) -> list[np.ndarray]:
        found = patchwork.marks(marks[pieces.cells], {**parameters, **pieces.values(patchwork.uses, 0.0)})
        return [(found == mark).astype(float) for mark in patchwork.tests]

    return flags


def by_habitat(patchwork: Patchwork, marks: np.ndarray, whole: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Each mark's sum of a quantity, given that in each cell and the ``parts`` of it in each habitat of pixels."""
    sums = np.bincount(marks, whole - parts.sum(axis=0), len(patchwork.names) + 1)
    sums[list(patchwork.tests)] = parts.sum(axis=1)
    return sums
