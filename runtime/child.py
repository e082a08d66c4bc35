"""Calling functions in another process, for libraries that crash where they should raise."""

import os
import pickle
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from popfem.runtime.errors import PopfemError


class Child:
    """A process that starts at the first call, and stays for more until it is closed or this one ends."""

    def __init__(self, folder: str | None = None) -> None:
        """``folder`` is where it works."""
        self._folder, self._turn = folder, threading.Lock()
        self._process: Any = None
        self._parent = 0

    def __call__[T](self, function: Callable[..., T], *arguments: Any) -> T | None:
        """What a module's function returns there; None if it crashed. A PopfemError of its is raised here."""
        with self._turn:
            if self._parent != os.getpid() or self._process.poll() is not None:
                self._start()
            outcome = None
            try:
                with suppress(ConnectionError, EOFError, pickle.UnpicklingError), self._line.makefile("rb") as replies:
                    # Not a pipe: PETSc and Gmsh make the signal of a broken one fatal.
                    self._line.sendall(pickle.dumps((function, arguments)), socket.MSG_NOSIGNAL)
                    outcome = pickle.load(replies)
            finally:
                if outcome is None:  # a reply that is still to come must not answer the next call
                    self.close()
        if isinstance(outcome, PopfemError):
            raise outcome
        return outcome

    def _start(self) -> None:
        self.close()
        command = [sys.executable, "-P", "-c", f"import {__name__} as child; child.serve()"]
        self._line, far_end = socket.socketpair()
        with far_end:
            silence = subprocess.DEVNULL
            self._process = subprocess.Popen(
                command, cwd=self._folder, stdin=far_end.fileno(), stdout=silence, stderr=silence
            )
        self._parent = os.getpid()

    def close(self) -> None:
        """End it, unless it belongs to a process that this one was forked from."""
        if self._parent == os.getpid():
            self._line.close()
            self._process.kill()
            self._process.wait()
        self._parent = 0


def serve() -> None:
    """The child's part: answer calls until there are no more."""
    calls, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(0), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # Gmsh may ask questions
    while calls.peek():
        function, arguments = pickle.load(calls)
        try:
            outcome = function(*arguments)
        except PopfemError as error:
            outcome = error
        pickle.dump(outcome, replies)
        replies.flush()
