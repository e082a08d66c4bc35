"""``[zone]`` and ``[barrier]``, which lie over the habitats; and the rates that come of what lies over them."""

from collections.abc import Sequence
from typing import Annotated, Any, Self

from pydantic import PlainValidator, model_validator

from popfem.cases.fields import (
    File,
    FormulaField,
    LineField,
    Mistake,
    Names,
    Point,
    Polygon,
    Positive,
    PropertyValues,
    Table,
    Test,
    WrittenFormula,
    about,
)
from popfem.cases.formulas import Formula, PythonRate
from popfem.cases.syntax import Call, Node, as_number, as_test, folded

_FEATURES = "For a file: keeps the features whose properties have these values, as `mesh.features` does."


def _entries(given: Any) -> Formula | tuple[Formula, ...]:
    return tuple(map(Formula.of, given)) if isinstance(given, list) else Formula.of(given)


class Zone(Table):
    """A place that changes whatever rates lie beneath it. Zones may overlap, and may be empty."""

    where: Test | None = about("A test that is true there.", None)
    polygon: Polygon | None = about("Its corners, in order.", None)
    file: File | None = about("A map file, in any coordinate system. Its points and lines need a `buffer`.", None)
    features: dict[str, PropertyValues] = about(_FEATURES, {})
    buffer: Positive | None = about("Widens a polygon or a file's shapes by this distance, in the mesh's units.", None)
    multiply: dict[str, FormulaField] = about("Factors on rates, as `{ growth = 0.5 }`.", {})
    add: dict[str, Annotated[Any, PlainValidator(_entries, WrittenFormula | list[WrittenFormula])]] = about(
        "What is added to rates after that, as `{ mortality = 2 }`.", {}
    )
    species: Names = about("Those whose rates it changes. Default: all.", ())

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if [self.where, self.polygon, self.file].count(None) != 2:
            raise ValueError("give one of where, polygon and file.")
        if (self.features and not self.file) or (self.buffer and self.where):
            raise ValueError("features is for a file, and buffer for a file or a polygon. Remove it.")
        return self


class Crossing(Table):
    """How one species crosses a barrier."""

    permeability: FormulaField | None = about(
        "Of those on one side, this times u try to cross, per length and time.", None
    )
    survival: FormulaField = about("The share of those who arrive.", Formula.of(1))


class Barrier(Crossing):
    """A road or a fence. With no place given, it is the curve of that NAME in a Gmsh file."""

    line: LineField | None = about("Its points, or a map file of lines. It may end inside the domain, or beyond.", None)
    features: dict[str, PropertyValues] = about(_FEATURES, {})
    at: Point | None = about("On an interval: its place.", None)
    around: str | None = about("In place of `line`: the habitat or zone that it surrounds.", None)

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if [self.line, self.at, self.around].count(None) < 2:
            raise ValueError("give only one of line, at and around.")
        if self.permeability is None:
            raise Mistake("permeability", "is missing. Give it in length per time; 0 stops everyone.")
        if self.features and isinstance(self.line, tuple | None):
            raise Mistake("features", "is for a line that comes from a file. Remove it.")
        return self


#: A change to a rate: the key of its table, the test of its place or None, its factor, and what it adds.
type Change = tuple[str, Node | None, Formula | None, Any]


def overlaid(name: str, key: str, value: Any, changes: Sequence[Change]) -> tuple[str, Any]:
    """The key and the value of a rate after some changes, in order. A life table stands in a formula as its key."""
    if not changes or (value is None and name in ("capacity", "diffusion")):
        return key, value

    def placed(inside: Node | None, formula: Formula, elsewhere: float) -> Node:
        tree = as_number(formula.tree)
        return tree if inside is None else Call("where", (as_test(inside), tree, elsewhere))

    def entry(beneath: Any, index: tuple[int, ...]) -> Any:
        if isinstance(beneath, tuple):
            return tuple(entry(one, (*index, axis)) for axis, one in enumerate(beneath))
        if isinstance(beneath, PythonRate):
            raise Mistake(changes[0][0], f"cannot change {key}, which is a Python function. Write it as a formula.")
        terms: list[Node] = [] if beneath is None else [as_number(getattr(beneath, "tree", key))]
        for _, inside, factor, added in changes:
            terms = [Call("*", (folded("+", terms), placed(inside, factor, 1.0)))] if factor and terms else terms
            if added and len(set(index)) < 2:  # a number is added to a tensor's diagonal
                terms.append(placed(inside, added[index[0]] if isinstance(added, tuple) else added, 0.0))
        return Formula(text, folded("+", terms)) if terms else None

    text = f"{' and '.join(table for table, *_ in changes[:3])}{' and others' if changes[3:] else ''} with {key}"
    if value is None:
        vectors = (added for *_, added in changes if isinstance(added, tuple))
        value = Formula.of(1) if name == "preference" else next(((Formula.of(0),) * len(one) for one in vectors), None)
    return text, entry(value, ())
