"""Tiny constants that keep a denominator from zero, as in F M/(F + M + 1e-12).

Below such a constant the rates are those of no real population, so the equations' own linearisation at zero misleads.
"""

from popfem.cases.base import Case
from popfem.cases.formulas import Formula
from popfem.cases.syntax import Call

_TINY = 1e-6  # of the denominator at the population's own density


def guarded_key(case: Case, density: float) -> str | None:
    """The key of a formula that has one, given a density that the population reaches."""
    densities = {"u", *case.species, *case.total_names} - {*case.parameters}
    for key, formula in case.formulas():
        for part in formula.parts[1:] if isinstance(formula, Formula) else ():
            if not (isinstance(part.tree, Call) and part.tree.name == "/"):
                continue
            below = Formula("", part.tree.arguments[1])
            if below.names & densities and below.names <= {*densities, *case.parameters}:
                empty, full = (abs(below(case.parameters | dict.fromkeys(densities, u))) for u in (0.0, density))
                if 0 < empty < _TINY * full:
                    return key
    return None
