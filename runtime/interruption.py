"""Stopping a run at a point that all its ranks share, so that an answer which exists can still be saved."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


class Interrupted(BaseException):
    """Raised on every rank at once, inside ``stoppable``."""


@dataclass
class _Stopping:
    is_possible: bool = False
    is_asked: bool = False


_stopping = _Stopping()


@contextmanager
def stoppable(possible: bool = True) -> Iterator[None]:
    """Inside the block a request to stop is kept until the next ``stop_if_asked``. Collective."""
    before, _stopping.is_possible = _stopping.is_possible, possible
    try:
        yield
    finally:
        _stopping.is_possible = before


def ask_to_stop() -> bool:
    """Whether the request will be met in good order. A second one will not. For the handler of a signal."""
    is_taken, _stopping.is_asked = _stopping.is_possible and not _stopping.is_asked, True
    return is_taken


def stop_if_asked() -> None:
    """Raise Interrupted if any rank has been asked to stop. Collective."""
    from popfem.runtime.parallel import anywhere  # not before a command runs, as it loads NumPy

    if _stopping.is_possible and anywhere(_stopping.is_asked):
        _stopping.is_asked = False
        raise Interrupted
