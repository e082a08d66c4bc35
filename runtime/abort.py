"""Ending every rank from one of them, without losing its last words."""

import fcntl
import os
import stat
import sys
import termios
import time
from contextlib import suppress

_STDERR = 2
_PATIENCE_SECONDS = 5.0
_FORWARDING_SECONDS = 0.2


def abort_all_ranks(status: int) -> None:
    """End the whole run with ``status`` if there are other ranks, which may be waiting for this one."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or mpi.COMM_WORLD.size == 1:
        return
    # On an abort mpirun drops what it has not yet read, so let it take the message first.
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while _is_unread(_STDERR) and time.monotonic() < deadline:
        time.sleep(0.01)
    time.sleep(_FORWARDING_SECONDS)  # other launchers use no pipe, or forward by another route than the abort's
    mpi.COMM_WORLD.Abort(status)


def _is_unread(descriptor: int) -> bool:
    """Whether this is a pipe that still holds some of what was written to it."""
    with suppress(OSError):
        return stat.S_ISFIFO(os.fstat(descriptor).st_mode) and any(fcntl.ioctl(descriptor, termios.FIONREAD, bytes(4)))
    return False
