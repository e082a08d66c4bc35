"""How finely a case is divided in space, time and age."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from popfem.cases.base import TOLERANCE

FINEST_STEPS = 1e-12  # the least tolerance of a step that rounding allows


@dataclass(frozen=True)
class MeshPlan:
    """How to make a mesh from the case's ``[mesh]`` table. The steps are taken in the order of the fields."""

    size: float | None = None  # in place of the default size
    halvings: int = 0  # of every cell
    outline: int = 0  # how often the error of outlines that the cells do not follow is cut by four
    marks: tuple[bytes, ...] = ()  # for each round of local refinement, how often each cell is halved
    coarsened: int = 0  # of a mesh that the ranks halved: how many levels to go back
    adaptive: bool = False  # whether it may be refined locally, so that curves must be followed closely from the start


@dataclass(frozen=True)
class StepPlan:
    """Steps in time: of length ``step``, or else adaptive to ``tolerance``. Any ``times`` replace their ends."""

    step: float | None
    theta: float | None
    tolerance: float
    times: tuple[float, ...] = ()

    @property
    def explicit(self) -> bool:
        """Whether the steps are stable only while they are short for the mesh: theta is below 1/2."""
        return self.theta is not None and self.theta < 0.5

    @property
    def order(self) -> int:
        """The order of fixed steps: 2 for TR-BDF2 and Crank-Nicolson, and 1 for any other theta."""
        return 2 if self.theta in (None, 0.5) else 1


@dataclass(frozen=True)
class Resolution:
    """All that a solve depends on besides the equation. A part that the model does not have is None."""

    degree: int
    mesh: MeshPlan | None = None
    steps: StepPlan | None = None
    age_cells: int | None = None

    @classmethod
    def of(cls, case: Any) -> "Resolution":
        """What the case sets, with the defaults of the schema for the rest."""
        stepped = hasattr(case.time, "step")
        return cls(
            case.method.degree,
            MeshPlan() if hasattr(case, "mesh") else None,
            StepPlan(case.time.step, case.time.theta, case.time.tolerance) if stepped else None,
            getattr(case, "age_cells", None),
        )

    def marked(self, halvings: np.ndarray) -> "Resolution":
        """With one more round of local refinement, which halves each cell of the whole mesh so often."""
        assert self.mesh
        return replace(self, mesh=replace(self.mesh, marks=(*self.mesh.marks, halvings.astype(np.int8).tobytes())))

    def halved(self, times: int, space: bool = True, time: bool = True, age: bool = True) -> "Resolution":
        """With its cells, its steps and its age cells halved so often, each unless it is to be left alone.

        Adaptive steps get a tolerance that falls as fast as the error of the elements. A step that is stable only
        while it is short enough for the cells is quartered with them.
        """
        mesh, steps, cells = self.mesh, self.steps, self.age_cells
        if mesh and space:
            mesh = replace(mesh, halvings=mesh.halvings + times)
        if steps and time and steps.step:
            explicit = space and steps.explicit
            steps = replace(steps, step=steps.step / (4 if explicit else 2) ** times)
        elif steps and time:
            steps = replace(steps, tolerance=max(steps.tolerance / 2 ** ((self.degree + 1) * times), FINEST_STEPS))
        return Resolution(self.degree, mesh, steps, cells * 2**times if cells and age else cells)

    def applied(self, case: Any) -> Any:
        """A quick copy of the case with those parts of this resolution that it has keys for."""
        method: dict[str, Any] = {"degree": self.degree}
        tables: dict[str, Any] = {}
        if self.mesh:
            # The mesh makers take a tolerance to mean that the mesh is adaptive.
            method["tolerance"] = (case.method.tolerance or TOLERANCE) if self.mesh.adaptive else None
            tables["mesh"] = case.mesh.resized(self.mesh.size, 4.0**-self.mesh.outline)
        if steps := self.steps:
            tables["time"] = case.time.model_copy(
                update={"step": steps.step, "theta": steps.theta, "tolerance": steps.tolerance}
            )
        if self.age_cells:
            tables["age"] = case.age.model_copy(update={"cells": self.age_cells})
        return case.model_copy(update={"method": case.method.model_copy(update=method), **tables})
