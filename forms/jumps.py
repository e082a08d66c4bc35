"""Jumps. Individuals leave at the rate m, and land by a kernel k, in proportion to a weight W that may be 1:

    u_t gains −m u + W w,    where w is the nonlocal field of m u.

An event's spread is the same in an instant, with m as the share that takes part.
"""

from typing import Any

import ufl

from popfem.forms.equation import Densities, Gain, Nonlocal, Term
from popfem.forms.formulas import Expr


class Landing(Gain):
    """Those who arrive by a jump. Cohorts take these at their sites, and so leave them out of their forms."""


def jump(name: str, rate: Term, landed: Expr, spreader: Any) -> tuple[list[Term], Nonlocal]:
    """The terms and the field, given m as a term, the function that stands for w, and the operator that makes it."""
    of = rate.component

    def taken(u: Densities) -> Expr:
        return spreader.is_able * rate.value(u) * u[of]

    def if_uniform(u: Densities) -> Expr:
        return taken(u) / ufl.max_value(spreader.weight, 1e-100)

    terms: list[Term] = [Gain(name, of, lambda u: -taken(u)), Landing(name, of, lambda _: spreader.weight * landed)]
    return terms, Nonlocal(landed, taken, spreader, if_uniform)
