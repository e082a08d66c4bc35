"""Last words for a process that ends without any: by a library's call of exit, a crash, or a kill for memory."""

import os
import subprocess
from contextlib import suppress

from popfem.runtime.stack import launched_rank

_WAIT = 'read -r _ || printf "%s\\n" "$1" >&2'  # a dead process cannot speak, so a shell waits on a pipe from it
_MESSAGE = (
    "popfem ended before it had finished. Unless you stopped it, or a message above says why, the machine ran out of "
    "memory or a library such as Gmsh, PETSc or MPI ended the process. Earlier results are unharmed. Try fewer cells. "
    "If a small case ends in the same way, install popfem's libraries afresh."
)
_pipe: list[int] = []


def start_watchdog() -> None:
    """From now on a message is printed if the run ends before ``dismiss_watchdog``. Call this before MPI starts."""
    if launched_rank() > 0:  # whichever rank dies, the launcher ends the first too
        return
    reading, writing = os.pipe()  # the reading end stays open here, as PETSc makes the signal of a broken pipe fatal
    _pipe.append(writing)
    with suppress(OSError):
        command = ["/bin/sh", "-c", _WAIT, "popfem-watchdog", _MESSAGE]
        # The launcher kills each rank's whole group of processes, so the shell has a group of its own.
        shell = subprocess.Popen(command, stdin=reading, stdout=subprocess.DEVNULL, start_new_session=True)
        shell.returncode = 0  # nobody waits for it


def dismiss_watchdog() -> None:
    """The process is about to end, and has said why."""
    while _pipe:
        os.write(_pipe.pop(), b"\n")
