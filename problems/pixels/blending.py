"""Which functions of the rasters are linear in time between two frames, so that their projections are too."""

import math
from collections.abc import Collection

from popfem.cases.formulas import Formula
from popfem.cases.geometry import MeshTable
from popfem.cases.syntax import Call, Node
from popfem.meshes.pixels.lattice import rasters_in


def linear_span(mesh: MeshTable, tree: Node, time: float) -> tuple[float, float] | None:
    """The times of the frames just before and after, if the formula is linear in time between them; else None."""
    names = Formula("", tree).names
    varying = [raster for raster in rasters_in(mesh, names) if raster.varies]
    moving = {name for name in names if any(raster.varies for raster in rasters_in(mesh, [name]))}
    if not varying or "t" in names or _degree(tree, moving) > 1:
        return None
    starts, ends = zip(*(raster.frames.span(time) for raster in varying), strict=True)
    return (max(starts), min(ends)) if max(starts) < time < min(ends) else None


def _degree(tree: Node, names: Collection[str]) -> float:
    """A bound on a formula's degree as a polynomial in these names; infinite if it may be none."""
    if not isinstance(tree, Call):
        return float(tree in names)
    degrees = [_degree(argument, names) for argument in tree.arguments]
    if tree.name == "*":
        return sum(degrees)
    is_linear = (
        tree.name in ("+", "-") or (tree.name == "/" and not degrees[1]) or (tree.name == "where" and not degrees[0])
    )
    return max(degrees, default=0) if is_linear or not any(degrees) else math.inf
