"""How fast small changes grow, at one moment. Every function is collective, and leaves the state as it is.

Species that are absent can only gain from each other, as the stages of a life cycle do. Each group of them that feed
one another therefore has a principal eigenvalue, as one species has. There is no such rule among those present.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy  # its submodules load when they are first used

from popfem.problems.spatial.coarse import carried, coarse_problem, has_coarse
from popfem.problems.spatial.long_run import SolveRecord, joint_scaling
from popfem.problems.spatial.problem import Problem
from popfem.problems.spatial.survey import Survey
from popfem.runtime.errors import SolverError
from popfem.runtime.parallel import largest, world
from popfem.runtime.progress import report
from popfem.runtime.thresholds import SPARSE, TRACE
from popfem.solvers.eigenvalues import Eigenvalue, inverse_iteration, principal_eigenvalue
from popfem.solvers.linear import peak
from popfem.solvers.pencils import rounding_of
from popfem.solvers.spectrum import Mode, oscillating, rightmost
from popfem.solvers.system import System

_DAMPED = 0.1  # of its frequency: a local oscillation that fades faster than the slowest mode by this is left alone
_UNEVEN = 7.0  # a ratio between sparse densities, which shows up a rate that depends on their proportions


def with_traces(system: System, state: np.ndarray) -> np.ndarray:
    """A state with a sparse population of each species that is absent from it."""
    return np.where((system.peaks(state) == 0)[system.component], SPARSE, state)


def groups_among(system: System, state: np.ndarray, absent: np.ndarray) -> list[np.ndarray]:
    """The absent species, divided into those that feed one another at this state. Each group is flags by species."""
    if system.is_scalar:
        return [absent]
    with system.kept():
        system.assign(with_traces(system, state))
        system.linearise()
    return groups_by(system, partial(system.work.times, system.matrix), absent)


def groups_by(system: System, jacobian: Callable[[np.ndarray], np.ndarray], absent: np.ndarray) -> list[np.ndarray]:
    """The same, given the product of a Jacobian with an array."""
    feeds = np.zeros((len(absent),) * 2, dtype=bool)
    for index in np.flatnonzero(absent):
        feeds[:, index] = absent & (system.peaks(jacobian(1.0 * (system.component == index) * system.free)) > TRACE)
    labels = scipy.sparse.csgraph.connected_components(feeds, connection="strong")[1]
    return [labels == label for label in dict.fromkeys(labels[absent])]


def invasion_rate(
    problem: Problem, system: System, state: np.ndarray, group: np.ndarray, near: Eigenvalue | None = None
) -> Eigenvalue | None:
    """The growth rate of a group of species that are sparse in this state; None if it cannot be found.

    ``near`` is the same on a coarser mesh, with its mode in this problem's unknowns.
    """
    state = with_traces(system, state)
    members = list(itertools.compress(problem.parts, group))
    surveys = [part.survey(state) for part in members]
    local = _local_growth(surveys, group)
    ceiling, pace = largest(local), max(one.transport_rate for one in surveys)
    if not np.isfinite(ceiling + pace):
        return None
    if pace < TRACE:  # nothing moves when sparse, so the best place sets the rate
        return Eigenvalue(ceiling if abs(ceiling) > TRACE else 0.0, TRACE, True)
    # Where a species is at home in one place and feeds another elsewhere, only its own growth bounds the rate.
    ceiling = max(ceiling, *(largest(one.reaction_rate) for one in surveys))
    with system.kept(), system.holding(~group):
        system.assign(state)
        found = None
        if near and near.reliable and system.solver.iterative:
            noise = rounding_of(system)
            margin = max(1e-2 * pace, 1e-3 * abs(near.value), 1e3 * noise)
            found = inverse_iteration(system, replace(near, noise=noise), margin)
        found = found or principal_eigenvalue(system, ceiling, 0.1 * pace, joint_scaling(problem, members, surveys))
    if found is None or not np.isfinite(found.value):
        return None
    noise = found.noise if found.reliable else max(abs(found.value), ceiling - found.value)
    return replace(found, value=found.value if abs(found.value) > found.noise else 0.0, noise=noise)


def both_modes(problem: Problem, system: System, rate: Eigenvalue, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The right and the left eigenvector of the rate at which a group invades this state, each with a peak of 1."""
    if rate.mode is None or not rate.reliable:
        raise SolverError("The rate has no smooth mode, as where nobody moves, and so has no derivative.")
    state = with_traces(system, state)
    pace = max(part.survey(state).transport_rate for part in problem.parts)
    with system.kept(), system.holding(system.peaks(rate.mode) == 0):
        system.assign(state)
        margin = max(1e-3 * pace, 1e-4 * abs(rate.value), 1e3 * rate.noise)
        right, left = (inverse_iteration(system, rate, margin, side) for side in (False, True))
    if not (right and left):
        raise SolverError("The eigenvectors of the rate could not be found. Try a finer mesh.")
    return right.vector(), left.vector()


def _local_growth(surveys: list[Survey], group: np.ndarray) -> np.ndarray:
    """At each point, the rate at which a group would grow there if nobody moved."""
    if len(surveys) == 1:
        return surveys[0].reaction_rate
    jacobians = np.stack([one.jacobian_row[..., group] for one in surveys if one.jacobian_row is not None], axis=-2)
    return np.asarray(np.linalg.eigvals(np.nan_to_num(jacobians, posinf=0, neginf=0)).real.max(axis=-1))


def interpolated(rate: Eigenvalue | None, coarse: Problem, fine: Problem) -> Eigenvalue | None:
    """An eigenvalue of a coarse problem with its mode in a fine one's unknowns; None if it has no mode."""
    if rate is None or rate.mode is None:
        return None
    log_scaling = None if rate.log_scaling is None else carried(coarse, rate.log_scaling, fine)
    return replace(rate, mode=carried(coarse, rate.mode, fine), log_scaling=log_scaling)


def sparse_growth(problem: Problem, system: System, record: SolveRecord) -> Eigenvalue | None:
    """The growth rate with every species sparse, which is that of the fastest group. It goes into the record too."""
    report("Finding the growth rate of a sparse population")
    count, empty, surveys = len(problem.parts), np.zeros(system.size), problem.surveys()
    if depends_on_proportions(problem, system, record):
        return None
    if max(peak(one.drift) for one in surveys) >= TRACE > max(peak(one.diffusion) for one in surveys):
        # Drift alone sweeps a sparse population out, or into a point, in a finite time. No eigenvalue describes that.
        if problem.output.growth_rate:
            record.warnings.append("There is no growth rate, as a sparse population only drifts, and does not diffuse.")
        return None
    groups = groups_among(system, empty, np.full(count, True))
    near: list[Eigenvalue | None] = [None] * len(groups)
    if has_coarse(problem) and system.solver.iterative:
        with coarse_problem(problem) as (coarse, its_system):
            nobody = np.zeros(its_system.size)
            near = [interpolated(invasion_rate(coarse, its_system, nobody, one), coarse, problem) for one in groups]
    rates = [invasion_rate(problem, system, empty, *one) for one in zip(groups, near, strict=True)]
    if not all(rates):
        record.warnings.append("The growth rate is missing: the eigenvalue solver could not find it.")
        return None
    fastest = record.take_fastest(list(filter(None, rates)))
    slope = surveys[0].reaction_rate
    if system.is_scalar and peak(problem.survey(np.sqrt(SPARSE)).reaction_rate - slope) > 1e-3 * peak(slope) > TRACE:
        record.warnings.append(
            "Growth per head has no limit as u falls to zero, so only the sign of growth_rate means anything."
        )
    return fastest


def depends_on_proportions(problem: Problem, system: System, record: SolveRecord) -> bool:
    """Whether the equations have no linearisation at zero, as with infection at the rate β I/(S + I).

    If so, and the growth rate was asked for, the record gets a warning.
    """
    uneven = SPARSE * _UNEVEN**system.component
    for part in () if system.is_scalar else problem.parts:
        even, other = (
            one.reaction_rate if one.jacobian_row is None else one.jacobian_row
            for one in (part.survey(), part.survey(uneven))
        )
        if not peak(even - other) <= max(1e-6 * peak(even), TRACE):
            if problem.output.growth_rate:
                record.warnings.append(
                    "There is no growth rate, as the rates of sparse species depend on their proportions "
                    "or have no limit."
                )
            return True
    return False


def fastest_modes(problem: Problem, system: System, count: int = 1) -> list[Mode]:
    """The rightmost eigenvalues at the system's state, for any number of species; none if they cannot be found.

    Species that are held by ``system.holding`` take no part.
    """
    state = with_traces(system, system.state)
    surveys, sizes = problem.surveys(state), system.peaks(system.state)
    ceiling = max(largest(one.fastest) for one in surveys)
    swing = max(peak(one.rightmost.imag) if one.rightmost is not None else 0.0 for one in surveys)
    scale = max(0.1 * max(one.transport_rate for one in surveys), swing, abs(ceiling))
    if not np.isfinite(ceiling + scale):
        return []
    log_scaling = np.log(np.where(sizes > 0, sizes / (sizes.max() or 1), 1))[system.component]
    if (skew := joint_scaling(problem, problem.parts, surveys)) is not None:
        log_scaling = log_scaling + skew
    with system.kept():
        system.assign(state)
        modes = rightmost(system, max(ceiling, 0.0), scale, log_scaling, count)
        local = _local_oscillation(surveys, sizes > 0)
        is_hidden = local and modes and local.real + _DAMPED * local.imag > modes[0].value.real
        if local and is_hidden and all(abs(one.value - local) > _DAMPED * local.imag for one in modes):
            modes = _joined(modes, oscillating(system, local, log_scaling))
        if modes and modes[0].value.imag and modes[0].noise > abs(modes[0].value.real) / 10:  # in a crowd it is rough
            modes = _joined(modes, oscillating(system, modes[0].value, log_scaling))
    return modes


def _joined(rough: list[Mode], sharp: list[Mode]) -> list[Mode]:
    """Both, the fastest first, and without the rough ones that were found again."""
    kept = [
        one for one in rough if all(abs(one.value - other.value) > 2 * (one.noise + other.noise) for other in sharp)
    ]
    return sorted([*kept, *sharp], key=lambda one: -one.value.real)


def _local_oscillation(surveys: list[Survey], present: np.ndarray) -> complex | None:
    """The rightmost complex eigenvalue of the reactions among the species present, in any cell."""
    rows = [one.jacobian_row.mean(axis=1)[:, present] for one in surveys if one.jacobian_row is not None]
    if len(rows := list(itertools.compress(rows, present))) < 2:
        return None
    values = np.linalg.eigvals(np.nan_to_num(np.stack(rows, axis=1), posinf=0, neginf=0)).ravel()
    own = sorted(values[values.imag > _DAMPED * np.abs(values.real)].tolist(), key=lambda one: one.real)[-1:]
    return max(itertools.chain(*world().allgather(own)), key=lambda one: one.real, default=None)
