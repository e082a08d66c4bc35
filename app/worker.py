"""A warm process that works for the server, tells its progress, and can be stopped or lost."""

import asyncio
import os
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from popfem.runtime.child import Child, tell_parent
from popfem.runtime.confinement import confine_to
from popfem.runtime.errors import PopfemError, for_the_user
from popfem.runtime.progress import Watcher, watched_by

_GRACE = 3.0  # seconds in which unwanted work must stop by itself, which keeps the process warm
_PACE = 0.03  # seconds between reports
_LOST = "The process that solves the case has ended, perhaps for lack of memory. Solve again, or use fewer cells."


class Worker:
    """It does one thing at a time. Cancelling the task that awaits ``call`` stops the work."""

    def __init__(self, folder: Path, niceness: int = 0) -> None:
        """It may read only the files under ``folder``. With some ``niceness`` it leaves the cores to others."""
        self._setting, self._child, self._turn = (folder, niceness), Child(str(folder), self._heard), asyncio.Lock()
        self._watcher: Watcher | None = None

    async def call[T](self, function: Callable[..., T], *arguments: Any, watcher: Watcher = lambda *_: None) -> T:
        """What a module's function returns there. Any failure is a PopfemError."""
        async with self._turn:
            loop = asyncio.get_running_loop()

            def in_loop(*progress: Any) -> None:
                if self._watcher is relay:
                    watcher(*progress)

            def relay(activity: str, fraction: float | None) -> None:
                loop.call_soon_threadsafe(in_loop, activity, fraction)

            self._watcher = relay
            work = loop.run_in_executor(None, self._child, _watched, *self._setting, function, arguments)
            try:
                outcome: Any = await asyncio.shield(work)
            finally:
                self._watcher = None
                if not (await asyncio.wait([work], timeout=_GRACE))[0]:
                    self.close()
                    await asyncio.wait([work])
        if outcome is None:
            raise PopfemError(_LOST)
        if isinstance(outcome[0], PopfemError):
            raise outcome[0]
        result: T = outcome[0]
        return result

    def _heard(self, activity: str, fraction: float | None) -> bool:
        """Whether the work is still wanted."""
        if watcher := self._watcher:
            watcher(activity, fraction)
        return watcher is not None

    def close(self) -> None:
        """End its process. The next call starts another."""
        self._child.close()


class _Unwanted(BaseException):
    """No search takes this for a solve that failed."""


def _watched(folder: Path, niceness: int, function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any]:
    """In the process: what the function returns or raises. It is in a tuple, as None would mean a crash."""
    told = 0.0

    def watch(activity: str, fraction: float | None) -> None:
        nonlocal told
        if time.monotonic() - told > _PACE:
            if not tell_parent(activity, fraction):
                raise _Unwanted
            told = time.monotonic()

    confine_to(folder)
    os.nice(max(niceness - os.nice(0), 0))
    with suppress(_Unwanted), watched_by(watch):
        try:
            return (function(*arguments),)
        except Exception as error:
            return (for_the_user(error),)
    return (None,)
