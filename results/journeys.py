"""The files, pictures and frames of journeys, which have maps and no density."""

from popfem.problems.spatial.solution import DispersalSolution
from popfem.results.dispersal import coverage_frames as other_frames
from popfem.results.dispersal import other_pictures as pictures
from popfem.results.dispersal import write_other_maps as write_fields
from popfem.results.explorer.frames import Frame

__all__ = ["densities", "other_frames", "pictures", "write_fields"]


def densities(solution: DispersalSolution, most: int, runs: int) -> list[Frame]:
    """None."""
    return []
