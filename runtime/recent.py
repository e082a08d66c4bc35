"""A cache for loops, which forgets whatever the last round did not use."""

from collections.abc import Callable, Hashable
from typing import Any


class Recent:
    """Values by key. ``discard`` is called on each one that is forgotten, in the order in which they were used."""

    def __init__(self, discard: Callable[[Any], object] = lambda _: None) -> None:
        self._discard = discard
        self._used: dict[Hashable, Any] = {}
        self._idle: dict[Hashable, Any] = {}

    def get[T](self, key: Hashable, make: Callable[[], T]) -> T:
        """The value that is kept under this key, or else a new one."""
        if key not in self._used:
            self._used[key] = self._idle.pop(key) if key in self._idle else make()
        value: T = self._used[key]
        return value

    def __len__(self) -> int:
        return len(self._used) + len(self._idle)

    def next_round(self) -> None:
        """Forget what has not been asked for since the last call."""
        for value in self._idle.values():
            self._discard(value)
        self._used, self._idle = {}, self._used

    def clear(self) -> None:
        """Forget everything."""
        self.next_round()
        self.next_round()
