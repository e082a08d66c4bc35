"""A case described without solving it."""

from typing import Any

import numpy as np

from popfem.analyses.summary import begin_summary
from popfem.cases.dispersal import DispersalCase
from popfem.meshes.landscape import Landscape
from popfem.meshes.places import edge_names
from popfem.meshes.reference import CellMap


def describe_landscape(case: DispersalCase, landscape: Landscape) -> dict[str, Any]:
    """The mesh, habitats, edges and equation of a case. Areas are by the midpoint rule."""
    grid, degree = landscape.grid, case.method.degree
    cell_map, cells, parts = grid.cell_map, len(grid.cells), 2**grid.halvings
    areas = np.bincount(landscape.habitats.marks, grid.areas(), len(landscape.habitats.names) + 1)
    if patchwork := landscape.habitats.patchwork:
        from popfem.meshes.pixels.habitats import by_habitat, overlay_of, shares

        marks, overlay = landscape.habitats.marks, overlay_of(case, grid, patchwork.uses)
        parts_of = overlay.means(shares(patchwork, marks, case.parameters), len(patchwork.tests)) * grid.areas()
        areas = by_habitat(patchwork, marks, grid.areas(), parts_of)
    facets = parts * np.bincount(landscape.edges.marks, minlength=len(landscape.edges.names) + 1)
    broken = cells * parts**grid.dimension * len(CellMap(cell_map.cell, degree).points)  # where a species may jump
    return begin_summary(case.model, case.title or case.name) | {
        "unknowns": sum(grid.unknowns(degree) if case.moves(kind) else broken for kind in case.kinds),
        "cells": cells * parts**grid.dimension,
        "cell": cell_map.cell,
        "degree": degree,
        "halvings": grid.halvings,
        "layer": landscape.layer.treatment,
        "layer_at": list(landscape.layer.edges),
        "equation": "; ".join(case.equations()[: len(case.kinds)]),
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
    def of(species: str | None) -> str:
        _, edge = case.conditions(species).get(name, ("", None))
        values = {key: getattr(edge, key, None) for key in ("u", "influx", "loss")}
        given = [f"{key} = {getattr(value, 'text', 'a function')}" for key, value in values.items() if value]
        return f"{species}: " * bool(species) + (", ".join(given) or "closed")

    return "; ".join(map(of, case.kinds))
