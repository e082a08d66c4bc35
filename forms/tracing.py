"""Users' Python functions as formulas, read from the UFL that they return."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import basix.ufl
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.expand_indices import expand_indices

from popfem.cases.fields import Mistake
from popfem.cases.formulas import MEANING, SLOPES, Formula, PythonRate
from popfem.cases.syntax import MAX_DEPTH, Call, Node
from popfem.forms.formulas import Expr, Floor, to_ufl
from popfem.runtime.errors import InputError

#: The text of a formula that was read from a function.
TRACED = "a function"
_TOO_DEEP = f"the function may nest at most {MAX_DEPTH} operations. Simplify it, or divide it among several."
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
    return _formulas(key, expression, lambda whole, index: names[index[0]] if whole == symbols else None)


def with_slopes(key: str, rate: PythonRate, axes: str, uniform: Collection[str]) -> np.ndarray:
    """The same for a function that may take gradients along these ``axes``. Raises a Mistake at the key.

    The names in ``uniform`` have no gradient. Definitions are written out first, so the chain rule reaches them.
    """
    try:
        meanings = {name: Formula(name, MEANING.get()(name)) for name in rate.names}
    except (TypeError, ValueError):
        raise Mistake(key, f"needs a function such as lambda u: -u, not {rate.function!r}.") from None
    used = sorted({name for one in meanings.values() for name in one.names} - {*axes})
    cell = "triangle" if len(axes) == 2 else "interval"
    mesh = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(len(axes) or 1,)))
    # Entries of one vector have a fixed order in UFL, so every rank and every run reads the same formula.
    fields = ufl.Coefficient(ufl.FunctionSpace(mesh, basix.ufl.element("Lagrange", cell, 2, shape=(len(used) + 1,))))
    numbers, place = ufl.Constant(mesh, (len(used) + 1,)), ufl.SpatialCoordinate(mesh)
    symbols = {name: (numbers if name in uniform else fields)[index] for index, name in enumerate(used)}
    symbols |= zip(axes, place, strict=False)

    def leaf(whole: Expr, index: tuple[int, ...]) -> Node | None:
        if whole == ufl.grad(fields):
            return Call(SLOPES[index[1]], (used[index[0]],))
        if isinstance(whole, classes.Grad) and len(index) > 2:
            raise Mistake(key, "takes a second derivative, which the elements lack. Give −div(q) as popfem.Flux(q).")
        return axes[index[0]] if whole == place else used[index[0]] if whole in (fields, numbers) else None

    try:
        values = {name: to_ufl(key, one, symbols, ufl.as_ufl) for name, one in meanings.items()}
        formulas = _formulas(key, to_ufl(key, rate, values, ufl.as_ufl), leaf)
        for formula in formulas.ravel():
            _require_compilable(key, formula.tree)
    except InputError as error:
        raise Mistake(key, str(error).removeprefix(f"{key}: ")) from error
    except RecursionError:
        raise Mistake(key, _TOO_DEEP) from None
    return formulas


def _require_compilable(key: str, node: Node, depth: int = 0) -> None:
    if depth > MAX_DEPTH:
        raise Mistake(key, _TOO_DEEP)
    if isinstance(node, Call):
        if node.name.startswith("bessel") and (node.name[-1] in "ik" or node.arguments[0] not in range(100)):
            raise Mistake(key, "has a Bessel function that cannot be compiled. Use J or Y, of an order from 0 to 99.")
        for argument in node.arguments:
            _require_compilable(key, argument, depth + 1)


def _formulas(key: str, expression: Expr, leaf: Callable[[Expr, tuple[int, ...]], Node | None]) -> np.ndarray:
    """``leaf`` gives the tree of an entry of a tensor, if that is one of the symbols."""

    def tree(node: Expr) -> Node:
        if isinstance(node, classes.RealValue | classes.Zero):
            return float(node)
        if isinstance(node, classes.Indexed):
            node, index = node.ufl_operands
            if found := leaf(node, tuple(map(int, index))):
                return found
        if isinstance(node, classes.Conj | classes.Real | classes.Variable):
            return tree(node.ufl_operands[0])
        if type(node) not in CALLS:
            raise InputError(
                f"{key}: the function uses {type(node).__name__}. Build it from its arguments and numbers."
            )
        return Call(CALLS[type(node)], tuple(map(tree, node.ufl_operands)))

    if not isinstance(expression, classes.Expr) or expression.ufl_free_indices:
        raise InputError(f"{key}: the function must return an integrand, with no dx and no free index.")
    formulas = np.empty(expression.ufl_shape, dtype=object)
    for index in np.ndindex(formulas.shape):
        entry = apply_derivatives(apply_algebra_lowering(expression[index] if index else expression))
        formulas[index] = Formula(TRACED, tree(expand_indices(entry)))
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
