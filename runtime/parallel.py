"""Collective helpers. An expected failure on one rank is raised on all, so that none is left waiting."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from popfem.runtime.errors import InputError, PopfemError, about_file
from popfem.runtime.petsc_options import explained
from popfem.runtime.stack import load_mpi

_is_alone = ContextVar("is_alone", default=False)


def world() -> Any:
    """The communicator of the ranks that work together: all of them, except inside ``alone``."""
    return load_mpi().COMM_SELF if _is_alone.get() else load_mpi().COMM_WORLD


@contextmanager
def alone() -> Iterator[None]:
    """Inside the block each rank is a whole run of its own. No mesh or matrix may pass in or out."""
    token = _is_alone.set(True)
    try:
        yield
    finally:
        _is_alone.reset(token)


def is_root() -> bool:
    """Whether this is the rank that reads, writes and prints."""
    return bool(world().rank == 0)


def together[T](work: Callable[[], T]) -> T:
    """Do ``work``, which must not communicate, on every rank; if it fails on any, fail on all."""
    failure: PopfemError | None = None
    try:
        outcome = work()
    except PopfemError as error:
        failure = error
    except OSError as error:
        failure = InputError(about_file(error))
    except Exception as error:
        if (failure := explained(error)) is None:
            raise
    for failed in world().allgather(failure):
        if failed is not None:
            raise failed
    return outcome


def on_root[T](work: Callable[[], T]) -> T | None:
    """Do ``work`` on the first rank alone. The others get None, or share its failure."""
    return together(work if is_root() else lambda: None)


def from_root[T](work: Callable[[], T]) -> T:
    """Do ``work`` on the first rank alone, and give every rank the outcome."""
    outcome: T = world().bcast(on_root(work))
    return outcome


def from_each(values: ArrayLike) -> np.ndarray:
    """Every rank's numbers, of one shape, along a new first axis. They travel as a buffer, and not pickled."""
    comm, mine = world(), np.asarray(values, dtype=float, order="C")[None]
    if comm.size == 1:
        return mine
    comm.Allgather(mine, gathered := np.empty((comm.size, *mine.shape[1:])))
    return gathered


def total(values: ArrayLike) -> np.ndarray:
    """The elementwise sum over ranks, the same to the last bit on each."""
    return from_each(values).sum(axis=0)


def largest(values: ArrayLike) -> float:
    """The largest entry on any rank; NaN if any is NaN."""
    return float(from_each(np.asarray(values, dtype=float).max(initial=-np.inf)).max())


def smallest(values: ArrayLike) -> float:
    """The smallest entry on any rank; NaN if any is NaN."""
    return -largest(-np.asarray(values, dtype=float))


def anywhere(flags: ArrayLike) -> bool:
    """Whether any entry on any rank is true."""
    mine = np.asarray(flags).any()
    return bool(mine if world().size == 1 else from_each(mine).any())


def first_flagged(flags: np.ndarray, points: np.ndarray) -> tuple[float, ...] | None:
    """The lowest of the flagged points on any rank, for a message; None if none is flagged."""
    flagged = points[flags]
    mine = tuple(flagged[np.lexsort(flagged.T[::-1])[0]].tolist()) if len(flagged) else None
    return min((point for point in world().allgather(mine) if point is not None), default=None)


def at_own_points(at: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
    """A function of points that every rank must pass alike, at points that each rank has to itself. Collective."""
    comm = world()
    for rank in range(comm.size):
        values = at(comm.bcast(points, root=rank))
        if rank == comm.rank:
            mine = values
    return mine
