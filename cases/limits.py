"""Refusing at once a case that cannot fit in memory."""

import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from popfem.runtime.errors import InputError
from popfem.runtime.stack import launched_ranks

#: Bytes for each unknown and each of its neighbours, measured on large runs and rounded down.
_BYTES_PER_COUPLING = 120


def machine_memory() -> float:
    """Bytes that a run may use: ``POPFEM_MEMORY_GB``, or else the least that the machine, job and shell allow."""
    with suppress(KeyError, ValueError):
        return float(os.environ["POPFEM_MEMORY_GB"]) * 2**30
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *cgroup_limits()]
    if (addresses := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:  # `ulimit -v`
        limits.append(addresses * launched_ranks())
    return min(limits)


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """The bytes allowed by this process's control group on Linux, of version 1 or 2, and by each group above it."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in memberships):
        if not controllers or "memory" in controllers.split(","):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            own = Path(group.lstrip("/"))
            for level in (own, *own.parents):  # a container sees its own group at the top
                with suppress(OSError, ValueError):
                    yield int((root / "sys/fs/cgroup" / controllers / level / name).read_text())


def require_memory(key: str, unknowns: float, neighbours: int, copies: int, remedy: str) -> None:
    """Raise an InputError unless a matrix on these unknowns, and this many copies of them, would fit."""
    needed = unknowns * (_BYTES_PER_COUPLING * neighbours + 8 * copies)
    if needed > (available := machine_memory()):
        raise InputError(
            f"{key}: about {unknowns:,.0f} unknowns need at least {needed / 2**30:,.1f} GB, and there are "
            f"{available / 2**30:,.1f} GB. {remedy} On several machines, set POPFEM_MEMORY_GB to their total."
        )
