"""Calling functions in another process, for libraries that crash where they should raise."""

import gc
import importlib
import os
import pickle
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Self

from popfem.runtime.errors import PopfemError

_ends: list[Any] = []  # in a child: the files of its line, for the calls and for the replies


class _Told(tuple[Any, ...]):
    """What a child says before its function returns."""


class Child:
    """A process that starts at the first call, and stays for more until it is closed or this one ends."""

    def __init__(self, folder: str | None = None, listener: Callable[..., object] = lambda *_: None) -> None:
        """``folder`` is where it works. ``listener`` answers what a function there passes to ``tell_parent``."""
        self._folder, self._listener, self._turn = folder, listener, threading.Lock()
        self._process: Any = None
        self._line: Any = None
        self._parent = 0

    @classmethod
    def several(cls, count: int, modules: Sequence[str]) -> list[Self]:
        """Children that start now, as one process that imports these modules and then forks."""
        children = [cls() for _ in range(count)]
        if sys.platform == "linux":
            children[0]._start(children[1:], modules)
        else:  # the graphics libraries of macOS do not survive a fork
            for child in children:
                child._start(modules=modules)
        return children

    def __call__[T](self, function: Callable[..., T], *arguments: Any) -> T | None:
        """What a module's function returns there; None if it crashed. A PopfemError of its is raised here."""
        with self._turn:
            if self._parent != os.getpid() or (self._process and self._process.poll() is not None):
                self._start()
            outcome = None
            try:
                with suppress(OSError, EOFError, pickle.UnpicklingError), self._line.makefile("rb") as replies:
                    self._send((function, arguments))
                    while isinstance(heard := pickle.load(replies), _Told):
                        self._send(self._listener(*heard))
                    outcome = heard
            finally:
                if outcome is None:  # a reply that is still to come must not answer the next call
                    self.close()
        if isinstance(outcome, PopfemError):
            raise outcome
        return outcome

    def _send(self, message: object) -> None:
        # Not a pipe: PETSc and Gmsh make the signal of a broken one fatal.
        self._line.sendall(pickle.dumps(message), getattr(socket, "MSG_NOSIGNAL", 0))

    def _start(self, forks: Sequence[Self] = (), modules: Sequence[str] = ()) -> None:
        self.close()
        far_ends = []
        for child in (self, *forks):
            child._line, far_end = socket.socketpair()
            child._parent = os.getpid()
            far_ends.append(far_end)
        lines, silence = [one.fileno() for one in far_ends], subprocess.DEVNULL
        command = [sys.executable, "-P", "-c", f"import {__name__} as child; child.serve({lines}, {list(modules)})"]
        try:  # Gmsh may ask questions, so it gets no input
            self._process = subprocess.Popen(
                command, cwd=self._folder, stdin=silence, stdout=silence, stderr=silence, pass_fds=lines
            )
        finally:
            for far_end in far_ends:
                far_end.close()

    def close(self) -> None:
        """End it, unless it belongs to a process that this one was forked from. A fork ends with its line."""
        parent, self._parent = self._parent, 0
        if parent == os.getpid():
            with suppress(OSError):
                self._line.shutdown(socket.SHUT_RDWR)
            self._line.close()
            if self._process:
                self._process.kill()
                self._process.wait()


def tell_parent(*words: Any) -> Any:
    """In a child: what its parent's listener answers. The child ends here if its parent has gone."""
    calls, replies = _ends
    try:
        pickle.dump(_Told(words), replies)
        replies.flush()
        return pickle.load(calls)
    except (OSError, EOFError):
        os._exit(0)


def serve(lines: list[int], modules: list[str]) -> None:
    """The children's part: one process for each line, which answers calls until there are no more."""
    gc.set_threshold(100_000)  # importing makes many objects, and no garbage
    for module in modules:
        with suppress(Exception):  # the call that needs it will fail
            importlib.import_module(module)
    own = next((line for line in lines[1:] if not os.fork()), lines[0])
    for other in set(lines) - {own}:
        os.close(other)
    _ends[:] = calls, replies = os.fdopen(own, "rb"), os.fdopen(os.dup(own), "wb")
    while calls.peek():
        function, arguments = pickle.load(calls)
        try:
            outcome = function(*arguments)
        except PopfemError as error:
            outcome = error
        pickle.dump(outcome, replies)
        replies.flush()
    os._exit(0)  # unloading VTK would take longer than a picture
