"""``[define]``, and the names of places that are tests. Both are written out in each formula as it is read."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from popfem.cases.base import VARIABLES, require_free
from popfem.cases.fields import Mistake
from popfem.cases.formulas import MEANING, Formula
from popfem.cases.syntax import MAX_DEPTH, MAX_LENGTH, Call, Node


def _table(tables: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    """A table as it was written; validation reports one that is none."""
    return found if isinstance(found := tables.get(name), Mapping) else {}


def _depths(node: Node, depth: int = 0) -> Iterator[int]:
    yield depth
    for argument in node.arguments if isinstance(node, Call) else ():
        yield from _depths(argument, depth + 1)


class _Definitions:
    """Gives the tree of a name. A parameter, species, total or raster comes before a place of the same name."""

    def __init__(self, tables: Mapping[str, Any]) -> None:
        taken = {
            name for one in ("parameters", "species", "totals", "raster", "nearby") for name in _table(tables, one)
        }
        taken |= {*VARIABLES, "lon", "lat", *_table(_table(tables, "fit"), "parameters")}
        self._written: dict[str, tuple[str, Any]] = {}
        for kind in ("habitat", "zone"):
            for name, place in _table(tables, kind).items():
                self._written.pop(name, None)
                if name not in taken and isinstance(place, Mapping) and "where" in place:
                    self._written[name] = f"{kind}.{name}.where", place["where"]
        for name, given in _table(tables, "define").items():
            require_free(name, [*taken, *_table(tables, "zone")], f"define.{name}")
            self._written[name] = f"define.{name}", given
        self._trees: dict[str, Node] = {}
        self._open: list[str] = []

    def read_all(self) -> None:
        """Raise a Mistake at the first that is no formula."""
        for name in self._written:
            self(name)

    def __call__(self, name: str) -> Node:
        if name not in self._written or name in self._trees:
            return self._trees.get(name, name)
        key, given = self._written[name]
        if name in self._open:
            circle = " → ".join([*self._open[self._open.index(name) :], name])
            raise Mistake(key, f"is defined by itself: {circle}. Write one of them without the next.")
        self._open.append(name)
        try:
            tree = Formula.of(given).tree if key.startswith("define") or isinstance(given, str) else name
        except ValueError as error:
            raise error if isinstance(error, Mistake) else Mistake(key, str(error)) from None
        self._open.pop()
        if len(depths := list(itertools.islice(_depths(tree), MAX_LENGTH))) == MAX_LENGTH or max(depths) > MAX_DEPTH:
            raise Mistake(key, "is too long once the names in it are written out. Simplify it.")
        return self._trees.setdefault(name, tree)


@contextmanager
def defining(tables: Mapping[str, Any]) -> Iterator[None]:
    """Within the block, formulas are read with the definitions in these tables of a case. Raises a Mistake."""
    token = MEANING.set(definitions := _Definitions(tables))
    try:
        definitions.read_all()
        yield
    finally:
        MEANING.reset(token)
