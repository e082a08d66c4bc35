"""Users' Python functions as formulas, read from the UFL that they return."""

from collections.abc import Mapping
from typing import Any

import basix.ufl
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.expand_indices import expand_indices

from popfem.cases.formulas import Formula, PythonRate
from popfem.cases.syntax import Call, Node
from popfem.forms.formulas import Expr, Floor, to_ufl
from popfem.runtime.errors import InputError

#: The name in formulas of each operator of UFL.
CALLS = {
    **{classes.Sum: "+", classes.Product: "*", classes.Division: "/", classes.Power: "^", classes.Abs: "abs"},
    **{classes.LT: "<", classes.LE: "<=", classes.GT: ">", classes.GE: ">=", classes.EQ: "==", classes.NE: "!="},
    **{classes.AndCondition: "and", classes.OrCondition: "or", classes.NotCondition: "not"},
    **{classes.Conditional: "where", classes.MinValue: "min", classes.MaxValue: "max"},
    **{classes.Sqrt: "sqrt", classes.Exp: "exp", classes.Ln: "log", classes.Erf: "erf", classes.Atan2: "atan2"},
    **{classes.Sin: "sin", classes.Cos: "cos", classes.Tan: "tan", Floor: "floor"},
    **{classes.Asin: "asin", classes.Acos: "acos", classes.Atan: "atan"},
    **{classes.Sinh: "sinh", classes.Cosh: "cosh", classes.Tanh: "tanh"},
    **{classes.BesselJ: "besselj", classes.BesselY: "bessely", classes.BesselI: "besseli", classes.BesselK: "besselk"},
}


def traced(key: str, rate: PythonRate) -> np.ndarray:
    """The formula of each entry of what a function returns, in an array of that shape."""
    names = sorted(rate.names)
    symbols = ufl.SpatialCoordinate(ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(len(names) + 1,))))
    expression = to_ufl(key, rate, dict(zip(names, symbols, strict=False)), ufl.as_ufl)

    def tree(node: Expr) -> Node:
        if isinstance(node, classes.ScalarValue | classes.Zero):
            return float(node)
        if isinstance(node, classes.Indexed) and isinstance(node.ufl_operands[0], classes.SpatialCoordinate):
            return names[int(node.ufl_operands[1][0])]
        if isinstance(node, classes.Conj | classes.Real | classes.Variable):
            return tree(node.ufl_operands[0])
        if type(node) not in CALLS:
            raise InputError(
                f"{key}: the function uses {type(node).__name__}. Build it from its arguments and numbers."
            )
        return Call(CALLS[type(node)], tuple(map(tree, node.ufl_operands)))

    formulas = np.empty(expression.ufl_shape, dtype=object)
    for index in np.ndindex(formulas.shape):
        entry = apply_derivatives(apply_algebra_lowering(expression[index] if index else expression))
        formulas[index] = Formula("a function", tree(expand_indices(entry)))
    return formulas


def scalar_formula(key: str, rate: PythonRate) -> Formula:
    """The formula of a function that must return a scalar."""
    if (formulas := traced(key, rate)).shape:
        raise InputError(f"{key}: the function must return the shape (), not {formulas.shape}.")
    formula: Formula = formulas.item()
    return formula


def function_values(key: str, rate: PythonRate, given: Mapping[str, Any]) -> np.ndarray:
    """A user's function in NumPy, not finite where it is undefined. A vector or a tensor adds its axes."""
    formulas = traced(key, rate)
    entries = np.stack([formula(given) for formula in formulas.ravel()], axis=-1)
    return entries.reshape(entries.shape[:-1] + formulas.shape)
