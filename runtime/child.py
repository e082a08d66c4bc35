"""Calling a function in a process of its own, for libraries that crash where they should raise."""

import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from popfem.runtime.errors import PopfemError


def in_child_process[T](function: Callable[..., T], *arguments: Any) -> T | None:
    """What a module's function returns, in an empty working folder; None if it crashed. Its PopfemError is raised."""
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "request").write_bytes(pickle.dumps((function, arguments)))
        command = [sys.executable, "-c", f"import {__name__} as child; child.serve()"]
        subprocess.run(command, cwd=scratch, stdin=subprocess.DEVNULL, capture_output=True, check=False)
        reply = Path(scratch, "reply")
        outcome = pickle.loads(reply.read_bytes()) if reply.exists() else None
    if isinstance(outcome, PopfemError):
        raise outcome
    return outcome


def serve() -> None:
    """The child's part: answer the request in the working folder."""
    function, arguments = pickle.loads(Path("request").read_bytes())
    try:
        outcome = function(*arguments)
    except PopfemError as error:
        outcome = error
    Path("draft").write_bytes(pickle.dumps(outcome))
    Path("draft").replace("reply")
