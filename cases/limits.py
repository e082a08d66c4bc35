"""Refusing at once a case that cannot fit in memory."""

import os
from contextlib import suppress
from pathlib import Path

from popfem.runtime.errors import InputError

#: Bytes for each unknown and each of its neighbours, measured on large runs and rounded down.
_BYTES_PER_COUPLING = 120


def machine_memory() -> float:
    """Bytes that a run may use: ``POPFEM_MEMORY_GB``, or else what this machine or its container has."""
    with suppress(KeyError, ValueError):
        return float(os.environ["POPFEM_MEMORY_GB"]) * 2**30
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(OSError, ValueError):
        return min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return memory


def require_memory(key: str, unknowns: float, neighbours: int, copies: int, remedy: str) -> None:
    """Raise an InputError unless a matrix on these unknowns, and this many copies of them, would fit."""
    needed = unknowns * (_BYTES_PER_COUPLING * neighbours + 8 * copies)
    if needed > (available := machine_memory()):
        raise InputError(
            f"{key}: about {unknowns:,.0f} unknowns need at least {needed / 2**30:,.1f} GB, and there are "
            f"{available / 2**30:,.1f} GB. {remedy} On several machines, set POPFEM_MEMORY_GB to their total."
        )
