"""Marches backwards in time, and the record of a run that they pass through. Every method is collective."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from popfem.problems.spatial.problem import Problem
from popfem.problems.spatial.transient import Dispersal, step_rule
from popfem.solvers.accounts import Accounts
from popfem.solvers.integrator import Integrator, Position
from popfem.solvers.marching import Observer, march
from popfem.solvers.schemes import ESDIRK4
from popfem.solvers.stepping import Stepper
from popfem.solvers.system import System

#: Of the tolerance: that of each step backwards.
STEP_SHARE = 0.01
_KEPT = 2**24  # numbers in the states that a tape holds at once, unless the root of its steps asks for more
_CUBIC = 3  # steps, which give a cubic through their ends


class Backwards(Integrator):
    """A system in the reversed time −t, from the end of a problem's time to its start."""

    def __init__(
        self,
        problem: Problem,
        system: System,
        tolerance: float,
        on_time: Callable[[float], None] = lambda _: None,
        accounts: Accounts | None = None,
    ) -> None:
        """``on_time`` is given each true time, once the rates have it."""
        rule, self._problem, self._on_time = step_rule(problem), problem, on_time
        rule = replace(rule, start=-rule.end, end=-rule.start, step=None, tolerance=STEP_SHARE * tolerance)
        rule = replace(rule, jumps=sorted(-one for one in rule.jumps), landmarks=np.sort(-rule.landmarks))
        super().__init__(Stepper(system, ESDIRK4, self.set_time, accounts, tolerance=1e-4 * rule.tolerance), rule)

    def set_time(self, back: float) -> None:
        """Bring the rates to the time −``back``."""
        self._problem.scope.set({"t": -back})
        self._on_time(-back)
        self.system.changed(only_time=True)


@dataclass(frozen=True)
class Mark:
    """All that is needed to take up a march again."""

    position: Position
    state: np.ndarray
    tau_drift: np.ndarray


class Tape(Observer):
    """The states of a march, to be read backwards.

    If they are too many, only every second, fourth… is kept, and the steps between are taken again as they are read.
    """

    def __init__(self, evolution: Dispersal, stops: Sequence[float]) -> None:
        """It is to observe a march through these rising times."""
        self.end, self._stops = stops[-1], [evolution.rule.start, *stops]
        self.evolution, self._marks, self._stride, self._count = evolution, list[Mark](), 1, 0
        self._room = _KEPT // evolution.problem.basis.count

    @classmethod
    def until(cls, evolution: Dispersal, end: float, observers: Sequence[Observer] = ()) -> "Tape":
        """That of a march from the start to this time, with steps enough for a cubic between any two breaks."""
        cuts = np.unique(np.clip([evolution.rule.start, *evolution.breaks, end], None, end))
        stops = np.unique(np.linspace(cuts[:-1], cuts[1:], _CUBIC + 1)).tolist()
        march(evolution, stops, [tape := cls(evolution, stops), *observers])
        return tape

    def _mark(self) -> Mark:
        evolution = self.evolution
        return Mark(replace(evolution.position), evolution.system.state, evolution.problem.upwinding.tau_drift)

    def stepped(self) -> None:
        if not self._count % self._stride:
            self._marks.append(self._mark())
        if len(self._marks) > max(self._room, 2 * math.isqrt(self._count), 2 * _CUBIC) and len(self._marks) % 2:
            self._marks, self._stride = self._marks[::2], 2 * self._stride
        self._count += 1

    started = stepped

    def reached(self, stop: float) -> None:
        if stop == self.end and (self._count - 1) % self._stride:
            self._marks.append(self._mark())

    @property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The first state and the last."""
        return self._marks[0].state, self._marks[-1].state

    def _again(self, first: Mark, last: Mark) -> list[Mark]:
        evolution, marks = self.evolution, [first]
        evolution.position = replace(first.position)
        evolution.system.assign(first.state)
        if first.tau_drift is not evolution.problem.upwinding.tau_drift:
            evolution.problem.upwinding.set(first.tau_drift, evolution.system)
        while not evolution.is_past(last.position.time) or evolution.position.events < last.position.events:
            ahead = (stop for stop in self._stops if not evolution.is_past(stop))
            evolution.step(min(next(ahead, math.inf), last.position.time))
            marks.append(self._mark())
        return marks

    def legs(self) -> Iterator[list[Mark]]:
        """From the last to the first: the marks along which the state is smooth, or the two round an event."""
        spacing = len(self._marks) if self._stride == 1 else max(self._room // self._stride, _CUBIC)
        breaks, near = np.array([np.inf, *self.evolution.breaks]), 1e-11 * np.ptp(self._stops)
        for index in reversed(range(0, len(self._marks) - 1, spacing)):
            marks = self._marks[index : index + spacing + 1]
            marks = marks if self._stride == 1 else self._again(marks[0], marks[-1])
            cuts = [i for i, one in enumerate(marks) if np.abs(breaks - one.position.time).min() <= near]
            for first, last in reversed(list(itertools.pairwise(sorted({0, *cuts, len(marks) - 1})))):
                yield marks[first : last + 1]
