"""Weak forms with rasters, rewritten so that ordinary quadrature gives their integrals over the pixels.

In UFL a raster is a symbol with no values. Just before a form is compiled, and so after any derivative has been taken,
each integrand is separated into Σ rough · smooth, and each rough factor is replaced by its projection on the cell's
polynomials. Under ecological diffusion that is all that homogenisation takes.
"""

import functools
from collections.abc import Mapping
from typing import Any

import basix
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices, extract_coefficients, strip_variables
from ufl.corealg.traversal import unique_pre_traversal

from popfem.cases.formulas import Formula, substituted
from popfem.cases.rasters.separation import Separator, Terms, added, as_tree, multiplied, rough_term
from popfem.cases.syntax import COMPARISONS, Call, Node
from popfem.forms.formulas import Expr, to_ufl
from popfem.forms.tracing import CALLS
from popfem.meshes.pixels.lattice import slope_name
from popfem.problems.pixels.bins import bins_of
from popfem.problems.pixels.fields import Field, PixelFields

_EMPTY = 1e-9  # of a cell: a bin with less of it has no mean there


class RasterSymbol(ufl.Coefficient):
    """A raster, its slope, or lon or lat, in UFL. ``runtime.compiler`` hands whatever holds one to its ``rewriter``."""

    def __init__(self, space: Any, name: str, rewriter: "Rewriter") -> None:
        super().__init__(space)
        self.name, self.rewriter = name, rewriter

    def __new__(cls, *_: Any) -> "RasterSymbol":
        symbol: RasterSymbol = object.__new__(cls)
        return symbol


class Rewriter:
    """``named`` has the scope's symbols of numbers, and ``fixed`` names those that seldom change.

    Every other entry of the constants in ``pools`` keeps its value. Every method is collective.
    """

    def __init__(self, fields: PixelFields, named: Mapping[str, Expr], fixed: list[str], pools: list[Any]) -> None:
        self.fields, self._fixed, mesh = fields, {*fixed}, fields.domain.mesh
        self._named = {symbol.expression(): name for name, symbol in named.items()}
        self._named |= zip(ufl.SpatialCoordinate(mesh), "xy", strict=True)
        self._pools, self._cellwise = pools, dict[Expr, str]()
        space = ufl.FunctionSpace(mesh.ufl_domain(), basix.ufl.element("DG", fields.domain.cell_map.cell, 0))
        # A raster that varies is given a term in t, which shows that to the equation and is removed before compiling.
        self._nothing = ufl.Constant(mesh.ufl_domain())
        #: The symbol of each raster, of its two slopes, and of lon and lat.
        self.symbols: dict[str, Expr] = {
            name: RasterSymbol(space, name, self) for name in ("lon", "lat") if name not in named
        }
        for own, raster in fields.mesh.rasters.items():
            for name in (own, slope_name(own, 0), slope_name(own, 1)):
                symbol = RasterSymbol(space, name, self)
                self.symbols[name] = symbol + self._nothing * named["t"] if raster.varies else symbol

    def form(self, form: ufl.Form) -> ufl.Form:
        """A form with the same value and no raster."""
        form = self._plain(form)
        rewritten = ufl.Form([self._integral(integral) for integral in form.integrals()])
        self.fields.fill()
        return rewritten

    def _integral(self, integral: Any) -> Any:
        integrand, rule = integral.integrand(), dict(integral.metadata())
        if not holds_raster(integrand):
            return integral
        degree = self.fields.degree
        if rule.get("quadrature_rule") == "custom":
            terminals = ufl.algorithms.extract_elements(integrand)
            rule, degree = (rule, 0) if any(one.has_custom_quadrature for one in terminals) else ({}, degree)
        if "quadrature_rule" not in rule:  # the usual rule has two degrees to spare for the rates
            rule["quadrature_degree"] = rule.get("quadrature_degree", degree + 2) + max(degree - 2, 0)
        if integral.integral_type() == "interior_facet":  # each side has its own pixels
            sides = (one for one in unique_pre_traversal(integrand) if isinstance(one, classes.Restricted))
            new = {one: _Integrand(self, *one.ufl_operands).rewritten(degree, True)(one.side()) for one in sides}
            return integral.reconstruct(integrand=ufl.replace(integrand, new), metadata=rule)
        on_edge = integral.integral_type() == "exterior_facet"
        return integral.reconstruct(integrand=_Integrand(self, integrand).rewritten(degree, on_edge), metadata=rule)

    def expression(self, expression: Expr) -> Expr:
        """An expression whose rough factors are their means over each cell."""
        shape = expression.ufl_shape
        entries = self.scalars([expression[index] if index else expression for index in np.ndindex(shape)])
        for length in reversed(shape):
            entries = [ufl.as_tensor(entries[first : first + length]) for first in range(0, len(entries), length)]
        return entries[0]

    def scalars(self, expressions: list[Expr]) -> list[Expr]:
        """The same for some scalars, which share one pass over the pixels."""
        found = [_Integrand(self, self._plain(one)).rewritten(0, False) for one in expressions]
        self.fields.fill()
        return found

    def separated(self, expression: Expr) -> dict[Node, Expr]:
        """A scalar as Σ formula · factor. Each formula is constant in time, and uses only rasters and parameters.

        What cannot be taken out so stays in the factor of the formula 1.
        """
        rasters = {name for name, raster in self.fields.mesh.rasters.items() if not raster.varies}
        return _Integrand(self, self._plain(expression)).separated(rasters | self._fixed)

    def _plain(self, source: Any) -> Any:
        """A form or an expression with its derivatives taken, and no variables or terms that only show the time."""
        source = strip_variables(expand_derivatives(source))
        return ufl.replace(source, {self._nothing: ufl.zero()}) if self.fields.uses_time(self.symbols) else source

    def definition(self, node: Expr) -> Node | None:
        """The formula of a smooth expression, if it has a value on every pixel."""
        if node in self._named:
            return self._named[node]
        if isinstance(node, classes.ScalarValue | classes.Zero):
            return float(node)
        whole, index = node.ufl_operands if isinstance(node, classes.Indexed) else (node, ())
        index = tuple(map(int, index))
        if isinstance(whole, ufl.Constant) and any(whole is pool for pool in self._pools):
            return float(whole.value[index])  # a number that was written in a formula
        if isinstance(whole, ufl.Coefficient) and whole.ufl_element().embedded_superdegree == 0:
            return None if whole.ufl_element().is_mixed else self._cell_name(node, whole, index)
        parts = [self.definition(one) for one in node.ufl_operands] if type(node) in CALLS else [None]
        return None if None in parts else Call(CALLS[type(node)], tuple(parts))  # type: ignore[arg-type]

    def _cell_name(self, node: Expr, function: Any, index: tuple[int, ...]) -> str:
        if node not in self._cellwise:
            self._cellwise[node] = name = f"cell {len(self._cellwise)}"
            cells = function.function_space.dofmap.list[:, 0]
            self.fields.cellwise[name] = lambda: function.x.array.reshape(-1, *function.ufl_shape)[(cells, *index)]
        return self._cellwise[node]

    def is_fixed(self, definition: Node) -> bool:
        """Whether a formula uses only names that seldom change."""
        return Formula("", definition).names <= self._fixed


def holds_raster(expression: Expr) -> bool:
    """Whether an expression uses any raster."""
    return any(isinstance(one, RasterSymbol) for one in extract_coefficients(expression))


def cell_means(expressions: list[Expr], weights: list[Expr]) -> list[Expr]:
    """The weighted mean of each scalar over the pixels of each cell; 0 where its weight is. Collective."""
    pairs = list(zip(expressions, weights, strict=True))
    rough = [pair for pair in dict.fromkeys(pairs) if holds_raster(pair[0])]
    if not rough:
        return expressions
    wanted = list(dict.fromkeys(one for expression, weight in rough for one in (weight * expression, weight)))
    rewriter = next(one for one in extract_coefficients(rough[0][0]) if isinstance(one, RasterSymbol)).rewriter
    means = dict(zip(wanted, rewriter.scalars(wanted), strict=True))
    found = {(one, w): ufl.conditional(ufl.eq(means[w], 0), 0, means[w * one] / means[w]) for one, w in rough}
    return [found.get(pair, pair[0]) for pair in pairs]


class _Integrand:
    """A scalar expression as a formula, whose names are its rasters and its largest smooth parts."""

    def __init__(self, rewriter: Rewriter, expression: Expr) -> None:
        self._rewriter, self._fields, self._rough, self._on_edge = rewriter, rewriter.fields, dict[str, Expr](), False
        self._leaves: dict[str, Expr] = {}
        self._names: dict[Expr, str] = {}
        self._is_rough = functools.cache(
            lambda node: isinstance(node, RasterSymbol) or any(map(self._is_rough, node.ufl_operands))
        )
        self._tree = self._read(expand_indices(expression))
        found = {name: rewriter.definition(leaf) for name, leaf in self._leaves.items()}
        self._definitions = {name: tree for name, tree in found.items() if tree is not None}
        fixed = [name for name, tree in self._definitions.items() if rewriter.is_fixed(tree)]
        self._separate = Separator(self._rough, fixed, self._definitions, self._tangled)

    def _read(self, node: Expr) -> Node:
        if isinstance(node, RasterSymbol):
            self._rough[node.name] = node
            return node.name
        if isinstance(node, classes.ScalarValue | classes.Zero):
            return float(node)
        if not self._is_rough(node):
            return self._leaf(node)
        if isinstance(node, classes.Conj | classes.Real):
            return self._read(node.ufl_operands[0])
        return Call(CALLS[type(node)], tuple(map(self._read, node.ufl_operands)))

    def _leaf(self, node: Expr) -> str:
        name = self._names.setdefault(node, f"part {len(self._names)}")
        self._leaves[name] = node
        return name

    def _defined(self, tree: Node) -> Node:
        return substituted(tree, lambda node: self._definitions.get(node) if isinstance(node, str) else None)

    def rewritten(self, degree: int, on_edge: bool) -> Expr:
        """The expression with projections of this degree, in the cells or on their facets."""
        self._on_edge, whole = on_edge, ufl.zero()
        for product, smooth in self._separate(self._tree).items():
            factor = self._projection(self._defined(as_tree(product)), degree) if product else 1
            whole += factor * to_ufl("", Formula("", smooth), self._leaves, ufl.as_ufl)
        return whole

    def separated(self, names: set[str]) -> dict[Node, Expr]:
        """The factor of each rough formula that uses only these names, and with the key 1 all the rest."""
        found: dict[Node, Expr] = {}
        for product, smooth in self._separate(self._tree).items():
            if not Formula("", rough := self._defined(as_tree(product))).names <= names:
                rough, smooth = 1.0, Call("*", (as_tree(product), smooth))
            found[rough] = found.get(rough, 0) + to_ufl("", Formula("", smooth), self._leaves | self._rough, ufl.as_ufl)
        return found

    def _projection(self, tree: Node, degree: int) -> Expr:
        if not self._on_edge:
            return self._fields.function(Field(tree, degree))
        domain = self._fields.domain
        normal, found = ufl.geometry.ReferenceNormal(domain.mesh.ufl_domain()), ufl.zero()
        for facet, outward in enumerate(basix.cell.facet_outward_normals(domain.cell_map.kind)):
            is_this = ufl.gt(normal[0] * float(outward[0]) + normal[1] * float(outward[1]), 0.99)
            found = ufl.conditional(is_this, self._fields.function(Field(tree, degree, facet)), found)
        return found

    def _tangled(self, node: Call) -> Terms:
        """Σ over bins of pixels, of the bin's indicator times the node at the bin's means in the cell.

        That is exact for a few classes. A test for an undershoot needs no such care, and gets one bin.
        """
        separate, inner = self._separate, node.arguments[0] if node.name == "where" else node
        trees = {part: self._defined(part) for part in separate.rough_parts(inner)}
        terms = []
        for test in [] if _is_guard(inner) else bins_of(self._fields, list(trees.values())):
            terms.append(multiplied(rough_term(test), self._at_means(node, inner, trees, test)))
        return added(*terms) if terms else self._at_means(node, inner, trees, None)

    def _at_means(self, node: Call, inner: Node, trees: Mapping[Node, Node], test: Node | None) -> Terms:
        def mean(tree: Node) -> Expr:
            if test is None:
                return self._projection(tree, 0)
            share, weighted = (self._projection(Call("where", (test, one, 0.0)), 0) for one in (1.0, tree))
            return ufl.conditional(ufl.gt(share, _EMPTY), weighted / share, self._projection(tree, 0))

        smooth = substituted(inner, {part: self._leaf(mean(tree)) for part, tree in trees.items()}.get)
        return {(): smooth} if inner is node else self._separate.choice(smooth, *node.arguments[1:])


def _is_guard(test: Node) -> bool:
    """Whether a test asks if something is below a literal 0 or less. The numbers that users write are no literals."""
    match test:
        case Call("and", tests):
            return any(map(_is_guard, tests))
        case Call(name, (_, float(bound))) if name in COMPARISONS:
            return bound <= 0
    return False
