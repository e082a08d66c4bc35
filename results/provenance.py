"""The record of what made a result."""

import importlib.metadata
import platform
import sys
from pathlib import Path
from typing import Any

import tomli_w

from popfem.cases.base import Case


def versions() -> dict[str, str]:
    """The versions of popfem, Python and the numerical libraries that are loaded."""
    found = {"popfem": importlib.metadata.version("popfem"), "python": platform.python_version()}
    libraries = ("dolfinx", "petsc4py", "slepc4py", "gmsh", "numpy")
    return found | {name: sys.modules[name].__version__ for name in libraries if name in sys.modules}


def write_case(case: Case, path: Path) -> None:
    """The case as it was run. A Python function cannot be stored, so its name stands in for it."""

    def storable(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: storable(inner) for key, inner in value.items()}
        if isinstance(value, list):
            return [storable(inner) for inner in value]
        return f"[the Python function {getattr(value, '__name__', '')}]" if callable(value) else value

    path.write_text(tomli_w.dumps(storable(dict(case.given))), encoding="utf-8")
