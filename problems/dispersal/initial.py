"""The density that a case starts from, in UFL."""

from typing import Any

from popfem.problems.dispersal.density import DensitySpace
from popfem.problems.dispersal.problem import Field
from popfem.problems.scope import Scope


def start_field(key: str, given: Any, basis: DensitySpace, scope: Scope) -> Field:
    """What was written at this key. Collective."""
    return Field(key, given, scope.ufl(key, given))
