"""An IMEX step of M du/dt = −(A u + c) − R(u, t), which is implicit in the first part and explicit in the reactions R.

Each stage is then one linear solve, with a matrix that changes only with the length of the step.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from popfem.runtime.parallel import anywhere
from popfem.runtime.thresholds import TRACE
from popfem.solvers.accounts import Accounts
from popfem.solvers.schemes import Scheme, Stages
from popfem.solvers.system import Stage, System, Tangent

_UNSTABLE = 0.1  # of a component: a last correction so large shows that the reactions are too fast for the step


@dataclass(frozen=True)
class Taken:
    """The norm of each component's error, and the mean rate of each flow over the step."""

    error: np.ndarray | float
    flows: np.ndarray | float


def additive_step(
    system: System,
    tangents: Sequence[Tangent],
    scheme: Scheme,
    step: float,
    move_to: Callable[[float], None],
    accounts: Accounts | None,
) -> Taken | None:
    """Advance a system and its tangents. None means that the step was unstable, and left them anywhere. Collective.

    ``move_to`` sets the time to a fraction of the step.
    """
    tracks: list[System | Tangent] = [system, *tangents]
    weights, free, matrix = scheme.rows[-1], system.free, Stage(scheme.rows[-1, -1], 1 / step)
    starts, held = [track.state for track in tracks], [track.masses() for track in tracks]
    stages = Stages(
        scheme, np.zeros((len(tracks), system.size)), additive=True
    )  # solved for the change since the start
    linear, reacting = stages.implicit, stages.explicit
    flows: np.ndarray | float = 0.0
    mean = np.zeros(system.size)
    for index, fraction, rights in stages:
        move_to(fraction)
        if not index:
            first_load = system.load
        for k, track in enumerate(tracks):
            if index:
                base = np.where(free, starts[k], track.values)
                if track is system and not anywhere(base != starts[k]):  # which saves two products
                    at_base = matrix.weight * (linear[0, k] + first_load - system.load)
                else:
                    track.assign(base)
                    at_base = matrix.weight * track.linear_part() + (track.masses() - held[k]) / step
                track.assign(base + system.solve_affine(matrix, np.where(free, rights[k] - at_base, 0)))
            linear[index, k], reacting[index, k] = track.linear_part(), track.reactions()
        if anywhere(~np.isfinite(reacting[index, 0])):
            return None
        if accounts and accounts.averages:
            mean += weights[index] * system.state
        elif accounts and weights[index]:
            flows = flows + weights[index] * accounts.flows(linear[index, 0] + reacting[index, 0])
    if accounts and accounts.averages:
        with system.kept():
            system.assign(mean)
            flows = accounts.flows(weights @ (linear[:, 0] + reacting[:, 0]), weights @ reacting[:, 0])

    owed = np.where(free, stages.remainder(), 0)
    before = [tangent.masses() for tangent in tangents]
    system.assign(system.state - (correction := system.solve_mass(step * owed[0])))
    for tangent, masses, own in zip(tangents, before, owed[1:], strict=True):
        tangent.assign(tangent.state - system.solve_mass(np.where(free, step * own + tangent.masses() - masses, 0)))
    sizes = system.norms(system.state)
    if not (system.norms(correction) <= _UNSTABLE * np.maximum(sizes, TRACE * sizes.max())).all():
        return None
    if scheme.embedded is None:
        return Taken(0.0, flows)
    # The embedded solution is damped by the stage's matrix and the correction is not, so its rough part counts too.
    difference = np.where(free, stages.error()[0], 0)
    return Taken(system.norms(system.solve_affine(matrix, owed[0] - difference) - correction), flows)
