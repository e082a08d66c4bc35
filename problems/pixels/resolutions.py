"""The two further ways to divide a case that has rasters."""

from dataclasses import dataclass
from typing import Any

from popfem.problems.resolution import MeshPlan, Resolution


@dataclass(frozen=True)
class OnPixels(MeshPlan):
    """A plan that starts from cells which follow the pixels of some rasters."""

    rasters: tuple[str, ...] = ()


@dataclass(frozen=True)
class Harmonic(Resolution):
    """A resolution at which each cell has the harmonic mean of its pixels' conductance, in place of their mean."""

    def applied(self, case: Any) -> Any:
        case = super().applied(case)
        return case.model_copy(update={"mesh": case.mesh.over_pixels(harmonic=True)})
