"""The one loop in time. Models give the steps, and whatever is recorded along the way is an observer."""

from collections.abc import Iterable, Sequence
from typing import Protocol

from popfem.runtime.interruption import stop_if_asked


class Evolution[State](Protocol):
    """Something that advances in steps. Every method is collective."""

    @property
    def time(self) -> float:
        """The time that has been reached."""

    def start(self) -> None:
        """Take up the initial state."""

    def step(self, stop: float) -> None:
        """Take one step toward ``stop``. It may go past it only if ``state`` can look inside a step."""

    def reaches(self, time: float) -> bool:
        """Whether this time has been reached, to within rounding."""

    def state(self, time: float) -> State:
        """The state at a time that the last step reached."""


class Observer:
    """Watches a march without changing it. Each method does nothing unless it is overridden."""

    def started(self) -> None:
        """The initial state is in place. This is not called when a march is resumed."""

    def before_step(self) -> None:
        """Another step is needed, and every observer is up to date."""

    def stepped(self) -> None:
        """A step has been taken."""

    def reached(self, stop: float) -> None:
        """One of the stops has been reached."""


def march(
    evolution: Evolution, stops: Iterable[float], observers: Sequence[Observer] = (), resumed: bool = False
) -> None:
    """Step through each of the rising times ``stops``; from the initial state, unless the march is ``resumed``."""
    if not resumed:
        evolution.start()
        for observer in observers:
            observer.started()
    for stop in stops:
        while not evolution.reaches(stop):
            for observer in observers:
                observer.before_step()
            stop_if_asked()
            evolution.step(stop)
            for observer in observers:
                observer.stepped()
        for observer in observers:
            observer.reached(stop)
