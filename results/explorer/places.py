"""The named places of a case, as the explorer draws them: probes, releases, zones, barriers, samples and habitats."""

import base64
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from popfem.analyses.summary import Address
from popfem.cases.base import Case
from popfem.runtime.errors import InputError

if TYPE_CHECKING:
    from popfem.cases.dispersal import DispersalCase
    from popfem.meshes.pixels.habitats import Patchwork
    from popfem.meshes.reference import CellMap

#: A kind, a name and points in the plane. One from the tables has the ``key`` of its points, and of its ``table``.
type Mark = dict[str, Any]

_ACROSS = 500  # pixels along the longer side of the map of habitats
_ROOM = 3  # pixels round the place of a habitat's name, which would otherwise seem to be a neighbour's
_MOST_NAMED, _MOST_SAMPLES = 30, 2000
_KINDS = {"probes": "probe", "point_source": "release", "line_source": "release"}


def marks_in(tables: Mapping[str, Any], dimension: int, to_plane: Callable[[np.ndarray], np.ndarray]) -> list[Mark]:
    """The points, lines and polygons in a case's tables, which need not be valid."""
    marks = []
    for key, table, given in _placed(dict(tables)):
        *above, own = (str(part + 1) if isinstance(part, int) else part for part in table)
        kind = "release" if "release" in table else _KINDS.get(above[-1], above[-1])
        name = f"event {[*above, own][1]}" if table[0] == "event" else own
        with suppress(ValueError, TypeError, OverflowError):
            points = to_plane(np.array(given, dtype=float).reshape(-1, dimension))
            if len(points) and np.isfinite(points).all():
                mark = {
                    "kind": kind,
                    "name": f"{kind} {name}" if name.isdecimal() else name,
                    "key": key,
                    "table": table,
                }
                marks.append(mark | {"points": points.tolist(), "closed": key[-1] == "polygon"})
    return marks


def _placed(value: Any, key: Address = ()) -> Iterator[tuple[Address, Address, Any]]:
    """The key of each place, that of what it places, and its value."""
    if key[:-1] == ("output", "probes"):
        yield key, key, value
    elif len(key) > 2 and key[-1] in ("at", "points", "line", "polygon") and not isinstance(value, dict):
        yield key, key[:-1], value
    elif isinstance(value, dict | list) and key not in (("mesh",), ("scenario",)):
        for name, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _placed(inner, (*key, name))


def sample_marks(case: Case, dimension: int) -> list[Mark]:
    """Where the samples of a fit were taken, unless they cannot be read or would hide the map."""
    from popfem.cases.samples import read_samples

    if not case.fit:
        return []
    span = (-np.inf, np.inf) if case.time or case.seasons else None
    mesh = getattr(case, "mesh", None)
    try:
        samples = read_samples(case.fit, dimension, bool(case.last_age), span, mesh, case.species, case.agreed_clock)
    except InputError:
        return []
    places = case.to_plane(np.unique(samples.points, axis=0)).tolist()
    return [{"kind": "sample", "name": "", "points": [at]} for at in places] if len(places) <= _MOST_SAMPLES else []


@dataclass(frozen=True)
class HabitatMap:
    """The habitat at the centre of each pixel over a domain: 0 outside it, 1 in none, and from 2 on along ``names``."""

    names: Sequence[str]
    low: np.ndarray
    span: np.ndarray
    codes: np.ndarray  # (rows, columns) from the bottom; (columns,) on an interval

    @classmethod
    def of(
        cls,
        case: "DispersalCase",
        cell_map: "CellMap",
        nodes: np.ndarray,
        marks: np.ndarray,
        names: Sequence[str],
        patchwork: "Patchwork | None",
    ) -> "HabitatMap":
        """From the nodes and the marks of all the cells, and any habitats that are made of pixels."""
        from popfem.meshes.pixels.centres import pixels_over

        low, span, counts, pixels, cells = pixels_over(cell_map, nodes, _ACROSS)
        found = marks[cells]
        if patchwork:
            values = case.mesh.variables(low + (pixels + 0.5) / counts * span, patchwork.uses, case.start)
            found = patchwork.marks(found, case.parameters | values)
        codes = np.zeros(counts[::-1], dtype="<u2")
        codes[tuple(pixels.T[::-1])] = found + 1
        return cls(names, low, span, codes)

    @classmethod
    def of_solution(cls, solution: Any) -> "HabitatMap | None":
        """That of a solution over space, on the first rank, if it has habitats. Collective."""
        from popfem.runtime.parallel import on_root, world

        if not (domain := solution.basis.domain.hierarchy[-1]).habitat_names:
            return None
        shares = world().gather((domain.nodes, domain.habitat_marks)) or [([], [])]
        nodes, marks = map(np.concatenate, zip(*shares, strict=True))
        return on_root(
            lambda: cls.of(solution.case, domain.cell_map, nodes, marks, domain.habitat_names, domain.patchwork)
        )

    def packed(self) -> dict[str, Any]:
        """As ``unpacking.js`` reads it."""
        box = {"low": self.low.tolist(), "span": self.span.tolist(), "counts": self.codes.shape[::-1]}
        return box | {"names": ["", *self.names], "stream": base64.b64encode(zlib.compress(self.codes.data)).decode()}

    def labels(self) -> list[Mark]:
        """The name of each of the largest habitats, at its point that is farthest from any other."""
        from scipy import ndimage

        inner = ndimage.minimum_filter(self.codes, 3, mode="constant") == ndimage.maximum_filter(self.codes, 3)
        depth, sizes = ndimage.distance_transform_cdt(inner), np.bincount(self.codes.ravel(), minlength=2)
        marks = []
        for code in 2 + np.argsort(-sizes[2:])[:_MOST_NAMED]:
            own = np.where(self.codes == code, depth, -1)
            if own.max() < _ROOM:
                continue
            deepest = np.argwhere(own == own.max())[:, ::-1]
            pixel = deepest[np.abs(deepest - deepest.mean(axis=0)).sum(axis=1).argmin()]
            place = self.low + (pixel + 0.5) / self.codes.shape[::-1] * self.span
            marks.append({"kind": "habitat", "name": self.names[code - 2], "points": [place.tolist()]})
        return marks


def places_of(case: Case, dimension: int, habitats: HabitatMap | None) -> dict[str, Any]:
    """The habitats, and the marks besides those of ``marks_in``, for the explorer."""
    drawn = {name for name, table in getattr(case, "habitat", {}).items() if table.polygon}
    labels = [mark for mark in habitats.labels() if mark["name"] not in drawn] if habitats else []
    return {"habitats": habitats and habitats.packed(), "marks": sample_marks(case, dimension) + labels}
