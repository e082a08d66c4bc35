"""How finely a case is divided in space, time and age."""

from dataclasses import dataclass, field, replace

import numpy as np

FINEST_STEPS = 1e-12  # the least tolerance of a step that rounding allows


@dataclass(frozen=True)
class MeshPlan:
    """How to make a mesh from the case's ``[mesh]`` table. The steps are taken in the order of the fields."""

    size: float | None = None  # in place of the default size
    halvings: int = 0  # of every cell
    outline: float = 0  # how often the error of outlines that the cells do not follow is cut by four
    #: For each release, the distance from it within which the cells get no smaller; none if they are not graded.
    cores: tuple[float, ...] = field(default=(), repr=False, kw_only=True)
    marks: tuple[bytes, ...] = ()  # for each round of local refinement, how often each cell is halved
    coarsened: int = 0  # of a mesh that the ranks halved: how many levels to go back
    adaptive: bool = False  # whether it may be refined locally, so that curves must be followed closely from the start


@dataclass(frozen=True)
class StepPlan:
    """Steps in time: of length ``step``, or else adaptive to ``tolerance``. Any ``times`` replace their ends.

    The error of one step may be ``slack`` times the tolerance, where diffusion soon removes most of that error.
    """

    step: float | None
    theta: float | None
    tolerance: float
    times: tuple[float, ...] = ()
    slack: float = field(default=1.0, repr=False)  # checkpoints know a march by the repr, and it is one for a whole run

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
    kernel_halvings: int = field(default=0, repr=False)  # of the grids on which kernels are convolved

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
        cells = cells * 2**times if cells and age else cells
        return Resolution(self.degree, mesh, steps, cells, self.kernel_halvings + times * bool(mesh and space))


@dataclass(frozen=True)
class OnPixels(MeshPlan):
    """A plan that starts from cells which follow the pixels of some rasters."""

    rasters: tuple[str, ...] = ()


@dataclass(frozen=True)
class Harmonic(Resolution):
    """A resolution at which each cell has the harmonic mean of its pixels' conductance, in place of their mean."""
