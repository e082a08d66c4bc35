"""The PETSc options that the user has given, and what is said about them."""

import re
import sys
from typing import Any

from popfem.runtime.errors import InputError, MatrixTooLarge, PopfemError, SolverError

type Options = dict[str, str | None]

#: A prefix for solvers that are to take none of the user's options.
FALLBACK = "fallback_"
_REPORTING = re.compile(r"monitor|view|converged_(reason|rate)|^(log|options|malloc)_|^info$")

_OUT_OF_MEMORY = 55  # PETSC_ERR_MEM

_defaults: Options = {}
_set_aside: list[str] = []


def _database(prefix: str | None = None) -> Any:
    return sys.modules["petsc4py.PETSc"].Options(prefix)


def in_force() -> Options:
    """The user's options from every source, by name without the dash. A flag has the value None."""
    given = _database().getAll().items()
    return {name: value for name, value in sorted(given) if (name, value) not in _defaults.items()}


def tuning(pattern: str = "") -> list[str]:
    """The names of the user's options that do more than report, and whose start matches a regular expression."""
    return [name for name in map(str.lower, in_force()) if re.match(pattern, name) and not _REPORTING.search(name)]


def by_default(solver: Any, settings: dict[str, Any]) -> None:
    """Set options of a KSP or a SNES that petsc4py has no calls for, unless the user has."""
    options = _database(prefix := solver.getOptionsPrefix())
    for name, value in settings.items():
        if not options.hasName(name):
            options[name] = value
            # Reading it also keeps PETSc from listing it as unused at exit, if no further solve needs it.
            _defaults[f"{prefix or ''}{name}"] = options.getString(name)


def as_typed(names: list[str]) -> str:
    """Names of options as they appear in messages."""
    return ", ".join(f"-{name}" for name in names)


def explained(error: Exception) -> PopfemError | None:
    """What to tell the user of an error from PETSc: ours from a callback, a lack of memory, or their options.

    It is None for any other error, and if there are no options to blame.
    """
    petsc = sys.modules.get("petsc4py.PETSc")
    if isinstance(error, SystemError) and isinstance(error.__cause__, Exception):  # as some builds of slepc4py raise
        error = error.__cause__
    if isinstance(error, MatrixTooLarge):
        return SolverError(str(error))
    if petsc is None or not isinstance(error, petsc.Error):
        return None
    if isinstance(cause := error.__cause__, Exception):
        return cause if isinstance(cause, PopfemError) else explained(cause)
    if error.ierr == _OUT_OF_MEMORY:
        return SolverError("PETSc ran out of memory. Use fewer cells or a lower degree, or more machines.")
    if not (options := in_force()):
        return None
    reason = re.sub(r"^\[\d+\]", "", str(error).splitlines()[-1]).strip()
    return InputError(f"PETSc stopped: {reason}. Check the options {as_typed(list(options))}.")


def set_aside(names: list[str]) -> None:
    """Note that a solve failed under these options, and was repeated without them."""
    _set_aside.extend(names)


def take_set_aside() -> list[str]:
    """The options that this rank has set aside since the last call."""
    names, _set_aside[:] = list(_set_aside), []
    return names
