"""Bins of pixels, on each of which some functions of the rasters are nearly constant."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from popfem.cases.formulas import Formula
from popfem.cases.syntax import Call, Node
from popfem.meshes.pixels.lattice import Pieces
from popfem.problems.pixels.fields import PixelFields
from popfem.runtime.parallel import together, world

_SAMPLES = 2000  # of each band of pixels
_MORE_BINS = 4  # than the degree of the fields; so the comparison with one degree more also has more bins


def bins_of(fields: PixelFields, trees: Sequence[Node]) -> list[Node]:
    """Tests that share out the pixels. If the trees take few values, each has a bin; if only one, there is no test.

    Collective.
    """
    integrands, rows = fields.integrands(trees), [np.zeros((0, len(trees)))]

    def look(pieces: Pieces) -> None:
        values = np.column_stack([one.real for one in integrands(pieces)])
        rows.append(values[np.r_[: len(values) : 1 + len(values) // _SAMPLES, values.argmin(0), values.argmax(0)]])

    together(lambda: fields.overlay(name for tree in trees for name in Formula("", tree).names).visit(look))
    values = np.concatenate(world().allgather(np.concatenate(rows)))
    # Incommensurate weights keep different combinations of classes apart.
    weights = np.sqrt(np.arange(2, len(trees) + 2) + 0.1) / np.where(spread := np.ptp(values, axis=0), spread, np.inf)
    keys, most = np.unique((values @ weights).round(9)), fields.degree + _MORE_BINS
    cuts = (keys[1:] + keys[:-1]) / 2 if len(keys) <= most else np.linspace(keys[0], keys[-1], most + 1)[1:-1]
    parts = (Call("*", (float(weight), tree)) for weight, tree in zip(weights, trees, strict=True))
    key = functools.reduce(lambda first, second: Call("+", (first, second)), parts)
    bounds = [-np.inf, *cuts.tolist(), np.inf] if len(cuts) else []
    return [Call("and", (Call(">=", (key, low)), Call("<", (key, high)))) for low, high in itertools.pairwise(bounds)]
