"""The grammar of formulas: text in, a tree of plain values out. Nothing in the text is ever executed."""

import ast
import math
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass

from popfem.runtime.errors import suggest

MAX_LENGTH = 10_000
MAX_DEPTH = 120

_OF_ONE = "abs sign sqrt exp log log10 sin cos tan asin acos atan sinh cosh tanh erf erfc"
#: The number of arguments that each function takes; None for two or more.
FUNCTIONS: dict[str, int | None] = {
    **dict.fromkeys(_OF_ONE.split(), 1),
    **{"atan2": 2, "hypot": 2, "besselj": 2, "bessely": 2, "where": 3, "min": None, "max": None},
}
#: These are known only before a bracket, so that a parameter or a species may have the same name.
_WHOLE = {"floor": 1, "mod": 2}
_ALIASES = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2"}
LOGIC = ("and", "or", "not")
_COMPARE = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
COMPARISONS = tuple(_COMPARE.values())
_ARITHMETIC = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
_TYPESET = str.maketrans({"−": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "π": "pi", "²": "^2", "³": "^3"})
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>(?!in\s*\[)[^\W\d]\w*)"
    r"|(?P<symbol>\*\*|[<>=!]=|[-+*/^()<>,\[\]]|\bin(?=\s*\[))|(?P<stray>\S)"
)


@dataclass(frozen=True)
class Call:
    """An operator or function, applied to its arguments."""

    name: str
    arguments: tuple["Node", ...]


type Node = float | str | Call


def is_test(node: Node) -> bool:
    """Whether the node is true or false, rather than a number."""
    return isinstance(node, Call) and node.name in (*COMPARISONS, *LOGIC)


def parse(text: str, meaning: Callable[[str], Node] = str) -> Node:
    """The tree of a formula, with the ``meaning`` of each name. Raises ValueError if the text is not a formula."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"a formula may have at most {MAX_LENGTH} characters. Shorten it.")
    # Python parses the structure only: names and numbers are swapped for placeholders, so that
    # `lambda` can be a parameter and no string, attribute or index can be written.
    leaves: list[float | str] = []
    words = []
    for token in _TOKEN.finditer(text.translate(_TYPESET)):
        word = token.group()
        if token.lastgroup == "stray":
            hint = "Write == to compare." if word == "=" else "Use numbers, names, + - * / ^ and round brackets."
            raise ValueError(f"'{word}' has no meaning in the formula '{text}'. {hint}")
        if token.lastgroup == "symbol" or word in LOGIC:
            words.append("**" if word == "^" else word)
        else:
            words.append(f"n{len(leaves)}")
            leaves.append(float(word) if token.lastgroup == "number" else word)
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(" ".join(words), mode="eval").body
        return _convert(tree, leaves, meaning, 0)
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(
            f"the formula '{text}' cannot be read. Check its brackets, write * for every product, "
            "and use a point for decimals."
        ) from None


def _convert(node: ast.expr, leaves: list[float | str], meaning: Callable[[str], Node], depth: int) -> Node:
    if depth > MAX_DEPTH:
        raise ValueError(f"a formula may nest at most {MAX_DEPTH} operations. Simplify it.")

    def inner(child: ast.expr) -> Node:
        return _convert(child, leaves, meaning, depth + 1)

    match node:
        case ast.Name(id=placeholder):
            leaf = leaves[int(placeholder[1:])]
            if leaf == math.inf:
                raise ValueError("a number in the formula is too large. Keep it below 1e308.")
            return math.pi if leaf == "pi" else meaning(leaf) if isinstance(leaf, str) else leaf
        case ast.UnaryOp(op=ast.Not()):
            return Call("not", (as_test(inner(node.operand)),))
        case ast.UnaryOp(op=ast.UAdd()):
            return inner(node.operand)
        case ast.UnaryOp(op=ast.USub()):
            operand = as_number(inner(node.operand))
            return -operand if isinstance(operand, float) else Call("negative", (operand,))
        case ast.BinOp() if type(node.op) in _ARITHMETIC:
            return Call(_ARITHMETIC[type(node.op)], (as_number(inner(node.left)), as_number(inner(node.right))))
        case ast.BoolOp():
            return folded("and" if isinstance(node.op, ast.And) else "or", [as_test(inner(v)) for v in node.values])
        case ast.Compare(ops=[ast.In() | ast.NotIn() as sense], comparators=[ast.List(elts=[_, *_] as entries)]):
            left = as_number(inner(node.left))
            test = folded("or", [Call("==", (left, as_number(inner(entry)))) for entry in entries])
            return test if isinstance(sense, ast.In) else Call("not", (test,))
        case ast.Compare() if all(type(op) in _COMPARE for op in node.ops):
            sides = [as_number(inner(side)) for side in (node.left, *node.comparators)]
            return folded("and", [Call(_COMPARE[type(op)], (sides[i], sides[i + 1])) for i, op in enumerate(node.ops)])
        case ast.Call(func=ast.Name(id=placeholder), keywords=[]) if isinstance(
            name := leaves[int(placeholder[1:])], str
        ):
            return _function(_ALIASES.get(name, name), [inner(argument) for argument in node.args])
    raise SyntaxError


def _function(name: str, arguments: list[Node]) -> Node:
    if name not in (known := FUNCTIONS | _WHOLE):
        raise ValueError(f"there is no function '{name}'. {suggest(name, known)}")
    wanted = known[name]
    if len(arguments) != wanted and (wanted or len(arguments) < 2):
        raise ValueError(
            f"{name}() takes {wanted or 'two or more'} argument{'s' * (wanted != 1)}, not {len(arguments)}."
        )
    numbers = [as_number(argument) for argument in arguments]
    if name == "where":
        return Call(name, (as_test(arguments[0]), *numbers[1:]))
    if name == "mod":
        return Call("-", (numbers[0], Call("*", (numbers[1], Call("floor", (Call("/", tuple(numbers)),))))))
    if name.startswith("bessel") and not (isinstance(numbers[0], float) and numbers[0] in range(100)):
        raise ValueError(f"the order in {name}(order, x) must be a whole number from 0 to 99, written out.")
    return Call(name, tuple(numbers)) if wanted else folded(name, numbers)


def folded(name: str, operands: list[Node]) -> Node:
    """An associative operation over many operands, as a balanced tree of pairs."""
    if len(operands) == 1:
        return operands[0]
    half = len(operands) // 2
    return Call(name, (folded(name, operands[:half]), folded(name, operands[half:])))


def as_number(node: Node) -> Node:
    """A test counts as 1 where it holds, and 0 elsewhere."""
    return Call("where", (node, 1.0, 0.0)) if is_test(node) else node


def as_test(node: Node) -> Node:
    """A number counts as true unless it is 0."""
    return node if is_test(node) else Call("!=", (node, 0.0))
