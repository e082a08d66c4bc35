"""What a mesh should follow: habitat outlines, the ends of named edges, and sources."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from popfem.cases.controls import Stretches
from popfem.cases.dispersal import DispersalCase
from popfem.cases.dispersal_tables import own_key
from popfem.cases.fields import Mistake
from popfem.cases.formulas import Formula
from popfem.cases.map_shapes import read_lines
from popfem.meshes.barriers import barrier_lines
from popfem.meshes.zones import drawn_zones
from popfem.runtime.errors import InputError

_TESTED = ("zone.", "removal.", "event.", "figures.", "jump.", "terms.")  # whose tests on the place the mesh follows


@dataclass(frozen=True)
class Features:
    """The parts of a case that shape its mesh."""

    parameters: Mapping[str, float]
    habitat_tests: list[Formula]
    edge_tests: list[Formula]
    edge_lines: list[np.ndarray]  # drawn along edges to name them
    segments: list[tuple[str, np.ndarray]]  # a key of the case, and the two ends
    points: list[np.ndarray]  # worth a vertex
    singular_points: list[np.ndarray]  # in need of one
    simplified: bool  # whether some segments only approximate their lines

    @classmethod
    def of(cls, case: DispersalCase) -> "Features":
        """Gather them from a case. A rate that jumps, as where(x > 1, 2, 3) does, counts as a habitat's test."""
        lines: list[tuple[str, Any]] = [
            (f"line_source.{i}", one.points) for i, one in enumerate(case.line_source, start=1)
        ]
        lines += [
            (f"habitat.{name}", (*one.polygon, one.polygon[0])) for name, one in case.habitat.items() if one.polygon
        ]
        for name, shape in drawn_zones(case).items():
            lines += [(f"zone.{name}", ring.coords) for ring in shapely.get_rings(shapely.get_parts(shape))]
        lines += [(f"barrier.{name}", line.tolist()) for name in case.barrier for line in barrier_lines(case, name)]
        tests = [
            part
            for key, formula in case.formulas()
            if isinstance(formula, Formula) and key.startswith(_TESTED)
            for part in formula.parts_in("xy", case.parameters)
            if part.switches
        ]
        placed = [
            (own_key(key).split(".")[0], formula)
            for key, formula in case.formulas()
            if isinstance(formula, Formula)
            and formula.switches
            and formula.names <= {"x", "y", "lon", "lat", *case.parameters}
        ]
        return cls(
            case.parameters,
            [
                formula
                for table, formula in placed
                if table in ("habitat", "rates", "initial", "transfer")
                and formula.names <= {"x", "y", *case.parameters}
            ]
            + tests,
            [formula for table, formula in placed if table == "boundary"],
            [line for name in case.boundary for line in lines_along(case, name)],
            [(key, np.array(ends)) for key, line in lines for ends in itertools.pairwise(line) if ends[0] != ends[1]],
            [
                np.array(at)
                for at in (*case.spots, *case.method.layer_points, *(one.at for one in case.barrier.values()))
                if at
            ]
            + [end for plan in case.mesh.areas.values() if isinstance(plan, Stretches) for end in plan.ends[:, None]],
            [np.array(point) for point in case.method.layer_points],
            any(one.file or one.buffer for one in case.zone.values())
            or any(isinstance(one.line, Path) for one in case.barrier.values()),
        )


def lines_along(case: DispersalCase, name: str) -> list[np.ndarray]:
    """The lines that place an edge, if it has any."""
    line = case.boundary[name].line
    if not isinstance(line, Path):
        return [np.array(line)] if line else []
    try:
        return read_lines(line, case.mesh.land)
    except (InputError, Mistake) as error:
        raise InputError(f"boundary.{name}.line: {error}") from None
