"""A march of a dispersal problem with all that is recorded of it. Every function is collective."""

from typing import Any

import numpy as np

from popfem.problems.checkpoints import Checkpoints
from popfem.problems.observers import Checkpointer, Frames, Series, between_frames, frame_times
from popfem.problems.spatial.balance import Balance, RunningBalance
from popfem.problems.spatial.broken import just_after
from popfem.problems.spatial.census import Censuses
from popfem.problems.spatial.cycle import FromState
from popfem.problems.spatial.long_run import SolveRecord
from popfem.problems.spatial.positivity import Limiters
from popfem.problems.spatial.problem import Problem
from popfem.problems.spatial.spread import Ranges
from popfem.problems.spatial.transient import Dispersal
from popfem.runtime.errors import counted
from popfem.runtime.thresholds import FAINT
from popfem.solvers.marching import march


def recorded_march(
    evolution: Dispersal, balance: Balance, record: SolveRecord, checkpoints: Checkpoints | None, period: float | None
) -> tuple[dict[str, Any], dict[float, np.ndarray], dict[str, np.ndarray], dict[str, Any]]:
    """The summary's figures, the unknowns at each saved time, the time series, and other fields of the solution.

    It adds to the record. ``period`` is that of the seasons.
    """
    problem, system, function = evolution.problem, evolution.system, evolution.system.function
    census = Censuses(problem)
    assert problem.time
    gained, is_cycle = RunningBalance(balance, evolution), isinstance(evolution, FromState)
    ranges = Ranges(problem, now := lambda: (evolution.time, function), settled=is_cycle)
    between = between_frames(problem.time, problem.basis.space, now, ranges.need_states or bool(balance.summed))

    def row() -> list[float]:
        return [evolution.time, *census.row(function), *ranges.row(), *gained.flows, *balance.instants().values()]

    instants = [tally.heading for tally in problem.tallies if not tally.over_time]
    series = Series(["t", *census.headings, *ranges.headings, *balance.names, *instants], row)
    step = None if is_cycle else evolution.rule.step  # a cycle's steps end at the usual saved times
    frames = Frames(frame_times(problem.time, step), problem.basis.space, evolution.state)
    observers: list[Any] = [gained, *ranges.observers, *between, series, frames]
    checkpointer = Checkpointer(checkpoints, problem.domain, [evolution, *observers])
    march(evolution, frames.times, [*observers, checkpointer], checkpointer.resume())
    evolution.set_time(problem.time.end)

    at, columns = evolution.position, series.columns()
    moved = evolution.moved / max(at.steps, 1) ** 0.5
    if problem.method.positive:
        moved = max(moved, _limit_frames(problem, frames.saved))
    figures: dict[str, Any] = {"time": problem.time.end, "steps": at.steps, "factorisations": system.factorisations}
    totals = [columns[f"{part.name} total" if problem.species else "total"] for part in problem.parts]
    sheets = balance.sheets(gained.flows, [float(one[-1] - one[0]) for one in totals])
    closing = evolution.closing and just_after(problem, *evolution.closing)
    last, final = (Censuses(closing), closing.equation.unknowns) if closing else (census, function)
    figures |= last.figures(
        final, [own | {"balance": one} for own, one in zip(last.errors(final), sheets, strict=True)]
    )
    balance.add_tallies(figures, gained.flows, closing)
    for tally in (one for one in balance.summed if not one.is_figure):  # removals leave the deaths
        columns[" ".join([*tally.address[1:-3], "deaths"])] += columns[tally.heading]
        columns[tally.heading] *= -1
    record.warnings += ranges.add_figures(figures, columns, evolution.rule.jumps, period)
    kind = "fixed step" if evolution.rule.step else "adaptive step"
    record.route = f"{counted(at.steps, kind)} of {evolution.stepper.scheme.name}"
    record.iterations = evolution.stepper.iterations
    record.warnings += evolution.warnings
    rough = np.r_[problem.time.start, evolution.instants]  # a projection leaves ripples, which soon fade
    smooth = [one for time, one in frames.saved.items() if np.abs(rough - time).min() > 1e-9 * np.ptp(frames.times)]
    extremes = [census.extremes(problem.basis.function(one[: system.size])) for one in smooth]
    record.warnings += sign_warnings(problem, extremes, moved) if extremes else []
    if not (is_cycle or columns["total"].any()) and not any(part.start for part in problem.parts):
        record.warnings.append(
            "Nobody is there at the start, and nobody arrives. Add [initial], a release or a source."
        )
    if at.halved:
        record.warnings.append(
            f"The step was too long to solve, and was halved {counted(at.halved, 'time')}. Use a shorter one."
        )
    kept = ranges.kept | {one.name: one.saved for one in between}
    return figures, frames.saved, columns, kept | {"closing": closing, "summed": gained.in_cells}


def _limit_frames(problem: Problem, frames: dict[float, np.ndarray]) -> float:
    """Limit every saved state, and return the share of the population that this moves in the last.

    The problem's unknowns are left at that last one.
    """
    limiter, function = Limiters(problem), problem.equation.unknowns
    for frame in frames.values():
        function.x.array[:] = frame
        moved = limiter(function)
        frame[:] = function.x.array
    return moved


def sign_warnings(problem: Problem, extremes: list[list[tuple[float, float]]], moved: float) -> list[str]:
    """A warning if a density fell below zero, or the limiter moved this share of a population.

    ``extremes`` has, for each saved time, the least and the greatest density of each species.
    """
    least, greatest = np.array(extremes).T
    peaks = np.maximum(greatest, -least)
    shares = (-least / np.maximum(peaks, np.maximum(FAINT * peaks.max(axis=0), 1e-300))).max(axis=1)
    undershoot, part = shares.max(), problem.parts[int(shares.argmax())]
    cause = "Either more is removed than is there, or the mesh is too coarse"
    if (theta := getattr(problem.time, "theta", None)) is not None and theta < 1:
        cause += ", or the θ-method rings after a rough start (leave theta out)"
    if moved > 1e-2:
        return [f"To keep u from falling below zero, {moved:.0%} of the population was moved. {cause}."]
    # Where the true density cannot be negative, a slight undershoot is an error like any other, and is estimated.
    notable = 1e-2 if problem.stays_positive else 1e-3
    if undershoot > notable and not (part.exact and undershoot > 0.2):  # an exact solution may change sign by design
        whose = f" of {part.name}" if problem.species else ""
        return [
            f"The density{whose} falls below zero, by {undershoot:.2%} of its peak. {cause}. "
            "method.positive = true prevents it."
        ]
    return []
