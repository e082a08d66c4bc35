"""Formulas, and their values in NumPy or in any other algebra."""

import inspect
import math
import numbers
import operator
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from popfem.cases.syntax import COMPARISONS, Call, Node, as_number, parse
from popfem.runtime.tangents import with_tangents

#: What each operator and function means. The entry "number" turns a literal into a value.
type Algebra = Mapping[str, Callable[..., Any]]

#: What the names in a text stand for, while a case with definitions is read. Any other name stands for itself.
MEANING: ContextVar[Callable[[str], Node]] = ContextVar("meaning", default=str)

#: The derivatives by x and by y. Only formulas that were read from users' functions have them.
SLOPES = ("d/dx", "d/dy")

ARITHMETIC: Algebra = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negative": operator.neg,
    "abs": abs,
}


def _special(name: str) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        import scipy.special  # slow to import, and seldom needed

        return getattr(scipy.special, name)(*arguments)

    return function


_SAME_IN_NUMPY = "floor sign sqrt exp log log10 sin cos tan asin acos atan sinh cosh tanh atan2 hypot where"
NUMPY: Algebra = {
    **ARITHMETIC,
    **{name: getattr(np, name) for name in _SAME_IN_NUMPY.split()},
    **{"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal},
    **{"==": np.equal, "!=": np.not_equal, "and": np.logical_and, "or": np.logical_or, "not": np.logical_not},
    **{
        "erf": _special("erf"),
        "erfc": _special("erfc"),
        "besselj": _special("jv"),
        "bessely": _special("yv"),
        "besseli": _special("iv"),  # these two come from Python functions only
        "besselk": _special("kv"),
    },
    **{"min": np.minimum, "max": np.maximum, "number": np.float64},
    # Values at points have no gradient. These stand-ins serve to sample a formula's sign or period, and for no figure.
    **dict(zip(SLOPES, (lambda u: 0.7 * u, lambda u: 0.4 * u), strict=True)),
}
_WITH_TANGENTS: Algebra = with_tangents(NUMPY)


def evaluate(node: Node, values: Mapping[str, Any], algebra: Algebra) -> Any:
    """The value of a tree, given the values of its names."""
    if isinstance(node, str):
        return values[node]
    if isinstance(node, float):
        return algebra["number"](node)
    # Orders and small whole powers decide what kind of function this is, so they stay literal.
    match node:
        case Call("besselj" | "bessely", (float(order), argument)):
            return algebra[node.name](int(order), evaluate(argument, values, algebra))
        case Call("^", (base, float(power))) if power in (2, 3, 4):
            return algebra["^"](evaluate(base, values, algebra), int(power))
    return algebra[node.name](*(evaluate(argument, values, algebra) for argument in node.arguments))


def compute(node: Node, values: Mapping[str, Any], algebra: Algebra = NUMPY) -> np.ndarray:
    """The value of a tree in NumPy, shaped like its inputs; NaN or infinite where it is undefined.

    Complex inputs carry derivatives, as ``runtime.tangents`` explains.
    """
    arrays = {name: np.asarray(value) for name, value in values.items()}
    arrays = {name: array if array.dtype.kind in "fc" else array.astype(float) for name, array in arrays.items()}
    if any(array.dtype.kind == "c" for array in arrays.values()):
        algebra = _WITH_TANGENTS
    with np.errstate(all="ignore"):
        outcome = evaluate(node, arrays, algebra)
    return np.broadcast_to(outcome, np.broadcast_shapes(*(array.shape for array in arrays.values())))


def _walk(node: Node) -> Iterator[Node]:
    yield node
    if isinstance(node, Call):
        for argument in node.arguments:
            yield from _walk(argument)


def substituted(node: Node, replace: Callable[[Node], Node | None]) -> Node:
    """A tree in which each largest part for which a function returns something is replaced by that."""
    if (other := replace(node)) is not None:
        return other
    return (
        Call(node.name, tuple(substituted(one, replace) for one in node.arguments)) if isinstance(node, Call) else node
    )


def renamed(node: Node, meanings: Mapping[str, Node]) -> Node:
    """A tree with others in place of some names."""
    return substituted(node, lambda one: meanings.get(one) if isinstance(one, str) else None)


def _terms(node: Node) -> list[Node]:
    """The terms of a sum; anything else is one term."""
    if isinstance(node, Call) and node.name == "+":
        return [term for argument in node.arguments for term in _terms(argument)]
    return [as_number(node)]


@dataclass(frozen=True)
class Formula:
    """A number or a parsed formula."""

    text: str
    tree: Node

    @classmethod
    def of(cls, given: object) -> "Formula":
        """Read a number or a formula; raises ValueError with the reason."""
        if isinstance(given, str) and given.startswith("[the Python function"):  # as a saved case has it
            raise ValueError("was a Python function, which a file cannot hold. Give it again from Python, with set=.")
        if isinstance(given, str):
            return cls(given, parse(given, MEANING.get()))
        if isinstance(given, bool) or not isinstance(given, numbers.Real):
            raise ValueError(f"must be a number, or a formula in quotes, not {given!r}.")
        if not abs(given) < 1e308:  # type: ignore[operator]
            raise ValueError(f"must be a finite number, not {given}.")
        return cls(f"{float(given):g}", float(given))

    @cached_property
    def names(self) -> frozenset[str]:
        """The variables and parameters that it uses."""
        return frozenset(node for node in _walk(self.tree) if isinstance(node, str))

    @property
    def parts(self) -> list["Formula"]:
        """Itself, and every call of a function or an operator inside it."""
        return [self, *(Formula("", node) for node in _walk(self.tree) if isinstance(node, Call))]

    @property
    def switches(self) -> list[Node]:
        """What changes sign where it may jump: left minus right side of a comparison, and sin(πz) for floor(z)."""
        steps = (Call("sin", (Call("*", (math.pi, one)),)) for one in self.turning_on("floor"))
        return list(dict.fromkeys([*self.turning_on(*COMPARISONS), *steps]))

    @property
    def breaks(self) -> list[Node]:
        """The switches, and the argument of each sign(): all that can make it jump."""
        return [*self.switches, *self.turning_on("sign")]

    def turning_on(self, *functions: str) -> list[Node]:
        """For each use of these functions, such as abs and max: what changes sign where it changes its branch."""
        calls = (node for node in _walk(self.tree) if isinstance(node, Call) and node.name in functions)
        return [Call("-", call.arguments) if len(call.arguments) == 2 else call.arguments[0] for call in calls]

    def parts_in(self, variables: Collection[str], constants: Collection[str]) -> list["Formula"]:
        """Its largest parts that use some of these variables, and else only these constants."""
        if self.names.isdisjoint(variables):
            return []
        if self.names <= {*variables, *constants}:
            return [self]
        assert isinstance(self.tree, Call)
        return [part for node in self.tree.arguments for part in Formula("", node).parts_in(variables, constants)]

    def split(self, variables: Collection[str]) -> tuple["Formula | None", "Formula | None"]:
        """Two formulas whose sum it is: the terms that use none of these variables, and the rest. None stands for 0."""
        parts: list[Node | None] = [None, None]
        for term in _terms(self.tree):
            which = not Formula("", term).names.isdisjoint(variables)
            parts[which] = term if (earlier := parts[which]) is None else Call("+", (earlier, term))
        free, rest = (None if part is None else Formula(self.text, part) for part in parts)
        return free, rest

    def __call__(self, values: Mapping[str, Any]) -> np.ndarray:
        """Its value in NumPy."""
        return compute(as_number(self.tree), values)


@dataclass(frozen=True)
class PythonRate:
    """A function that returns UFL. It is passed the variables and parameters that its arguments name."""

    function: Callable[..., Any]

    @property
    def names(self) -> frozenset[str]:
        """The arguments that have no default."""
        arguments = inspect.signature(self.function).parameters.values()
        return frozenset(argument.name for argument in arguments if argument.default is argument.empty)


type Rate = Formula | PythonRate


def coordinates(points: np.ndarray, axes: Sequence[str] = "xy") -> dict[str, np.ndarray]:
    """The values of x (and y) at points whose last axis holds their coordinates."""
    return {name: points[..., axis] for axis, name in enumerate(axes[: points.shape[-1]])}


def has_moving_jump(rate: object) -> bool:
    """Whether a rate jumps at a place that changes with time, which neither a node nor a step can follow."""
    each = (Formula("", one).names for one in rate.breaks) if isinstance(rate, Formula) else ()
    return any("t" in names and not names.isdisjoint("xy") for names in each)


def degree_in(node: Node, names: Collection[str]) -> float:
    """A tree's degree as a polynomial in some names; infinite if it is none."""
    if not isinstance(node, Call):
        return float(node in names)
    inner = [degree_in(one, names) for one in node.arguments]
    if node.name == "*" or not any(inner):
        return sum(inner)
    is_linear = node.name in ("+", "-", "negative") or (node.name, inner[0]) == ("where", 0)
    return max(inner) if is_linear or (node.name, inner[-1]) == ("/", 0) else math.inf
