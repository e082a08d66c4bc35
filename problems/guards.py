"""Quotients of densities, such as F M/(F + M), and the tiny constants that people add to their denominators."""

from collections.abc import Collection, Mapping

from popfem.cases.base import Case
from popfem.cases.formulas import Formula, substituted
from popfem.cases.syntax import Call, Node

_TINY = 1e-6  # of the denominator at the population's own density
_FLOOR = 1e-250  # far below the square of a sparse density


def densities_of(case: Case) -> frozenset[str]:
    """The names that stand for densities in its formulas."""
    return frozenset(case.crowd_names - {*case.parameters})


def _share_when_empty(node: Node, densities: Collection[str], parameters: Mapping[str, float], u: float) -> float:
    """Of a quotient: its denominator with nobody there, over that at the density u. It is 1 for any other node."""
    if not (isinstance(node, Call) and node.name == "/"):
        return 1.0
    below = Formula("", node.arguments[1])
    if below.names.isdisjoint(densities):
        return 1.0
    others = dict.fromkeys(below.names, 1.0) | {**parameters}
    empty, full = (abs(float(below(others | dict.fromkeys(densities, one)))) for one in (0.0, u))
    return empty / full if full else 1.0


def without_poles(formula: Formula, densities: Collection[str], parameters: Mapping[str, float]) -> Formula:
    """The formula with 0 for 0/0 where nobody lives, and no pole where ripples make a density negative.

    A denominator that vanishes with the densities takes their absolute values, and a floor.
    """

    def mended(node: Node) -> Node | None:
        if not _share_when_empty(node, densities, parameters, 1.0) < _TINY:
            return None
        assert isinstance(node, Call)
        above, below = (substituted(one, mended) for one in node.arguments)
        if Formula("", above).names.isdisjoint(densities):  # a true pole
            return None
        below = substituted(below, lambda one: Call("abs", (one,)) if one in densities else None)
        return Call("/", (above, Call("+", (below, _FLOOR))))

    return Formula(formula.text, substituted(formula.tree, mended))


def guarded_key(case: Case, density: float) -> str | None:
    """The key of a formula with a tiny constant in a denominator, given a density that the population reaches.

    Below that constant the rates are those of no real population, so their linearisation at zero misleads.
    """
    for key, formula in case.formulas():
        for part in formula.parts if isinstance(formula, Formula) else ():
            if 0 < _share_when_empty(part.tree, densities_of(case), case.parameters, density) < _TINY:
                return key
    return None
