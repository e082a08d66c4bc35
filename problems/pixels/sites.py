"""Rasters at the sites of cohorts. A site stands for the pixels around it, and not for the one that it lies on."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from popfem.cases.formulas import Formula, renamed
from popfem.cases.rasters.separation import Separator, Terms, as_tree
from popfem.cases.syntax import Call, Node, as_number
from popfem.meshes.pixels.lattice import PLACES, Pieces
from popfem.problems.pixels.fields import PixelFields
from popfem.runtime.tangents import TANGENT

_STEP = 1e-6  # of a raster's value, or of 1: that of a difference quotient


class SiteAverages:
    """Formulas with rasters at the quadrature points of some rules. No method communicates.

    The parts that change from pixel to pixel are averaged. Rasters that vary in time are taken at the sites themselves.
    """

    def __init__(self, fields: PixelFields, parameters: list[str], controls: set[str]) -> None:
        """The ``controls`` are averaged like rasters even as numbers, so that their maps show the pixels."""
        self._controls = controls
        self._fields, self._parameters, self._rasters = fields, parameters, fields.mesh.rasters
        self._rules: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._found: dict[bytes, tuple[int, np.ndarray] | None] = {}
        self._separated: dict[Node, Terms] = {}
        self._averages: dict[tuple[Node, int], tuple[Any, np.ndarray]] = {}
        self._disturbed: tuple[str, Node] | None = None
        self._samplers: dict[tuple[str, bytes], Callable[[float], np.ndarray]] = {}

    def add(self, reference: np.ndarray, points: np.ndarray, cells: np.ndarray) -> None:
        """Take up sites, which lie at the same reference points of each of these cells in turn."""
        if not any(np.array_equal(reference, known) for known, *_ in self._rules):
            self._rules.append((reference, points @ [1, 1j], cells))
            self._found.clear()

    def replan(self, name: str) -> None:
        """Forget the averages of a raster whose values have changed."""
        self._averages = {key: one for key, one in self._averages.items() if name not in Formula("", key[0]).names}

    def disturbed(self, name: str) -> Iterator[Node]:
        """Give a tangent to each average that has used a name, in turn, and yield its formula's derivative by that.

        Last comes 1, for what is not averaged. The averages then ignore any tangent of the name.
        """
        step: Node = Call("*", (_STEP, Call("where", (Call("==", (name, 0.0)), 1.0, name))))
        step = _STEP if name in self._controls else step
        trees = (as_tree(product) for terms in self._separated.values() for product in terms)
        for tree in sorted({tree for tree in trees if name in Formula("", tree).names}, key=repr):
            self._disturbed = name, tree
            yield Call("/", (Call("-", (renamed(tree, {name: Call("+", (name, step))}), tree)), step))
        self._disturbed = name, 1.0
        yield 1.0
        self._disturbed = None

    def _among_sites(self, points: np.ndarray) -> tuple[int, np.ndarray] | None:
        """The rule that has all these points, and their indices among its sites."""
        wanted = points @ [1, 1j]
        for rule, (_, sites, _) in enumerate(self._rules):
            order = np.argsort(sites)
            index = order[np.minimum(np.searchsorted(sites[order], wanted), len(order) - 1)] if len(order) else order
            if np.array_equal(sites[index], wanted):
                return rule, index
        return None

    def terms(self, key: str, formula: Formula) -> Terms:
        """The formula as a sum of products. If it is none, the domain gets a warning."""
        if formula.tree not in self._separated:
            warnings = self._fields.domain.warnings
            warning = (
                f"{key} is no sum of products of a function of the rasters and a function of the rest, so it is "
                "sampled at a few points of each cell. Patches smaller than a cell may be missed, by the estimate too."
            )

            def tangled(node: Call) -> Terms:
                warnings.extend([warning] * (warning not in warnings))
                return {(): node}

            steady = [name for name, raster in self._rasters.items() if not raster.varies]
            separate = Separator([*steady, *self._controls], self._parameters, PLACES, tangled)
            self._separated[formula.tree] = separate(as_number(formula.tree))
        return self._separated[formula.tree]

    def values(self, key: str, formula: Formula, points: np.ndarray, known: Mapping[str, Any]) -> np.ndarray | None:
        """The formula at points (n, 2), given the other names; None if those points are not sites."""
        if points.ndim != 2 or not key:  # one with no key is only being looked at
            return None
        if (label := points.tobytes()) not in self._found:
            self._found[label] = self._among_sites(points)
        if not (found := self._found[label]):
            return None
        whole = np.zeros(np.broadcast_shapes(*map(np.shape, known.values())))
        for product, smooth in self.terms(key, formula).items():
            part, times = Formula("", smooth), np.real(known["t"])
            own = {name: self._sampled(name, points, label, times) for name in part.names & self._rasters.keys()}
            own |= {name: one + 1j * TANGENT for name, one in own.items() if (name, 1.0) == self._disturbed}
            factor = self._averaged(as_tree(product), found[0])[found[1]] if product else 1.0
            with np.errstate(invalid="ignore"):
                whole = whole + np.where(factor == 0, 0, factor * part({**known, **own}))
        return whole

    def _sampled(self, name: str, points: np.ndarray, label: bytes, times: np.ndarray) -> np.ndarray:
        if (name, label) not in self._samplers:
            self._samplers[name, label] = self._rasters[name].sampler(self._rasters[name].to_pixels(points))
        distinct, which = np.unique(times, return_inverse=True)
        rows = np.array([self._samplers[name, label](time) for time in distinct]).reshape(len(distinct), len(points))
        return np.asarray(rows[which.ravel()] if np.ndim(times) else rows[0])

    def _averaged(self, tree: Node, rule: int) -> np.ndarray:
        formula, fields, (reference, sites, cells) = Formula("", tree), self._fields, self._rules[rule]
        parameters = [fields.values[name] for name in self._parameters if name in formula.names]
        parameters = np.real(parameters).tolist() if self._disturbed else parameters
        if self._averages.get((tree, rule), [None])[0] != parameters:
            if formula.names <= {*self._parameters}:
                values = np.full(len(sites), formula(fields.values))
            else:
                values = _limited(formula, fields, reference)[cells].ravel()
            self._averages[tree, rule] = parameters, values if np.iscomplexobj(parameters) else values.real
        found = self._averages[tree, rule][1]
        return found + 1j * TANGENT if self._disturbed and tree == self._disturbed[1] else found


def _limited(formula: Formula, fields: PixelFields, reference: np.ndarray) -> np.ndarray:
    """A formula's projection at reference points, drawn toward each cell's mean until it is within its range there.

    So a rate that is nowhere negative stays so, and its integral over each cell is kept. Tangents are carried along.
    """
    degree, count = fields.degree // 2, len(fields.domain.cells)
    low, high = np.full((count, 1), np.inf), np.full((count, 1), -np.inf)

    def parts(pieces: Pieces) -> list[np.ndarray]:
        values = formula(fields.variables(formula.names, pieces))
        np.minimum.at(low[:, 0], pieces.cells, values.real)
        np.maximum.at(high[:, 0], pieces.cells, values.real)
        return [values.real, values.imag]

    real, tangent = fields.overlay(formula.names).project(parts, 2, degree)
    swings, tangent_swings = (fields.at(one, degree, reference) - one[:, :1] for one in (real, tangent))
    room = np.maximum(np.where(swings > 0, high - real[:, :1], real[:, :1] - low), 0)
    kept = (np.minimum(room, np.abs(swings)) + 1e-300) / (np.abs(swings) + 1e-300)
    kept = kept.min(axis=1, keepdims=True)
    return np.asarray(np.clip(real[:, :1] + kept * swings, low, high) + 1j * (tangent[:, :1] + kept * tangent_swings))
