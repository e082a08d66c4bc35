"""What the run is doing now, for whoever is watching, and how long each stage took."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

type Watcher = Callable[[str, float | None], None]

_SETBACK = 0.1  # a fraction that falls by more belongs to other work
_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)
_previewer: ContextVar[Callable[[Any], None] | None] = ContextVar("previewer", default=None)


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    """Send every report made inside the block to ``watcher``."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def quietly() -> AbstractContextManager[None]:
    """Drop the reports made inside the block, which is a small part of larger work."""
    return watched_by(lambda *_: None)


def as_part_of(work: str, shares: tuple[float, float] | None = None) -> AbstractContextManager[None]:
    """Show the reports made inside the block under the name of larger work, if that has one.

    ``shares`` are the fractions of that work that are finished before and after the block, if they are known.
    """
    outer, reached = _watcher.get() or (lambda *_: None), 0.0

    def watch(activity: str, done: float | None) -> None:
        nonlocal reached
        named, reached = f"{work}. {activity}" if work else activity, max(reached, done or 0.0)
        if shares:
            outer(named, shares[0] + reached * (shares[1] - shares[0]))
        else:
            outer(named + ("" if done is None else f", {done:.0%}"), None)

    return watched_by(watch)


class Countdown:
    """The time that some work has left, at its pace since it was last at its start."""

    def __init__(self) -> None:
        self._since, self._first, self._last = 0.0, 0.0, math.inf

    def __call__(self, fraction: float | None, now: float) -> str:
        """Such as "about 40 s left"; nothing until enough is done to tell. ``now`` is in seconds."""
        if fraction is None:
            return ""
        if fraction < self._last - _SETBACK:
            self._since, self._first = now, fraction
        self._last = fraction
        if now - self._since < 1 or fraction - self._first < 1e-4:
            return ""
        left = (now - self._since) * (1 - fraction) / (fraction - self._first)
        unit, seconds = ("h", 3600) if left > 7200 else ("min", 60) if left > 90 else ("s", 1)
        return f"about {max(float(f'{left / seconds:.{1 + (left < 30 * seconds)}g}'), 1):.0f} {unit} left"


def report(activity: str, fraction: float | None = None) -> None:
    """Say what is being done and, if it is known, what fraction is finished."""
    if watcher := _watcher.get():
        watcher(activity, fraction)


@contextmanager
def previewed_by(previewer: Callable[[Any], None] | None) -> Iterator[None]:
    """Show ``previewer`` each solution inside the block that may turn out to be the answer."""
    token = _previewer.set(previewer)
    try:
        yield
    finally:
        _previewer.reset(token)


def preview(solution: Any) -> None:
    """Say that this solution is likely to be the answer, though there is work left to do on it."""
    if previewer := _previewer.get():
        previewer(solution)


class Stopwatch:
    """Seconds spent in each stage of a run."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str, activity: str) -> Iterator[None]:
        """Report ``activity``, and add the time that the block takes to the stage ``name``."""
        report(activity)
        start = time.perf_counter()
        yield
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - start
