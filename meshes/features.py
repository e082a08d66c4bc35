"""What a mesh should follow: habitat outlines, the ends of named edges, and sources."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from popfem.cases.dispersal import DispersalCase
from popfem.cases.dispersal_tables import own_key
from popfem.cases.fields import Mistake
from popfem.cases.formulas import Formula
from popfem.cases.map_lines import read_lines
from popfem.runtime.errors import InputError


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

    @classmethod
    def of(cls, case: DispersalCase) -> "Features":
        """Gather them from a case. A rate that jumps, as where(x > 1, 2, 3) does, counts as a habitat's test."""
        lines = {f"line_source.{i}": source.points for i, source in enumerate(case.line_source, start=1)}
        for name, habitat in case.habitat.items():
            if habitat.polygon:
                lines[f"habitat.{name}"] = (*habitat.polygon, habitat.polygon[0])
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
            ],
            [formula for table, formula in placed if table == "boundary"],
            [line for name in case.boundary for line in lines_along(case, name)],
            [
                (key, np.array(ends))
                for key, line in lines.items()
                for ends in itertools.pairwise(line)
                if ends[0] != ends[1]
            ],
            [np.array(at) for at in (*case.spots, *case.method.layer_points)],
            [np.array(point) for point in case.method.layer_points],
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
