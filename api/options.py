"""Solving under the user's PETSc options: the summary records them, and a failure names them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from popfem.runtime.errors import InputError, SolverError
from popfem.runtime.parallel import world
from popfem.runtime.petsc_options import Options, as_typed, explained, in_force, take_set_aside, tuning
from popfem.runtime.stack import without_option_files

_UNUSABLE = {
    ".*ksp_diagonal_scale": "it overwrites matrices that popfem uses again",
    "snes_mf(_operator)?$": "popfem's solvers need the assembled Jacobian",
}


@dataclass
class OptionRecord:
    """The options of a solve, and those among them that it had to do without."""

    options: Options
    set_aside: list[str] = field(default_factory=list)

    def add_to(self, summary: dict[str, Any]) -> None:
        """Put the options into a summary, with a warning if any were set aside."""
        summary["petsc_options"] = self.options
        if self.set_aside:
            summary.setdefault("warnings", []).append(
                f"A solve did not converge with the PETSc options {as_typed(self.set_aside)}, so it was repeated "
                "without them. The answer is as good, but took longer."
            )


@contextmanager
def solving() -> Iterator[OptionRecord]:
    """A block of solves, once DOLFINx is loaded. The record is complete when the block has ended. Collective."""
    with without_option_files():
        for pattern, reason in _UNUSABLE.items():
            if names := tuning(pattern):
                raise InputError(f"The PETSc option -{names[0]} cannot be used, as {reason}. Leave it out.")
        take_set_aside()
        record = OptionRecord(in_force())
        try:
            yield record
        except Exception as error:
            failure = explained(error) or error
            if isinstance(failure, SolverError) and (names := tuning()):
                failure = SolverError(f"{failure} Try without the PETSc options in force: {as_typed(names)}.")
            if failure is error:
                raise
            raise failure from None
    record.set_aside = sorted({name for names in world().allgather(take_set_aside()) for name in names})
