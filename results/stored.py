"""Results on disk: the density kept in full, and a folder opened again. Opening needs no DOLFINx.

``state/index.json`` names the arrays beside it, which are stored as those of a checkpoint are. With space they
are each cell's ``nodes``, and the ``values`` (and for the special basis the ``distance``) at its equispaced
Lagrange nodes; each named species has such values too, as ``species0`` and so on. Values whose weight changes
from pixel to pixel leave it out, and have it in a GeoTIFF of the same name.
With ages alone they are each cell's Legendre ``coefficients`` and its two ``nodes``.
``state/times.json`` has the saved times and the clock, and for each time before the end names the arrays that differ.
"""

import csv
import json
import tomllib
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from popfem.analyses.summary import FORMAT
from popfem.cases.clock import Clock
from popfem.meshes.locate import locate
from popfem.meshes.reference import CellMap, basis_values
from popfem.problems.structured.alone.profile import Profile
from popfem.results.folder import SUMMARY, finish_saving
from popfem.results.times import Times, at_times
from popfem.runtime.cellwise import read_cellwise, write_cellwise
from popfem.runtime.errors import InputError, at_point, suggest
from popfem.runtime.parallel import on_root

if TYPE_CHECKING:
    from popfem.problems.solution import CaseSolution


def write_state(folder: Path, cells: np.ndarray, arrays: dict[str, np.ndarray], description: dict[str, Any]) -> None:
    """Keep the density at the end, as a solution's ``stored`` gives it. Collective."""
    on_root(lambda: (folder / "state").mkdir(exist_ok=True))
    files = {name: write_cellwise(folder / "state", name, cells, rows) for name, rows in arrays.items()}
    on_root(lambda: (folder / "state" / "index.json").write_text(json.dumps({**description, "arrays": files})))


def write_times(solution: "CaseSolution[Any]", folder: Path) -> None:
    """Keep the density at the earlier saved times too. Collective."""
    earlier, clock = [], solution.case.agreed_clock.model_dump()
    for index, time in enumerate(solution.times[:-1]):
        cells, arrays, _ = solution.stored(time)
        earlier.append(
            {name: write_cellwise(folder / "state", f"t{index}-{name}", cells, rows) for name, rows in arrays.items()}
        )
    text = json.dumps({"times": solution.times, "clock": clock, "arrays": earlier})
    on_root(lambda: (folder / "state" / "times.json").write_text(text))


def as_points(points: ArrayLike, dimension: int) -> np.ndarray:
    """Points as a user gives them, in the shape (points, dimension)."""
    try:
        given = np.asarray(points, dtype=float)
    except (TypeError, ValueError):
        given = np.array(np.nan)
    fits = given.shape[-1:] == (dimension,) or given.size == 0 or (dimension == 1 and given.ndim < 2)
    if not (fits and np.isfinite(given).all()):
        raise InputError(f"Points must be a list of finite coordinates, {dimension} for each point.")
    return given.reshape(-1, dimension)


def known(species: str, names: Collection[str]) -> str:
    """The name of a species, unless the result has none of that name."""
    if species not in names:
        hint = suggest(species, names) if names else "Its case names none, so leave that argument out."
        raise InputError(f"This result has no species '{species}'. {hint}")
    return species


def all_inside(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The values at some points, unless one is NaN because its point is outside the domain."""
    for point in points[np.isnan(values)]:
        raise InputError(f"The point {at_point(point)} lies outside the domain. Move it inside.")
    return values


@dataclass(frozen=True)
class SavedResult:
    """A folder of results."""

    folder: Path
    summary: dict[str, Any] = field(repr=False)

    @cached_property
    def case(self) -> dict[str, Any]:
        """The tables of the case as it was run; ``popfem.run`` takes them."""
        return tomllib.loads((self.folder / "case.toml").read_text(encoding="utf-8"))

    @cached_property
    def tables(self) -> dict[str, dict[str, np.ndarray]]:
        """Each CSV file, as its columns by heading."""
        return {
            Path(name).stem: _columns(self.folder / name) for name in self.summary["files"] if name.endswith(".csv")
        }

    @cached_property
    def _state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        try:
            index = json.loads((self.folder / "state" / "index.json").read_text())
        except (OSError, ValueError):
            raise InputError(f"{self.folder} holds no density. Run the case again with output.fields = true.") from None
        return index, {name: read_cellwise(self.folder / "state", files) for name, files in index["arrays"].items()}

    def _to_plane(self, points: np.ndarray) -> np.ndarray:
        index, mesh = self._state[0], self.case.get("mesh", {})
        if "projection" in index:
            from popfem.cases.projection import Projection

            return np.nan_to_num(Projection.of(index["projection"]).to_plane(points, index["points"]), posinf=1e30)
        if "raster" not in mesh and Path(mesh.get("file", "x.msh")).suffix.lower() in (".msh", ".geo"):
            return points
        from popfem.cases.loading import load  # earlier releases kept no projection, so it is made from the map

        return load(self.folder / "case.toml").to_plane(points)

    def at(self, points: ArrayLike, species: str | None = None, *, t: Times | None = None) -> np.ndarray:
        """The density at each point or age, as ``Result.at`` gives it. Points are given as the probes of its case are.

        If none of them is then inside a map, and all are inside as points of its plane, they are taken as those.
        """
        last, state = self._state[1], self.folder / "state"
        if t is None:
            return self._evaluated(last, points, species)
        try:
            saved = json.loads((state / "times.json").read_text())
        except (OSError, ValueError):
            raise InputError(
                f"{self.folder} holds the density at the end only. Leave t out, or run the case again."
            ) from None

        def at_saved(index: int) -> np.ndarray:
            earlier = {name: read_cellwise(state, files) for name, files in [*saved["arrays"], {}][index].items()}
            return self._evaluated(last | earlier, points, species)

        return at_times(t, saved["times"], Clock(**saved["clock"]), at_saved)

    def _evaluated(self, arrays: dict[str, np.ndarray], points: ArrayLike, species: str | None) -> np.ndarray:
        index = self._state[0]
        names = index.get("species", [])
        wanted = "values" if species is None else f"species{names.index(known(species, names))}"
        nodes = arrays["nodes"]
        given = as_points(points, nodes.shape[-1])
        if "coefficients" in arrays:
            return all_inside(
                given,
                Profile(np.unique(nodes), arrays["coefficients" if species is None else wanted]).inside(given[:, 0]),
            )
        cell_map = CellMap(index["cell"], index["order"])
        place = locate(cell_map, nodes, planar := self._to_plane(given))
        if not place.found.any() and (as_plane := locate(cell_map, nodes, given)).found.all():
            place, planar = as_plane, given  # as programs for earlier releases give them

        def field_of(name: str, degree: int) -> np.ndarray:
            return np.asarray(
                (arrays[name][place.cells] * basis_values(CellMap(index["cell"], degree).element, place.reference)).sum(
                    axis=1
                )
            )

        def weight_of(name: str) -> np.ndarray | float:
            if not ("weights" in index and len(given) and place.found.all()):
                return 1.0
            from popfem.results.weights import weights_at

            return weights_at(self.folder / "state", index["weights"], name, planar)

        parts = [f"species{number}" for number in range(len(names))] if names and species is None else [wanted]
        values = np.sum([weight_of(part) * field_of(part, index["degree"]) for part in parts], axis=0)
        if "distance" in arrays:
            values *= np.abs(field_of("distance", max(index["degree"], 2))) ** index["exponent"]
        return all_inside(given, np.where(place.found, values, np.nan))


def open_result(folder: Path) -> SavedResult:
    """The results that a command or ``Result.save`` wrote into a folder."""
    try:
        finish_saving(folder)
        summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
        version = summary["format"]
    except (OSError, ValueError, LookupError, TypeError):
        raise InputError(f"{folder} has no {SUMMARY} from popfem. Name a folder of results.") from None
    if version != FORMAT:
        raise InputError(f"{folder} has format {version}, from a later popfem. Upgrade to open it.")
    return SavedResult(folder, summary)


def _columns(path: Path) -> dict[str, np.ndarray]:
    with path.open(newline="", encoding="utf-8") as file:
        columns = {heading: cells for heading, *cells in zip(*csv.reader(file), strict=True)}

    def array(cells: list[str]) -> np.ndarray:
        try:
            return np.array([float(cell or "nan") for cell in cells])
        except ValueError:
            return np.array(cells)

    return {heading: array(cells) for heading, cells in columns.items()}
