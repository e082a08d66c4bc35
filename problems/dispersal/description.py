"""A case described without solving it."""

from typing import Any

import numpy as np

from popfem.cases.dispersal import DispersalCase
from popfem.meshes.landscape import Landscape
from popfem.meshes.places import edge_names
from popfem.problems.solution import begin_summary
from popfem.runtime.parallel import world


def describe(case: DispersalCase, landscape: Landscape) -> dict[str, Any]:
    """The mesh, habitats, edges and equation of a case. Areas are by the midpoint rule."""
    grid, degree = landscape.grid, case.method.degree
    cell_map, cells, parts = grid.cell_map, len(grid.cells), 2**grid.halvings
    areas = np.bincount(landscape.habitats.marks, grid.areas(), len(landscape.habitats.names) + 1)
    facets = parts * np.bincount(landscape.edges.marks, minlength=len(landscape.edges.names) + 1)
    return begin_summary(case, grid.unknowns(degree), world().size) | {
        "cells": cells * parts**grid.dimension,
        "cell": cell_map.cell,
        "degree": degree,
        "halvings": grid.halvings,
        "layer": landscape.layer.treatment,
        "layer_at": list(landscape.layer.edges),
        "equation": case.equations()[0],
        "area": float(areas.sum()),
        "habitats": {name: {"area": float(areas[i])} for i, name in enumerate(landscape.habitats.names, start=1)},
        "edges": {
            name: {"facets": int(facets[i]), "condition": _condition(case, name)}
            for i, name in enumerate(landscape.edges.names, start=1)
        },
        "edge_names": edge_names(grid),
        "warnings": list(grid.warnings),
    }


def _condition(case: DispersalCase, name: str) -> str:
    values = {key: getattr(case.boundary[name], key) for key in ("u", "influx", "loss")}
    return (
        ", ".join(f"{key} = {getattr(value, 'text', 'a function')}" for key, value in values.items() if value)
        or "closed"
    )
