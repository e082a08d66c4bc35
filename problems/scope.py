"""The names that a formula may use, as numbers, as bounds and as UFL. A new kind of name is added here alone.

They are the place (x, y), the time t, the age a, the density u, the species, the totals over age, the nearby
densities, the rasters, the areas, lon and lat, and the case's parameters. A life table counts as a name too, which is
its dotted key. DOLFINx is imported only for a scope that has a mesh.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from popfem.cases.base import Case
from popfem.cases.enclosures import enclose
from popfem.cases.formulas import Formula, PythonRate, coordinates
from popfem.cases.loading import located
from popfem.cases.syntax import Node
from popfem.problems.guards import densities_of, without_poles
from popfem.runtime.errors import InputError, at_point
from popfem.runtime.tangents import TANGENT
from popfem.runtime.thresholds import SPARSE

if TYPE_CHECKING:
    from popfem.meshes.domain import Domain
    from popfem.problems.pixels.fields import PixelFields
    from popfem.problems.pixels.sites import SiteAverages

type Expr = Any
_POOL = 256  # numbers in one DOLFINx constant


@dataclass(frozen=True)
class Limit:
    """Values that a rate may not have: ``breaks`` flags them, and ``rule`` ends the sentence "…is −1, and"."""

    breaks: Callable[[np.ndarray], np.ndarray]
    rule: str


NOT_NEGATIVE = Limit(lambda values: values < 0, "cannot be negative. Correct it, or write max(0, …)")


class Scope:
    """``values`` holds the present number of each name that does not vary with the place.

    On a mesh, ``symbols`` holds every name in UFL. Each number there is an entry of a constant, so changing it
    compiles nothing. A model may replace a symbol, as ages alone do with a and t, which are their coordinates.
    """

    def __init__(self, case: Case, mesh: Any = None) -> None:
        self.path, self.parameters = case.path, list(case.parameters)
        #: The names of the totals over age, and those of the species that are not totals. On a mesh, the model gives
        #: each its symbol.
        self.totals = case.total_names
        self.species = [] if self.totals else list(case.species)
        self.nearby = [] if self.totals else list(getattr(case, "nearby", ()))
        self._tables = case.schedules
        self._densities = densities_of(case)
        self._without_poles = cache(partial(without_poles, densities=self._densities, parameters=case.parameters))
        self.values: dict[str, Any] = {**case.parameters, "t": case.start}
        if case.last_age:
            self.values |= {"a": case.last_age / 2, **dict.fromkeys(case.total_names, SPARSE)}
        #: The names that change as time passes.
        self.clocks = ["t", *(key for key, table in self._tables.items() if len(table.times) > 1)]
        #: The time from which cohorts' rates keep their values.
        self.horizon = np.inf
        self._table: Any = getattr(case, "mesh", None)
        self.rasters, self.controls = case.rasters, {*case.control_names}
        #: How often a plan has changed.
        self.plans = 0
        #: The names besides x and y that vary with the place.
        self.placed = {*self.rasters, *getattr(self._table, "areas", ())}
        self.placed |= {"lon", "lat"} - {*self.parameters, *case.species} if self._table else set()
        #: With rasters on a mesh, once it has been laid over them: their integrals over the cells.
        self.pixels: PixelFields | None = None
        self.rewriter: Any = None
        #: With ages too: their averages round the sites of the cohorts, which ``numbers`` gives at those points.
        self.sites: SiteAverages | None = None
        self._mesh, self._used, self._tangents = mesh, 0, dict[str, complex]()
        self._pools: list[Any] = []
        self._slots: dict[str, int] = {}
        self.symbols: dict[str, Expr] = {}
        if mesh is not None:
            import ufl

            self.symbols |= zip("xy", ufl.SpatialCoordinate(mesh), strict=False)
            for name in (*self.values, *self._tables):
                self._slots[name] = self._used
                self.symbols[name] = ufl.variable(self.constant(0))  # so that forms can be differentiated by it
            self.set(self.values)

    def lay_over(self, domain: "Domain", degree: int, used: Collection[str]) -> None:
        """Give the ``placed`` names their symbols, for elements of this degree on the scope's mesh. Collective."""
        import ufl
        from dolfinx import fem

        if self.rasters:
            from popfem.problems.pixels.fields import PixelFields
            from popfem.problems.pixels.rewriting import Rewriter

            self.pixels = PixelFields(self._table, domain, degree, self.values)
            named = {name: self.symbols[name] for name in self._slots}
            self.rewriter = Rewriter(self.pixels, named, self.parameters, self._pools)
            self.symbols |= self.rewriter.symbols
        for name in sorted(self.placed.intersection(used) - self.symbols.keys() - self._table.areas.keys()):
            self.symbols[name] = degrees = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 2)))
            degrees.x.array[:] = self._table.variables(degrees.function_space.tabulate_dof_coordinates()[:, :2])[name]
        for name in self._table.areas:
            self.symbols[name] = domain.cellwise(flags := self._in_cells(domain, name))
            if self.pixels:
                self.pixels.cellwise[name] = flags.copy
        for name in self.controls & self.placed:  # so that forms can be differentiated by them too
            self.symbols[name] = ufl.variable(self.symbols[name])

    def replan(self, domain: "Domain", name: str) -> None:
        """Take up the new values of a control's plan. Collective."""
        self.plans += 1
        if self.pixels:
            self.pixels.replan(name)
            if self.sites:
                self.sites.replan(name)
        else:
            domain.cellwise(self._in_cells(domain, name), self.symbols[name].expression())

    def disturbed(self, name: str) -> Iterator[Node]:
        """Give a parameter or a control a tangent that ``numbers`` sees, in one way after another. Collective.

        Each way comes with a formula of the rasters. The derivative is the sum of those, each times the one seen.
        """
        value = self.values.get(name)
        for tree in self.sites.disturbed(name) if self.sites else [1.0]:
            if tree == 1.0:
                self._tangents[name] = 1j * TANGENT
                self.values |= {} if value is None else {name: value + 1j * TANGENT}
            yield tree
        self._tangents.clear()
        self.values |= {} if value is None else {name: value}

    def _in_cells(self, domain: "Domain", area: str) -> np.ndarray:
        middles = domain.cell_map.push_forward(domain.nodes, domain.cell_map.centre)[:, 0]
        return np.asarray(self._table.variables(middles, [area])[area])

    def in_cells_of(self, habitat: str | None, given: Callable[[str | None], tuple[str, Any]]) -> tuple[str, Any]:
        """The key and the value of a rate in a habitat's cells, which may hold habitats of pixels too.

        ``given`` returns those that the case has for a habitat.
        """
        if not (self.pixels and self.pixels.domain.patchwork):
            return given(habitat)
        from popfem.problems.pixels.patches import patched

        return patched(self.pixels.domain.patchwork, habitat, given, self._tables)

    @property
    def constants(self) -> dict[str, Any]:
        """The parameters, with their present values."""
        return {name: self.values[name] for name in self.parameters}

    def names(self, key: str, rate: Any) -> frozenset[str]:
        """The names that the formula, function or life table at this key depends on, itself or through others."""
        if key not in self._tables:
            names = frozenset(rate.names)
            for name in names & self.placed:
                names |= {*"xyt"} if name in self.rasters and self.rasters[name].varies else {*"xy"}
            tables = names & self._tables.keys()
            return names.union(*(self.names(name, None) for name in tables)) - tables
        return frozenset("at" if key in self.clocks else "a")

    def set(self, changes: Mapping[str, complex]) -> None:
        """Change the time, the age or some parameters, here and in every form that uses them.

        The tangent of a complex parameter is seen by ``numbers``, and not by the forms. With rasters on a mesh it is
        collective.
        """
        self.values |= changes
        tables = {key: float(table(self.values["a"], self.values["t"])) for key, table in self._tables.items()}
        self.values |= tables
        for name, value in {**changes, **tables}.items() if self._slots else ():
            pool, index = divmod(self._slots[name], _POOL)
            self._pools[pool].value[index] = value.real
        if self.pixels:
            self.pixels.follow()

    def numbers(self, key: str, rate: Any, points: np.ndarray | None = None, /, **given: Any) -> np.ndarray:
        """A rate at points, and at ``given`` values of other names, which broadcast; not finite where it is undefined.

        A function that returns a vector or a tensor adds its axes. A species that is not given has the density 1.
        """
        values = dict.fromkeys(self.species + self.nearby, 1.0) | self.values | self._at(points, given)
        if (self._tables or self._table) and key not in self._tables:
            values |= self.tables_at((names := rate.names) - given.keys(), values["t"], values.get("a"))
            with_rasters = {*self.rasters, "lon", "lat"} if self.rasters else set()
            if areas := names & self.placed - with_rasters - values.keys():
                values = self._table.variables(points, areas) | values
                values |= {name: values[name] + self._tangents[name] for name in areas & self._tangents.keys()}
            if wanted := names & self.placed - values.keys():
                sites = self.sites if isinstance(rate, Formula) else None
                if sites and points is not None and (found := sites.values(key, rate, points, values)) is not None:
                    return found
                values = self._rasters_at(points, wanted, values["t"]) | values
        if isinstance(rate, Formula):
            return self._mended(rate)(values)
        if isinstance(rate, PythonRate):
            from popfem.forms.tracing import function_values

            return function_values(key, rate, values)
        return self._tables[key](*np.broadcast_arrays(values["a"], values["t"], *values.values())[:2])

    def _mended(self, rate: Formula) -> Formula:
        return rate if rate.names.isdisjoint(self._densities) else self._without_poles(rate)

    def tables_at(self, names: frozenset[str], times: Any, ages: Any) -> dict[str, np.ndarray]:
        """Those of these names that are life tables, at these times and ages."""
        return {key: self._tables[key](*np.broadcast_arrays(ages, times)) for key in names & self._tables.keys()}

    def _rasters_at(self, points: np.ndarray | None, names: frozenset[str], time: Any) -> dict[str, Any]:
        """Rasters at points. A case that fixes x and y as parameters, to stand for any place, has a typical pixel."""
        if points is None and "x" in self.parameters:
            return {name: self.rasters[name].typical for name in names}
        return dict(self._table.variables(points, names, time))

    @staticmethod
    def _at(points: np.ndarray | None, given: dict[str, Any]) -> dict[str, Any]:
        return given if points is None else coordinates(points) | given

    def bounds(self, formula: Formula, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on a formula's values in the boxes with these lower and upper corners."""
        lows, highs = coordinates(low), coordinates(high)
        if degrees := formula.names & self.placed & {"lon", "lat"}:
            corners = np.array([np.where(end, high, low) for end in np.ndindex(2, 2)])
            found = self._table.variables(corners, degrees)
            lows, highs = ({name: end(one, axis=0) for name, one in found.items()} for end in (np.min, np.max))
        return enclose(formula.tree, self.values, {axis: (lows[axis], highs[axis]) for axis in lows})

    def checked(
        self, key: str, rate: Any, limit: Limit | None = None, points: np.ndarray | None = None, /, **given: Any
    ) -> np.ndarray:
        """The same as ``numbers``, but an InputError names the first place where it is not finite or breaks a limit."""
        values = self.numbers(key, rate, points, **given).real
        rule = "must be a finite number. Look for a division by zero, or the root or logarithm of a negative number"
        if not (wrong := ~np.isfinite(values)).any():
            if not (limit and (wrong := limit.breaks(values)).any()):
                return values
            rule = limit.rule
        place = self.first_place(wrong, self.names(key, rate), points, **given)
        raise InputError(located(self.path, key, f"is {values[wrong][0]:.4g}{place}, and {rule}."))

    def first_place(self, flags: np.ndarray, names: frozenset[str], points: np.ndarray | None, /, **given: Any) -> str:
        """Words such as " at (1, 2), t = 3" for the first flagged entry, with those variables that are in ``names``."""
        variables = self._at(points, given)
        arrays = np.broadcast_arrays(*variables.values())
        first = {
            name: array[tuple(np.argwhere(flags)[0][: array.ndim])].real
            for name, array in zip(variables, arrays, strict=True)
        }
        words = [f"{name} = {first[name] * (first[name] != SPARSE):.6g}" for name in given if name in names]
        if points is not None and (rasters := sorted(names & self.rasters.keys() - given.keys())):
            point, time = np.array([first["x"], first["y"]]), first.get("t", self.values["t"])
            words += [f"{name} = {self.rasters[name].at(point, time):.6g}" for name in rasters]
            first |= coordinates(self._table.as_given(point))
        if points is not None and not names.isdisjoint("xy"):
            words.insert(0, at_point(first[axis] for axis in coordinates(points)))
        return f" at {', '.join(words)}" if words else ""

    def constant(self, value: float) -> Expr:
        """A number in UFL whose value stays out of the compiled code."""
        # UFL orders separate constants by their serial numbers, which would change a form's signature from
        # one run to the next in the same process. Entries of one vector have a fixed order.
        pool, index = divmod(self._used, _POOL)
        if pool == len(self._pools):
            from dolfinx import fem

            self._pools.append(fem.Constant(self._mesh, np.zeros(_POOL)))
        self._pools[pool].value[index] = value
        self._used += 1
        return self._pools[pool][index]

    def ufl(self, key: str, rate: Any, shapes: tuple[tuple[int, ...], ...] = ((),), /, **given: Expr) -> Expr:
        """A rate in UFL, with ``given`` in place of some names. It must come out in one of these shapes."""
        if key in self._tables:
            return self.symbols[key]
        from popfem.forms.formulas import to_ufl

        rate = self._mended(rate) if isinstance(rate, Formula) else rate
        expression = to_ufl(key, rate, self.symbols | given, self.constant)
        if expression.ufl_shape not in shapes:
            raise InputError(f"{key}: the function must return the shape {shapes[-1]}, not {expression.ufl_shape}.")
        return expression
