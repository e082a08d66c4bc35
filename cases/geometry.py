"""The ``[mesh]`` table."""

import math
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from popfem.cases.fields import Count, File, Mistake, Number, Polygon, Positive, Span, Table, listed

MAX_CELLS = 50_000_000

_NEEDS = {"interval": ("x",), "rectangle": ("x", "y"), "disc": ("radius",), "sector": ("radius", "angle")}
_ALLOWS = {
    "interval": ("cells", "size"),
    "rectangle": ("cells", "size", "cell", "holes"),
    "disc": ("size", "cell", "holes"),
    "sector": ("size", "cell", "holes"),
}


class Hole(Table):
    """A lake or an obstacle cut out of a shape: a circle or a polygon."""

    centre: tuple[Number, Number] | None = None
    radius: Positive | None = None
    polygon: Polygon | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.model_fields_set not in ({"centre", "radius"}, {"polygon"}):
            raise ValueError("a hole has either centre and radius, or polygon.")
        return self


class MeshTable(Table):
    """A built-in shape or a user's file, and how finely it is divided."""

    shape: Literal["interval", "rectangle", "disc", "sector"] | None = None
    file: File | None = None
    x: Span = (0.0, 1.0)
    y: Span = (0.0, 1.0)
    radius: Positive = 1.0
    angle: Annotated[Number, Field(gt=0, lt=360)] = 90.0
    holes: tuple[Hole, ...] = ()
    cells: Annotated[tuple[Annotated[Count, Field(ge=1)], ...], BeforeValidator(listed)] | None = None
    size: Positive | None = None
    cell: Literal["triangle", "quadrilateral"] | None = None

    @property
    def dimension(self) -> int | None:
        """1 or 2; None for a file, whose dimension is known once it is read."""
        return None if self.file else 1 if self.shape == "interval" else 2

    @property
    def extent(self) -> tuple[float, ...]:
        """The width (and height) of a built-in shape; of the whole disc, for a sector."""
        if self.shape in ("disc", "sector"):
            return (2 * self.radius,) * 2
        return tuple(high - low for low, high in (self.x, self.y)[: self.dimension])

    @property
    def spacing(self) -> float:
        """The side of a typical cell of a built-in shape."""
        if self.cells:
            return float((math.prod(self.extent) / math.prod(self.divisions)) ** (1 / len(self.extent)))
        return self.size or (self.extent[0] / 100 if self.dimension == 1 else math.sqrt(math.prod(self.extent)) / 32)

    @property
    def divisions(self) -> tuple[int, ...]:
        """The number of cells along each axis of a built-in shape."""
        if self.cells:
            return self.cells * (len(self.extent) // len(self.cells))
        return tuple(math.ceil(min(length / self.spacing, 1e18) * (1 - 1e-12)) for length in self.extent)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.shape is None) == (self.file is None):
            raise ValueError(f"give either shape ({', '.join(_NEEDS)}) or file.")
        if self.shape:
            kind, needs, allows = f"a mesh of shape {self.shape}", _NEEDS[self.shape], _ALLOWS[self.shape]
        elif self.file and self.file.suffix.lower() == ".geo":
            kind, needs, allows = "a .geo script", (), ("size", "cell")
        elif self.file and self.file.suffix.lower() == ".msh":
            kind, needs, allows = "a .msh file, which is meshed already", (), ("cell",)
        else:
            raise Mistake("file", f"{self.file} is not a Gmsh file. Give a .msh or a .geo file.")
        for key in sorted(self.model_fields_set - {"shape", "file", *needs, *allows}):
            raise Mistake(key, f"does not apply to {kind}. Its keys are: {', '.join((*needs, *allows))}.")
        for key in sorted(set(needs) - self.model_fields_set):
            raise Mistake(key, f"is missing; {kind} needs it.")
        if self.cells is not None and self.size:
            raise Mistake("size", "give cells (a regular mesh) or size, not both.")
        if self.cells is not None and len(self.cells) not in (1, self.dimension):
            raise Mistake("cells", f"needs one number, or one for each axis of the {self.shape}.")
        if self.cells and self.holes:
            raise Mistake("holes", "a regular mesh cannot have holes. Give size in place of cells.")
        if self.shape and math.prod(self.divisions) > MAX_CELLS:
            raise Mistake(
                "cells" if self.cells else "size",
                f"this makes more than {MAX_CELLS:,} cells. Use a coarser mesh, and check the units.",
            )
        return self
