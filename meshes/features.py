"""What a mesh should follow: habitat outlines, the ends of named edges, and sources."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from popfem.cases.dispersal import DispersalCase
from popfem.cases.formulas import Formula


@dataclass(frozen=True)
class Features:
    """The parts of a case that shape its mesh."""

    parameters: Mapping[str, float]
    habitat_tests: list[Formula]
    edge_tests: list[Formula]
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
            (key.split(".")[0], formula)
            for key, formula in case.formulas()
            if isinstance(formula, Formula) and formula.switches and formula.names <= {"x", "y", *case.parameters}
        ]
        return cls(
            case.parameters,
            [formula for table, formula in placed if table in ("habitat", "rates", "initial")],
            [formula for table, formula in placed if table == "boundary"],
            [
                (key, np.array(ends))
                for key, line in lines.items()
                for ends in itertools.pairwise(line)
                if ends[0] != ends[1]
            ],
            [np.array(at) for at in (*(s.at for s in (*case.point_source, *case.release)), *case.method.layer_points)],
[np.array(point) for point in case.method.layer_points],
        )
