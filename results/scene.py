"""A density over space as plain data, which a painter can be given."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Self

import numpy as np

from popfem.cases.clock import Clock
from popfem.cases.labels import Labels, with_unit
from popfem.results.raster import Surface

if TYPE_CHECKING:
    from popfem.cases.dispersal import DispersalCase
    from popfem.meshes.reference import CellMap


def drawing_lattice(cell_map: "CellMap", degree: int, cells: float) -> np.ndarray:
    """Reference points enough to show a polynomial of this degree, but not many more than a picture can show."""
    return cell_map.lattice(int(np.clip(np.sqrt(4e5 / cells), 1, 2 * max(degree, cell_map.order) + 4 * (cells < 2000))))


def lattice_surface(
    reference: np.ndarray, points: np.ndarray, values: np.ndarray, colours: str, limits: tuple[float, float]
) -> Surface:
    """The surface through values (cells, lattice points) at the same reference points of every cell."""
    from matplotlib.tri import Triangulation

    triangles = Triangulation(*reference.T).triangles + len(reference) * np.arange(len(points))[:, None, None]
    return Surface(
        points.reshape(-1, 2), triangles.reshape(-1, 3), values.reshape(-1, points[..., 0].size), colours, limits
    )


@dataclass(frozen=True)
class Setting:
    """What a case adds to a picture of its density. ``units`` are those of a real map, and are so many ``metres``."""

    title: str
    label: str  # what the values are
    has_time: bool
    units: str | None
    metres: float
    lines: list[np.ndarray]
    spots: np.ndarray
    probes: np.ndarray
    clock: Clock = field(default_factory=Clock)
    labels: Labels = field(default_factory=Labels)
    probe_names: list[str] = field(default_factory=list)  # if the case names them

    def when(self, time: float) -> str:
        """A time in words, with its date if that is known."""
        return self.labels.moment(f"{time:.6g}") + self.clock.date_at(time)

    def probe(self, number: int) -> str:
        """The name of a probe for a legend, with its number on the maps. They count from 1."""
        return f"{number}. {self.probe_names[number - 1]}" if self.probe_names else f"probe {number}"

    @classmethod
    def of(cls, case: "DispersalCase", dimension: int | None = None) -> Self:
        """That of a case with a mesh."""
        from popfem.cases.projection import METRES
        from popfem.results.naming import density_unit

        units = case.mesh.units if case.mesh.land else None
        return cls(
            case.title or case.name,
            with_unit("density of all ages" if case.last_age else "density", density_unit(case, dimension)),
            bool(case.time),
            units,
            METRES[units] if units else 1.0,
            [np.array(line.points) for line in case.lines],
            np.array(list(case.spots)),
            np.array(case.output.probes),
            case.agreed_clock,
            case.units,
            case.probe_names,
        )


@dataclass(frozen=True)
class Scene:
    """A density at the same reference points of every cell, at one or more times."""

    setting: Setting
    reference: np.ndarray
    points: np.ndarray  # (cells, lattice points, dimension)
    times: list[float]
    values: np.ndarray  # (times, cells, lattice points)
    borders: np.ndarray

    @property
    def title(self) -> str:
        """The case's."""
        return self.setting.title

    @property
    def label(self) -> str:
        """What the values are."""
        return self.setting.label

    def graph(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """In one dimension: x in rising order, and u there at one of the times."""
        middles = np.broadcast_to(self.points.mean(axis=1, keepdims=True), self.points.shape)
        order = np.lexsort((self.points.ravel(), middles.ravel()))  # cell by cell, as u may jump between them
        return self.points.ravel()[order], self.values[index].ravel()[order]

    def surface(self, limits: tuple[float, float]) -> Surface:
        """In two: a frame for each time."""
        return lattice_surface(self.reference, self.points, self.values, "viridis", limits).legible()
