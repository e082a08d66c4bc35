"""A formula as a sum of products, each of one factor that changes from pixel to pixel and one that is smooth.

Only the first kind need be integrated over pixels, and it does not depend on the density.
"""

import functools
from collections.abc import Callable, Collection

from popfem.cases.formulas import Formula
from popfem.cases.syntax import Call, Node, is_test

#: Rough factors, each with its power. A test among them says where the product holds; elsewhere it is zero.
type Product = tuple[tuple[Node, int], ...]
#: For each such product, the smooth factor that multiplies it.
type Terms = dict[Product, Node]

_HIGHEST_POWER = 4  # that is multiplied out


def as_tree(product: Product) -> Node:
    """The value of a product. Outside its tests it is zero, even where a factor is undefined."""
    tree: Node = 1.0
    for factor, power in product:
        for _ in range(0 if is_test(factor) else abs(power)):
            tree = _times(tree, factor) if power > 0 else Call("/", (tree, factor))
    for test in (factor for factor, _ in product if is_test(factor)):
        tree = Call("where", (test, tree, 0.0))
    return tree


def _times(first: Node, second: Node) -> Node:
    return second if first == 1.0 else first if second == 1.0 else Call("*", (first, second))


def added(*sums: Terms) -> Terms:
    """The sum of some sums."""
    found: Terms = {}
    for product, smooth in (term for terms in sums for term in terms.items() if term[1] != 0.0):
        found[product] = Call("+", (found[product], smooth)) if product in found else smooth
    return found


def multiplied(first: Terms, second: Terms) -> Terms:
    """The product of two sums. Factors that divide each other cancel."""

    def joined(one: Product, other: Product) -> Product:
        powers = dict(one)
        for factor, power in other:
            powers[factor] = 1 if is_test(factor) else powers.get(factor, 0) + power
        return tuple(sorted(((factor, power) for factor, power in powers.items() if power), key=repr))

    return added(*({joined(a, b): _times(x, y)} for a, x in first.items() for b, y in second.items()))


def rough_term(node: Node, power: int = 1) -> Terms:
    """A sum of one term, which is all rough."""
    return {((node, power),): 1.0}


class Separator:
    """``rough`` names change from pixel to pixel, and ``fixed`` ones seldom change at all.

    ``known`` names have a value on every pixel, such as the time, but stay out of the rough factors where they can.
    All other names are smooth. What cannot be separated, as exp(cover·u) cannot, is passed to ``tangled``.
    """

    def __init__(
        self, rough: Collection[str], fixed: Collection[str], known: Collection[str], tangled: Callable[[Call], Terms]
    ) -> None:
        self._rough, self._lasting, self._tangled = {*rough}, {*rough, *fixed}, tangled
        self._known = {*rough, *fixed, *known}
        self._names = functools.cache(lambda node: Formula("", node).names)

    def is_rough(self, node: Node) -> bool:
        """Whether a tree has any rough name."""
        return not self._rough.isdisjoint(self._names(node))

    def is_known(self, node: Node) -> bool:
        """Whether it has a value on every pixel."""
        return bool(self._names(node) <= self._known)

    def rough_parts(self, node: Node) -> list[Node]:
        """The largest parts of a tree that are rough numbers with a value on every pixel."""
        if not self.is_rough(node):
            return []
        if not isinstance(node, Call) or (self.is_known(node) and not is_test(node)):
            return [node]
        return [part for one in node.arguments for part in self.rough_parts(one)]

    def __call__(self, node: Node) -> Terms:
        """The terms of a tree that is a number."""
        if not self.is_rough(node):
            return added({(): node})
        if not isinstance(node, Call) or (node.name not in "*/" and self._names(node) <= self._lasting):
            return rough_term(node)
        match node:
            case Call("+", (first, second)):
                return added(self(first), self(second))
            case Call("-", (first, second)):
                return added(self(first), multiplied({(): -1.0}, self(second)))
            case Call("negative", (first,)):
                return multiplied({(): -1.0}, self(first))
            case Call("*", (first, second)):
                return multiplied(self(first), self(second))
            case Call("/", (first, second)) if (inverse := self._inverse(second)) is not None:
                return multiplied(self(first), inverse)
            case Call("^", (base, float(power))) if power in range(1, _HIGHEST_POWER + 1):
                return functools.reduce(multiplied, [self(base)] * int(power))
            case Call("where", (test, yes, no)) if not self.is_rough(test):
                return self.choice(test, yes, no)
            case Call("where", (test, yes, no)) if self.is_known(test):
                inside, outside = rough_term(test), rough_term(Call("not", (test,)))
                return added(multiplied(inside, self(yes)), multiplied(outside, self(no)))
            case Call("abs", (inner,)) if len(terms := self(inner)) == 1:
                ((product, smooth),) = terms.items()
                return {((Call("abs", (as_tree(product),)), 1),): Call("abs", (smooth,))}
        return rough_term(node) if self.is_known(node) else self._tangled(node)

    def _inverse(self, node: Node) -> Terms | None:
        if len(terms := self(node)) == 1:
            ((product, smooth),) = terms.items()
            if not any(is_test(factor) for factor, _ in product):
                inverse = tuple((factor, -power) for factor, power in product)
                return {inverse: 1.0 if smooth == 1.0 else Call("/", (1.0, smooth))}
        return rough_term(node, -1) if self.is_known(node) else None

    def choice(self, test: Node, yes: Node, no: Node) -> Terms:
        """The terms of where(test, yes, no), for a smooth test."""
        first, second = self(yes), self(no)
        return {key: Call("where", (test, first.get(key, 0.0), second.get(key, 0.0))) for key in first | second}
