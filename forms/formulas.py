"""Formulas as UFL."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import ufl

from popfem.cases.formulas import ARITHMETIC, Algebra, PythonRate, Rate, evaluate
from popfem.cases.syntax import as_number

type Expr = Any

FUNCTION_FAILED = (
    "the function failed ({}). It is passed UFL and must return UFL: "
    "use ufl.exp and ufl.conditional, not math, NumPy or if."
)

_SAME_IN_UFL = "sign sqrt exp sin cos tan asin acos atan sinh cosh tanh atan2 erf"
_UFL: Algebra = {
    **ARITHMETIC,
    **{name: getattr(ufl, name) for name in _SAME_IN_UFL.split()},
    **{"<": ufl.lt, "<=": ufl.le, ">": ufl.gt, ">=": ufl.ge, "==": ufl.eq, "!=": ufl.ne},
    **{"and": ufl.And, "or": ufl.Or, "not": ufl.Not, "where": ufl.conditional},
    **{"min": ufl.min_value, "max": ufl.max_value, "besselj": ufl.bessel_J, "bessely": ufl.bessel_Y},
    "log": ufl.ln,
    "log10": lambda x: ufl.ln(x) / math.log(10),
    "erfc": lambda x: 1 - ufl.erf(x),
    "hypot": lambda x, y: ufl.sqrt(x**2 + y**2),
}


def to_ufl(rate: Rate, values: Mapping[str, Expr], number: Callable[[float], Expr]) -> Expr:
    """A rate in UFL. ``number`` wraps each literal, so that its value stays out of the compiled code."""
    if not isinstance(rate, PythonRate):
        return evaluate(as_number(rate.tree), values, {**_UFL, "number": number})

    def wrapped(given: Any) -> Expr:
        if isinstance(given, list | tuple):
            return ufl.as_tensor([wrapped(entry) for entry in given])
        return number(float(given)) if isinstance(given, numbers.Real) else ufl.as_ufl(given)

    return wrapped(rate.function(**{name: values[name] for name in rate.names}))
