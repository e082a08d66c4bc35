"""The failures that users are told about in one message."""

import difflib
import errno
from collections.abc import Iterable


class PopfemError(Exception):
    """A failure with a message for the user. Under MPI, every rank raises it together."""

    exit_status = 1


class InputError(PopfemError):
    """A case, file, option or installation that cannot be used; the message names it and the remedy."""

    exit_status = 2


class SolverError(PopfemError):
    """A solve that failed; the message says why."""

    exit_status = 3


class MatrixTooLarge(MemoryError):
    """The factors of a matrix do not fit in memory. Every rank raises it together.

    It is no SolverError until it reaches the user, so that no search takes it for a model without a solution.
    """


class RenderingError(PopfemError):
    """PyVista cannot draw on this machine."""


def about_file(error: OSError) -> str:
    """A message for a file that could not be read or written."""
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        subject = error.filename or "The results"
        return f"{subject} cannot be written: {error.strerror}. Free some space, or write somewhere else with --out."
    return (
        f"{error.filename or 'A file'} cannot be used: {error.strerror or error}. Check the path and its permissions."
    )


def for_the_user(error: Exception) -> PopfemError:
    """Any failure, as one with a message for the user."""
    if isinstance(error, PopfemError):
        return error
    if isinstance(error, MemoryError):
        return SolverError("Out of memory. Use fewer cells or a lower degree.")
    if isinstance(error, OSError):
        return InputError(about_file(error))
    return PopfemError(
        f"popfem failed unexpectedly ({type(error).__name__}: {error}). Set POPFEM_DEBUG=1 to see where."
    )


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to ``word``, or else lists the choices."""
    by_folded = {choice.casefold(): choice for choice in choices}
    if nearest := difflib.get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.7):
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    listed = list(by_folded.values())
    return f"Choose from: {', '.join(listed[:40])}{', …' if len(listed) > 40 else ''}."


def counted(count: int, noun: str) -> str:
    """A number with its noun, as in "1 cell" or "2,400 cells"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def at_point(point: Iterable[float]) -> str:
    """Coordinates as they appear in messages."""
    return "(" + ", ".join(f"{coordinate:.7g}" for coordinate in point) + ")"
