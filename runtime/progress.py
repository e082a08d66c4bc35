"""What the run is doing now, for whoever is watching, and how long each stage took."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

type Watcher = Callable[[str, float | None], None]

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


def as_part_of(work: str) -> AbstractContextManager[None]:
    """Show the reports made inside the block under the name of larger work, whose own fraction is not known."""
    outer = _watcher.get() or (lambda *_: None)
    return watched_by(
        lambda activity, done: outer(f"{work}. {activity}" + ("" if done is None else f", {done:.0%}"), None)
    )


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
