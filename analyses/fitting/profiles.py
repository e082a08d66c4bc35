"""Profile likelihoods: how the fit worsens as one parameter moves and the others are fitted again."""

from dataclasses import dataclass

import numpy as np

from popfem.analyses.fitting.inference import Uncertainty
from popfem.analyses.fitting.misfit import Evaluation, Misfit
from popfem.analyses.fitting.search import bounded_step, descend
from popfem.runtime.errors import PopfemError

_ADJOINT_PAYS = 1.5  # gradients in the time of a Jacobian. A refit takes about as many steps by either
_MOST_POINTS = 14  # on each side; bisection alone would by then have found the end to four digits
_NEAR = 0.02  # of the root of the threshold: from here Newton's step finds the end to about a thousandth of the width
_NEGLIGIBLE = 0.02  # of a unit of the scaled deviance: a gain that the linearised model predicts well enough
_FINEST = 1e-6  # in the search's coordinates: an interval narrower than this is lost in the solver's tolerance
_BETTER = 0.1  # a fall of the scaled deviance that is more than the search's tolerance explains


@dataclass(frozen=True)
class Profile:
    """Values of a parameter in rising order, the rise of the scaled deviance at each, and the ends of the 95% interval.

    An end is a bound if the rise stays below the threshold that far, and NaN if it could not be found.
    """

    values: list[float]
    rises: list[float]
    ends: list[float]


def adjoint_serves(misfit: Misfit, best: Evaluation, known: Uncertainty) -> bool:
    """Whether profiles are cheaper by the adjoint, and its gradient is true enough for them. Collective.

    It is the gradient of the equations and not of their steps, so under long fixed steps it promises false gains.
    """
    if misfit.advantage < _ADJOINT_PAYS:
        return False
    try:
        error = misfit.by_adjoint(best.point)[1] - best.gradient
    except PopfemError:
        return False
    false_gain = np.sum(np.linalg.lstsq(best.jacobian.T, error, rcond=1e-7)[0] ** 2)
    return bool(false_gain <= _NEGLIGIBLE / 10 * known.scale)


def profile(misfit: Misfit, best: Evaluation, known: Uncertainty, index: int, by_adjoint: bool = False) -> Profile:
    """The profile of one parameter, out to where the rise reaches ``known.threshold`` on each side. Collective."""
    rises = {float(best.point[index]): 0.0}
    ends = [_end(misfit, best, known, index, side, rises, by_adjoint) for side in (-1, 1)]

    def value(coordinate: float) -> float:
        return float(misfit.values(np.full(len(best.point), coordinate))[index])

    return Profile([value(one) for one in sorted(rises)], [rises[one] for one in sorted(rises)], list(map(value, ends)))


def _end(
    misfit: Misfit,
    best: Evaluation,
    known: Uncertainty,
    index: int,
    side: int,
    rises: dict[float, float],
    by_adjoint: bool,
) -> float:
    """Newton's method on the root of the rise, which is nearly straight, within a bracket. It adds to ``rises``."""
    centre, others = float(best.point[index]), np.arange(len(best.point)) != index
    room = abs(float((misfit.high if side > 0 else misfit.low)[index]) - centre)
    wald, goal = float(known.half_widths[index]), np.sqrt(known.threshold)
    if min(room, wald) < _FINEST or not np.isfinite(goal * known.scale):
        return centre + side * min(room, wald)
    inside, outside, distance, last, solvable = 0.0, np.inf, min(wald / 2, room / 2, 1.0), best, True
    for _ in range(_MOST_POINTS):
        target = centre + side * distance
        try:
            here = _refitted(misfit, last, known, index, target, by_adjoint)
        except PopfemError:
            outside, distance, solvable = distance, (inside + distance) / 2, False
            continue
        left = here.residuals + here.jacobian @ bounded_step(misfit, here, others)
        rise = rises[target] = float(left @ left - best.deviance) / known.scale
        root = np.sqrt(max(rise, 1e-12))
        slope = side * float(left @ here.jacobian[:, index]) / known.scale / root
        aim = distance + (goal - root) / slope if slope > 0 else np.inf
        if root < goal:
            inside, last = distance, here
        else:
            outside, solvable = distance, True
        if abs(root - goal) < _NEAR * goal and abs(aim - distance) < 2 * _NEAR * distance:
            return centre + side * min(aim, room)
        if inside == room:
            return centre + side * room
        distance = min(aim if inside < aim < outside else (inside + outside) / 2, 4 * distance, room)
    return centre + side * (inside + outside) / 2 if solvable and outside < np.inf else np.nan


def _refitted(
    misfit: Misfit, near: Evaluation, known: Uncertainty, index: int, target: float, by_adjoint: bool
) -> Evaluation:
    """The best fit with one coordinate held at ``target``. The others start on their regression line from ``near``."""
    others, along = np.arange(len(near.point)) != index, np.ones(len(near.point))
    along[others] = -np.linalg.lstsq(near.jacobian[:, others], near.jacobian[:, index], rcond=1e-7)[0]
    origin = np.clip(near.point + (target - near.point[index]) * along, misfit.low, misfit.high)
    return descend(misfit, origin, lambda _: _NEGLIGIBLE * known.scale, others, near=near if by_adjoint else None)[0]


def profile_doubts(name: str, found: Profile) -> list[str]:
    """A warning if the profile has an end missing, or passes through a better fit than the search found."""
    doubts = []
    if np.isnan(found.ends).any():
        doubts.append(f"An end of the profile interval of {name} is missing, as the model cannot be solved that far.")
    if min(found.rises) < -_BETTER:
        doubts.append(
            f"The profile of {name} has a better fit near {found.values[int(np.argmin(found.rises))]:.5g} than the "
            "search found. Fit again from there."
        )
    return doubts
