"""How a UFL expression depends on a function or a variable, read from its tree."""

import math

from ufl import classes
from ufl.corealg.traversal import unique_post_traversal, unique_pre_traversal

from popfem.forms.formulas import Expr

_PRODUCTS = (classes.Product, classes.Dot, classes.Inner, classes.Outer)
_LINEAR = (
    *(classes.Sum, classes.IndexSum, classes.Indexed, classes.ComponentTensor, classes.ListTensor),
    *(classes.Grad, classes.Div, classes.Variable, classes.Conj, classes.Transposed),
)


def parts_of(expression: Expr) -> set[Expr]:
    """Every node of an expression, and so every variable and function that it uses."""
    return set(unique_pre_traversal(expression))


def degree_in(expression: Expr, function: Expr) -> float:
    """The degree of an expression as a polynomial in a function and its gradient; infinite if it is no polynomial.

    A derivative would not tell this, as that of a step such as sign(u) vanishes.
    """
    degrees: dict[Expr, float] = {}
    for node in unique_post_traversal(expression):
        inner = [degrees[operand] for operand in node.ufl_operands]
        if not any(inner):
            degrees[node] = float(node is function)
        elif isinstance(node, _PRODUCTS):
            degrees[node] = sum(inner)
        elif (
            isinstance(node, _LINEAR)
            or (isinstance(node, classes.Division) and not inner[1])
            or (isinstance(node, classes.Conditional) and not inner[0])
        ):
            degrees[node] = max(inner)
        else:
            degrees[node] = math.inf
    return degrees[expression]
