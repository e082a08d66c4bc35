"""A few child processes that take calls side by side, and pay for their imports once."""

import os
import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any

from popfem.runtime.child import Child


def cores() -> int:
    """How many this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """Each call runs in the first child that is free, and its outcome is None if that child crashed."""

    def __init__(self, most: int, modules: Sequence[str]) -> None:
        """There are ``most`` children, or one for each core. They import ``modules`` as they start."""
        self._most, self._modules = most, modules
        self._children: list[Child] = []
        self._calls: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._parent = 0

    def start(self, *first_call: Any) -> None:
        """Start the children without waiting for them. Each makes ``first_call``, a function and its arguments."""
        if self._parent == os.getpid():
            return
        self._parent, self._calls = os.getpid(), queue.SimpleQueue()
        self._children = Child.several(min(self._most, cores()), self._modules)
        for child in self._children:
            threading.Thread(target=_attend, args=(child, self._calls, first_call), daemon=True).start()

    def submit[T](self, function: Callable[..., T], *arguments: Any) -> Future[T | None]:
        """Have a module's function called there."""
        self.start()
        self._calls.put((future := Future[T | None](), function, arguments))
        return future

    def close(self) -> None:
        """End them, unless they belong to a process that this one was forked from."""
        for child in self._children if self._parent == os.getpid() else ():
            self._calls.put(None)
            child.close()
        self._parent = 0


def _attend(child: Child, calls: queue.SimpleQueue[Any], first_call: Sequence[Any]) -> None:
    if first_call:
        _settle(Future(), child, first_call[0], first_call[1:])
    while call := calls.get():
        future, function, arguments = call
        if future.set_running_or_notify_cancel():
            _settle(future, child, function, arguments)


def _settle(future: Future[Any], child: Child, function: Callable[..., Any], arguments: Sequence[Any]) -> None:
    try:
        future.set_result(child(function, *arguments))
    except Exception as error:
        future.set_exception(error)
