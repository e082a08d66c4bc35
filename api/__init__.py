"""Finite elements for populations in age and space, on FEniCSx.

The public names are imported when they are first used, so that ``import popfem`` is instant.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from popfem.cases.base import Case
    from popfem.cases.loading import load
    from popfem.results.result import Result
    from popfem.runtime.errors import InputError, PopfemError, SolverError
    from popfem.tasks import (
        branch,
        check,
        compare,
        connect,
        converge,
        fit,
        mesh,
        new,
        open_result,
        optimise,
        rank,
        run,
        scan,
        scenarios,
        schema,
        sensitivity,
        sweep,
        threshold,
    )
    from popfem.terms import Figure, Flux, Gain

__all__ = [
    "Case",
    "Figure",
    "Flux",
    "Gain",
    "InputError",
    "PopfemError",
    "Result",
    "SolverError",
    "branch",
    "check",
    "compare",
    "connect",
    "converge",
    "fit",
    "load",
    "mesh",
    "new",
    "open_result",
    "optimise",
    "rank",
    "run",
    "scan",
    "scenarios",
    "schema",
    "sensitivity",
    "sweep",
    "threshold",
]

_HOMES = {
    "Case": "cases.base",
    "load": "cases.loading",
    "Result": "results.result",
    **dict.fromkeys(("InputError", "PopfemError", "SolverError"), "runtime.errors"),
    **dict.fromkeys(("Figure", "Flux", "Gain"), "terms"),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("popfem")
    if name == "elements":
        return importlib.import_module("popfem.elements")
    if name not in __all__:
        raise AttributeError(f"module 'popfem' has no attribute {name!r}")
    if name == "Result":
        importlib.import_module("popfem.runtime.stack").load_dolfinx()
    return getattr(importlib.import_module(f"popfem.{_HOMES.get(name, 'tasks')}"), name)


def __dir__() -> list[str]:
    return __all__
