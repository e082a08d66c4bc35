"""Rates in cells that hold habitats of pixels: one formula, which chooses among those habitats' rates."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from popfem.cases.formulas import Formula, PythonRate
from popfem.cases.syntax import Call, Node, as_number
from popfem.meshes.pixels.habitats import Patchwork
from popfem.runtime.errors import InputError

#: What a rate counts as where it is not given. The checks have made sure that no pixel lacks a diffusion.
_ABSENT = {"capacity": np.inf, "preference": 1.0, "diffusion": 1.0}


def patched(
    patchwork: Patchwork,
    habitat: str | None,
    given: Callable[[str | None], tuple[str, Any]],
    tables: Mapping[str, Any],
) -> tuple[str, Any]:
    """The key and the value of a rate in the cells of a habitat, given those in each habitat.

    The keys of life ``tables`` stand in a formula as names. The key lists all that are used.
    """
    mark = patchwork.names.index(habitat) + 1 if habitat else 0
    if mark in patchwork.tests:  # such a habitat has no cells of its own
        return patched(patchwork, None, given, tables)
    key, value = given(habitat)
    layers = [(patchwork.tests[one], *given(patchwork.names[one - 1])) for one in patchwork.above(mark)]
    while layers and layers[0][1] == key:
        del layers[0]
    if not layers:
        return key, value
    entries = [_entries(own, one, tables) for own, one in [(key, value), *(layer[1:] for layer in layers)]]
    shape = max(one.shape for one in entries)
    trees, *others = (_widened(one, shape) for one in entries)
    for (test, *_), other in zip(layers, others, strict=True):
        for index in np.ndindex(shape):
            trees[index] = Call("where", (test.tree, other.item(index), trees.item(index)))
    key = " or ".join([key, *(own for _, own, _ in layers)])

    def written(part: Any) -> Any:
        return tuple(map(written, part)) if isinstance(part, list) else Formula(key, part)

    return key, written(trees.tolist())


def _entries(key: str, value: Any, tables: Mapping[str, Any]) -> np.ndarray:
    """The tree of each entry of a rate, in an array of its shape."""
    from popfem.forms.tracing import traced

    def trees(one: Any) -> Any:
        if isinstance(one, tuple | list):
            return [trees(entry) for entry in one]
        if isinstance(one, PythonRate):
            return trees(traced(key, one).tolist())
        return as_number(one.tree)

    found: Node | list[Any]
    if key in tables:
        if len(tables[key].brood_ages):
            raise InputError(f"{key}: a table of broods cannot differ by pixel. Place its habitat by a map or polygon.")
        found = key
    else:
        found = _ABSENT.get(key.rsplit(".", 1)[-1], 0.0) if value is None else trees(value)
    entries = np.array(found, dtype=object)
    return entries[0] if entries.ndim == 2 and len(entries) == 1 else entries  # a function may give a whole drift


def _widened(entries: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A scalar as a vector, or as the diagonal of a tensor."""
    if entries.shape == shape:
        return entries.copy()
    return np.where(np.eye(shape[0], dtype=bool) if len(shape) == 2 else np.full(shape, True), entries, 0.0)
