"""Formulas as UFL."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import ufl
from ffcx.codegeneration import lnodes

from popfem.cases.formulas import ARITHMETIC, SLOPES, Algebra, PythonRate, Rate, evaluate
from popfem.cases.syntax import as_number
from popfem.runtime.errors import InputError

type Expr = Any


class Floor(ufl.classes.MathFunction):
    """C's floor, which UFL lacks. UFL and FFCx treat it as they do their own functions, by its name."""

    __slots__, _ufl_handler_name_, _ufl_num_ops_ = (), "floor", 1

    def __init__(self, argument: Expr) -> None:
        super().__init__("floor", argument)

    def derivative(self) -> Expr:
        """Zero, between its jumps."""
        return ufl.zero()


Floor._ufl_class_ = Floor
lnodes._ufl_call_lookup[Floor] = lnodes._math_function

_SAME_IN_UFL = "sign sqrt exp sin cos tan asin acos atan sinh cosh tanh atan2 erf"
_UFL: Algebra = {
    **ARITHMETIC,
    **{name: getattr(ufl, name) for name in _SAME_IN_UFL.split()},
    **{"<": ufl.lt, "<=": ufl.le, ">": ufl.gt, ">=": ufl.ge, "==": ufl.eq, "!=": ufl.ne},
    **{"and": ufl.And, "or": ufl.Or, "not": ufl.Not, "where": ufl.conditional},
    **{"min": ufl.min_value, "max": ufl.max_value, "besselj": ufl.bessel_J, "bessely": ufl.bessel_Y},
    **{"besseli": ufl.bessel_I, "besselk": ufl.bessel_K},  # from Python functions that were read as formulas
    "abs": lambda x: x if isinstance(x, ufl.classes.Abs) else abs(x),  # UFL would make it its own operand
    "floor": lambda x: Floor(ufl.as_ufl(x)),
    **dict(zip(SLOPES, (lambda u: u.dx(0), lambda u: u.dx(1)), strict=True)),
    "log": ufl.ln,
    "log10": lambda x: ufl.ln(x) / math.log(10),
    "erfc": lambda x: 1 - ufl.erf(x),
    "hypot": lambda x, y: ufl.sqrt(x**2 + y**2),
}


def to_ufl(key: str, rate: Rate, values: Mapping[str, Expr], number: Callable[[float], Expr]) -> Expr:
    """The rate at this key in UFL. ``number`` wraps each literal, so that its value stays out of the compiled code."""
    if not isinstance(rate, PythonRate):
        return evaluate(as_number(rate.tree), values, {**_UFL, "number": number})

    def wrapped(given: Any) -> Expr:
        if isinstance(given, list | tuple):
            return ufl.as_tensor([wrapped(entry) for entry in given])
        return number(float(given)) if isinstance(given, numbers.Real) else ufl.as_ufl(given)

    try:
        return wrapped(rate.function(**{name: values[name] for name in rate.names}))
    except Exception as error:
        raise InputError(
            f"{key}: the function failed ({error}). It is passed UFL and must return UFL: "
            "use ufl.exp and ufl.conditional, not math, NumPy or if."
        ) from error
