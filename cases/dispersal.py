"""The schema of ``model = "dispersal"``: its tables together, and the checks between them."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Self

from pydantic import Field, model_validator

from popfem.cases.base import VARIABLES, Case, Exact, require_free
from popfem.cases.classes import ClassTable
from popfem.cases.controls import Control
from popfem.cases.dispersal_tables import (
    SOURCES,
    Boundary,
    Condition,
    Habitat,
    Initial,
    LineSource,
    LocalRates,
    Method,
    Output,
    PointSource,
    Rates,
    Release,
    Species,
    own_key,
)
from popfem.cases.fields import (
    Mistake,
    Table,
    entries_of,
    walk,
)
from popfem.cases.formulas import SLOPES, Formula, PythonRate
from popfem.cases.geometry import MeshTable
from popfem.cases.kernels import Jump, Kernel, Nearby, is_kernel
from popfem.cases.management import require_species
from popfem.cases.plan_files import check_plans, take_controls
from popfem.cases.rasters.table import RasterTable
from popfem.cases.species import Transfer, check_species
from popfem.cases.syntax import Node
from popfem.cases.terms import OwnTerm, sloped
from popfem.cases.timing import Stepping
from popfem.cases.zones import Barrier, Change, Zone, overlaid
from popfem.runtime.errors import counted, suggest

_CHOICES = ("drift_form", "diffusion_form", "taxis", "preference")  # keys of [rates] that are not plain coefficients
_CROWDED: tuple[str, ...] = (
    "rates",
    "habitat",
    "boundary",
    "transfer",
    "zone",
    "barrier",
    "removal",
    "event",
    "figures",
    "jump",
)
_CROWDED += ("terms",)

if TYPE_CHECKING:
    import numpy as np

    from popfem.cases.rasters.raster import Raster


class _Marked(Boundary):
    """An edge that only some species or a journey name. It is marked on the mesh, and means nothing to others."""


class DispersalCase(Case):
    """A population that diffuses, drifts and grows over a habitat. Without [time], its steady state."""

    mesh: MeshTable
    raster: dict[str, RasterTable] = {}
    _is_for_journeys: bool = False
    rates: Rates = Field(default_factory=Rates)
    habitat: dict[str, Habitat] = {}
    classes: ClassTable | None = None
    zone: dict[str, Zone] = {}
    boundary: dict[str, Boundary] = {}
    barrier: dict[str, Barrier] = {}
    jump: tuple[Jump, ...] = ()
    nearby: dict[str, Nearby] = {}
    control: dict[str, Control] = {}
    point_source: tuple[PointSource, ...] = ()
    line_source: tuple[LineSource, ...] = ()
    release: tuple[Release, ...] = ()
    initial: Initial | None = None
    species: dict[str, Species] = {}
    transfer: tuple[Transfer, ...] = ()
    time: Stepping | None = None
    method: Method = Field(default_factory=Method)
    exact: Exact | None = None
    output: Output = Field(default_factory=Output)

    def variables_for(self, key: str) -> Iterable[str]:
        table, last = own_key(key).split(".")[0], key.split(".")[-1]
        if table == "fit":
            return ("t",)
        if is_kernel(key):
            return ("distance",)
        place = (*("x", "y")[: self.mesh.dimension], *self.raster, *("lon", "lat") * self.mesh.has_longitudes)
        if last == "where" and table not in ("zone", "control"):
            return place
        place += tuple(self.mesh.areas)
        if last in ("where", "preference") or table == "control" or (table, last) == ("jump", "to"):
            return place
        crowds = ("u", *self.species, *(self.nearby if table != "jump" else ()))
        crowded = table in _CROWDED and last not in ("u", "count")
        return place + ("t",) * bool(self.time or self.seasons) + crowds * crowded

    @property
    def kernels(self) -> dict[str, Any]:
        """Each kernel, by its key."""
        return {key: formula for key, formula in self.formulas() if is_kernel(key)}

    @property
    def kernel_halvings(self) -> int:
        """How often their grids are halved."""
        return self._kernel_halvings

    def with_degree(self, degree: int) -> Self:
        """A quick copy with other elements; nothing is checked again."""
        return self.model_copy(update={"method": self.method.model_copy(update={"degree": degree})})

    def with_areas(self, areas: Mapping[str, Any]) -> Self:
        """A quick copy whose places have the shapes that a mesh has given them."""
        return self.model_copy(update={"mesh": self.mesh.with_areas(areas)}) if areas else self

    def for_journeys(self, edges: Iterable[str]) -> Self:
        """A quick copy that needs no steady state, and whose mesh marks these edges too, with their own conditions."""
        copy = self.model_copy(update={"boundary": {name: _Marked() for name in edges} | self.boundary})
        copy._is_for_journeys = True
        return copy

    @property
    def must_settle(self) -> bool:
        """Whether its answer is a state in which the population stays."""
        return not (self.time or self._is_for_journeys)

    def values_of(self, rate: str, species: str | None = None) -> list[Any]:
        """Each value that the case gives to a rate, by default or in a habitat."""
        found = dict(self.rate_in(habitat, rate, species) for habitat in (None, *self.habitat))
        return [value for value in found.values() if value is not None]

    @property
    def spots(self) -> list[tuple[float, ...]]:
        """The places of the point sources and the releases."""
        found = (one for kind in self.kinds for name in ("point_source", "release") for one in self.own(name, kind)[1])
        return list(dict.fromkeys(one.at for one in (*found, *(one for event in self.event for one in event.release))))

    @property
    def lines(self) -> tuple[LineSource, ...]:
        """The line sources of every species."""
        tables = dict(self.own("line_source", kind) for kind in self.kinds)
        return tuple(line for table in tables.values() for line in table)

    def rate_in(self, habitat: str | None, name: str, species: str | None = None) -> tuple[str, Any]:
        """The key and the value (None if there is none) of the rate in a habitat, with any zones and removals."""
        return overlaid(name, *self.rate_beneath(habitat, name, species), self.changes_to(name, species))

    def changes_to(self, rate: str, species: str | None) -> list[Change]:
        zones = [
            (f"zone.{name}", self.inside(name), zone.multiply.get(rate), zone.add.get(rate))
            for name, zone in self.zone.items()
            if (rate in zone.multiply or rate in zone.add) and (not zone.species or species in zone.species)
        ]
        return [*zones, *super().changes_to(rate, species)]

    def inside(self, place: str, key: str = "") -> Node:
        if place not in (places := self.places):
            raise Mistake(key, f"there is no habitat or zone '{place}'. {suggest(place, places)}")
        return test.tree if (test := getattr(places[place], "where", None)) else f"in {place}"

    @property
    def places(self) -> dict[str, Any]:
        """The table of each habitat and zone; None for a class of a map."""
        classes = self.mesh.land.classes if self.mesh.land else ()
        return {**dict.fromkeys(filter(None, classes)), **self.habitat, **self.zone}

    def crossing(self, barrier: str, name: str, species: str | None) -> tuple[str, Any]:
        """The key and the value of a barrier's permeability or survival, for a species."""
        own = self.species[species].barrier.get(barrier) if species else None
        if own and name in own.model_fields_set:
            return f"species.{species}.barrier.{barrier}.{name}", getattr(own, name)
        return f"barrier.{barrier}.{name}", getattr(self.barrier[barrier], name)

    def rate_beneath(self, habitat: str | None, name: str, species: str | None = None) -> tuple[str, Any]:
        """The same as ``rate_in``, without zones and removals.

        A habitat's rate comes before a default one, and within each a species' own before that of the top level.
        One entry of the taxis is named as "taxis.NAME".
        """
        field, _, toward = name.partition(".")
        owners: list[tuple[str, Any]] = [(f"species.{species}.", self.species[species])] if species else []
        owners.append(("", self))
        tables = [(f"{at}habitat.{habitat}", one.habitat[habitat]) for at, one in owners if habitat in one.habitat]
        for key, table in [*tables, *((f"{at}rates", one.rates) for at, one in owners)]:
            if field in table.model_fields_set:
                value = getattr(table, field).get(toward) if toward else getattr(table, field)
                if value is not None:
                    return f"{key}.{name}", value
        return f"{owners[0][0]}rates.{name}", None if toward else getattr(self.rates, field)

    @property
    def crowds(self) -> dict[str, list[str | None]]:
        """The names that stand for densities, apart from u, each with the species that it counts."""
        return {name: [name] for name in self.species}

    def followed_by(self, species: str | None) -> list[str]:
        """The species and rasters up or down whose gradients this one moves."""
        return [name for name in (*self.crowds, *self.raster) if self.values_of(f"taxis.{name}", species)]

    def terms_of(self, species: str | None) -> dict[str, OwnTerm]:
        """The user's own terms that change a species, by key."""
        return {f"terms.{name}": term for name, term in self.terms.items() if term.acts_on(species)}

    def sloping(self, species: str | None) -> list[str]:
        """The keys of the user's own terms and figures that take the gradient of a species' density."""
        figures = [f"figures.{name}" for name, one in self.figures.items() if sloped(one.value) & {"u", species}]
        return figures + [
            f"terms.{name}"
            for name, one in self.terms.items()
            if sloped(one.value) & {species, *["u"] * one.acts_on(species)}
        ]

    def moves(self, species: str | None) -> bool:
        """Whether anything but the number 0 is given for its diffusion, drift or taxis, or a user's term moves it.

        A lone species counts as moving, unless events or jumps can leave its density uneven.
        """
        if any(one.flux or sloped(one.gain) & {"u", species} for one in self.terms_of(species).values()):
            return True
        names = ["diffusion", "drift", *(f"taxis.{name}" for name in self.followed_by(species))]
        entries = (entry for name in names for value in self.values_of(name, species) for _, entry in entries_of(value))
        return not (species or self.event or self.jump) or any(getattr(entry, "tree", None) != 0 for entry in entries)

    def is_ecological(self, species: str | None) -> bool:
        """Whether its diffusive flux is −grad(D u)."""
        return self.moves(species) and self.rate_in(None, "diffusion_form", species)[1] == "ecological"

    def diffusion_changes(self, species: str | None) -> bool:
        """Whether its diffusion depends on the time, the age or a density."""
        entries = (entry for value in self.values_of("diffusion", species) for _, entry in entries_of(value))
        return any(not entry.names.isdisjoint([*self.clocks, "a", *self.crowd_names]) for entry in entries)

    @property
    def rasters(self) -> "Mapping[str, Raster]":
        return self.mesh.rasters

    def to_plane(self, points: "np.ndarray") -> "np.ndarray":
        return self.mesh.to_plane(points)

    def _check_rasters(self) -> None:
        """Open them, and lay them under the mesh. Raises a Mistake about the first that is wrong."""
        from popfem.cases.rasters.placing import lay_rasters  # the map libraries are slow to import

        taken = [*self.parameters, *self.crowd_names, "lon", "lat"]
        for name in self.raster:
            require_free(name, [*taken, *(self.fit.parameters if self.fit else ())], f"raster.{name}")
        if self.method.spectral:
            raise Mistake("method.spectral", "samples the rates at the nodes, and would miss pixels. Remove it.")
        span = (self.start, self.end) if self.time else None
        lay_rasters(self.mesh, self.raster, self.parameters, span, self.agreed_clock)
        for key, formula in self.formulas():
            if key.endswith(("where", "preference")) and key != "mesh.where":
                for name in sorted(formula.names.intersection(self.clocks[1:])):
                    raise Mistake(
                        key, f"cannot use {name}, which changes in time. Use it in a rate, or select one of its frames."
                    )

    @property
    def clocks(self) -> list[str]:
        """The names that change as time passes: t, and the rasters that have frames."""
        return ["t", *(name for name, raster in self.mesh.rasters.items() if raster.varies)]

    def conditions(self, species: str | None = None) -> dict[str, tuple[str, Condition]]:
        """For each marked edge, the key and the table of a species' condition there. One that stays put has none."""
        tables: dict[str, tuple[str, Condition]] = {
            name: (f"boundary.{name}", edge) for name, edge in self.boundary.items() if not isinstance(edge, _Marked)
        }
        for name, own in self.species[species].boundary.items() if species else ():
            tables[name] = f"species.{species}.boundary.{name}", own
        found = {}
        for name in self.boundary if self.moves(species) else ():
            wider = ["outer"] * (name in ("left", "right", "bottom", "top")) + ["rest"]
            if holding := next((one for one in (name, *wider) if one in tables), None):
                found[name] = tables[holding]
        return found

    def equations(self) -> list[str]:
        return [self._equation(species) for species in self.kinds]

    def _equation(self, species: str | None) -> str:
        has = {name: bool(self.values_of(name, species)) for name in (*self.rate_names, "preference")}
        exact = self.own("exact", species)[1]
        has["source"] |= any(self.own(name, species)[1] for name in SOURCES[:2]) or bool(exact and exact.manufacture)
        has["diffusion"] &= self.moves(species)
        fluxes = ["D grad u", "D w grad(u/w)", "grad(D u)", "w grad(D u/w)"]
        terms = {
            "diffusion": f"div({fluxes[has['preference'] + 2 * self.is_ecological(species)]})",
            "drift": "− V·grad u" if self.rate_in(None, "drift_form", species)[1] == "advective" else "− div(V u)",
            "growth": "+ λ u (1 − u/K)" if has["capacity"] else "+ λ u",
            "mortality": "− b u",
            "source": "+ f",
        }
        words = [term for name, term in terms.items() if has[name]]
        words += [f"− div(χ u grad {name})" for name in self.followed_by(species)]
        words += ["− m u + k ∗ (m u)" for one in self.jump if not one.species or species in one.species]
        words += [f"− (to {one.to})" for one in self.transfer if one.origin == species]
        words += [f"+ (from {one.origin})" for one in self.transfer if one.to == species]
        own = {key.removeprefix("terms."): one for key, one in self.terms_of(species).items()}
        words += [f"− div({name})" if one.flux else f"+ ({name})" for name, one in own.items()]
        change = " ".join(words).removeprefix("+ ") or "0"
        return f"{species}: " * bool(species) + f"{'∂u/∂t' if self.time or self.seasons else 0} = {change}"

    def projected(self) -> Self:
        """On a map: a copy whose points are all in the plane of the mesh."""
        if self.mesh.land is None:
            return self

        def moved(value: Any, key: str = "") -> Any:
            if key == "layer_at" and value:
                return tuple(place if isinstance(place, str) else moved(place, "at") for place in value)
            if key in ("points", "polygon", "line") and isinstance(value, tuple):
                return tuple(map(tuple, self.mesh.line_to_plane(value, closed=key == "polygon").tolist()))
            if key in ("at", "probes") and isinstance(value, tuple) and value:
                points = self.mesh.to_plane(value).tolist()
                return tuple(points) if key == "at" else tuple(map(tuple, points))
            if isinstance(value, Table) and key not in ("mesh", "fit"):
                # A copy marks what it updates as set, and what is not set is inherited, or left to popfem.
                given = value.model_fields_set
                return value.model_copy(update={name: moved(inner, name) for name, inner in value if name in given})
            if isinstance(value, dict):
                return {name: moved(inner) for name, inner in value.items()}
            return tuple(map(moved, value)) if isinstance(value, tuple) else value

        projected: Self = moved(self)
        return projected

    @property
    def rate_names(self) -> list[str]:
        """The rates that may differ from one habitat to another."""
        return [name for name in type(self.rates).model_fields if name not in _CHOICES]

    @property
    def space_dimension(self) -> int:
        return self.mesh.dimension or 2

    @property
    def control_names(self) -> list[str]:
        return list(self.control)

    @classmethod
    def scalar_rates(cls) -> list[str]:
        return ["diffusion", "growth", "capacity", "mortality", "source", "preference"]

    def check_dimension(self, dimension: int) -> None:
        """Raise a Mistake at the first point, vector or formula that does not fit the mesh."""
        example = "[x]" if dimension == 1 else "[x, y]"
        for key, formula in self.kernels.items():
            is_known = formula.names <= {"distance", *self.parameters}
            if is_known and (fault := Kernel(formula, self.parameters, dimension).fault()):
                raise Mistake(key, fault)
        for key, value in walk(self):
            *parents, last = key.split(".")
            if isinstance(value, Formula | PythonRate) and "y" in value.names and dimension == 1:
                raise Mistake(key, "cannot depend on y, as the mesh is one-dimensional.")
            is_planar = isinstance(value, Formula) and value.turning_on(SLOPES[1])
            if dimension == 1 and (is_planar or (parents[-1:] == ["flux"] and last == "2" and parents[0] == "terms")):
                raise Mistake(key, 'cannot have a vector on a Gmsh file of one dimension. Use mesh.shape = "interval".')
            if not isinstance(value, tuple):
                continue
            if dimension == 1 and value and last in ("diffusion", "polygon", "line_source"):
                raise Mistake(key, "in this form needs a two-dimensional mesh, and this one is an interval.")
            if dimension == 2 and key.startswith("barrier.") and last == "at":
                raise Mistake(key, "is for an interval. In two dimensions, give line.")
            is_vector = last in ("at", "drift") or parents[-1:] in (["probes"], ["points"], ["layer_at"], ["line"])
            by_function = len(value) == 1 and isinstance(value[0], PythonRate)
            if is_vector and len(value) != dimension and not by_function:
                raise Mistake(key, f"needs {counted(dimension, 'number')}, as {example}, on this mesh.")

    @model_validator(mode="after")
    def _complete(self) -> Self:
        for own in self.species.values():  # so that the mesh marks the groups and sides that only a species names
            self.habitat.update({name: Habitat() for name in own.habitat if name not in self.habitat})
            self.boundary.update({name: _Marked() for name in own.boundary if name not in self.boundary})
        for key, value in walk(self):
            for name in value.taxis if isinstance(value, LocalRates) else ():
                require_species(name, [*self.crowds, *self.raster], f"{key}.taxis.{name}")
        for name, zone in self.zone.items():
            self._check_zone(f"zone.{name}", zone)
        for kind, own in self.species.items():
            for name in own.barrier.keys() - self.barrier.keys():
                raise Mistake(f"species.{kind}.barrier.{name}", f"is not placed. Add a table [barrier.{name}].")
        for species in self.kinds:
            for name in (*self.scalar_rates(), "drift") if self.zone or self.removal else ():
                self.values_of(name, species)  # which refuses a rate that a zone or a removal cannot change
            self._check_sources(species)
            self._check_movement(species)
            self._check_terms(species)
        if self.species:
            self._check_together()
        if self.mesh.dimension:
            self.check_dimension(self.mesh.dimension)
        return self

    def check_names(self) -> None:
        take_controls(self)
        if self.raster or self.mesh.raster is not None:
            self.as_marched()._check_rasters()
        check_plans(self)
        check_species(self.species, self.transfer, [*self.parameters, *(self.fit.parameters if self.fit else ())])
        for name, one in self.nearby.items():
            require_free(
                name, [*self.parameters, *self.species, *self.raster, *dict(self).get("totals", ())], f"nearby.{name}"
            )
            if one.of:
                require_species(one.of, [*self.species, *dict(self).get("totals", ())], f"nearby.{name}.of")
        self._lay_areas()

    def _lay_areas(self) -> None:
        """Give the mesh the shape of each place that is used: as "in NAME", and as NAME if that is free."""
        taken = {*VARIABLES, "lon", "lat", *self.parameters, *self.crowd_names, *self.raster}
        taken |= {*(self.fit.parameters if self.fit else ())}
        for name in self.zone.keys() & self.habitat.keys():
            raise Mistake(f"zone.{name}", "is the name of a habitat too. Choose another.")
        named = {name for _, one in self.formulas() for name in one.names} - taken
        placed = {*self.zone, *(one.place for one in self.event), *(one.around for one in self.barrier.values())}
        for name, barrier in self.barrier.items():
            if barrier.around:
                self.inside(barrier.around, f"barrier.{name}.around")
        for name, table in self.places.items():
            if name in named | placed and not getattr(table, "where", None):
                from popfem.cases.map_shapes import area_of  # Shapely is slow to import

                shape = area_of(table, f"zone.{name}", self.mesh)
                self.mesh.areas.update(dict.fromkeys([f"in {name}", *{name} & named], shape))

    def _check_zone(self, key: str, zone: Zone) -> None:
        known = [*self.scalar_rates(), "drift"]
        for action in ("multiply", "add"):
            for name in sorted(getattr(zone, action).keys() - known):
                raise Mistake(f"{key}.{action}.{name}", f"is no rate of this model. {suggest(name, known)}")
        for name, added in zone.add.items():
            if name == "drift" and not isinstance(added, tuple):
                zone.add[name] = (added,)
            elif name != "drift" and isinstance(added, tuple):
                raise Mistake(f"{key}.add.{name}", "must be one number or formula.")

    def _check_sources(self, species: str | None) -> None:
        key, lines = self.own("line_source", species)
        for index, source in enumerate(lines, start=1):
            if len(set(source.points)) < 2:
                raise Mistake(f"{key}.{index}.points", "has no length. Give two different points.")
        key, releases = self.own("release", species)
        if releases and not self.time:
            raise Mistake(key, "happens once, so it needs a [time] table. For a steady flow use point_source.")

    def _check_movement(self, species: str | None) -> None:
        key = self.rate_in(None, "diffusion", species)[0]
        if not (diffusion := self.values_of("diffusion", species)):
            remedy = "Give the diffusion coefficient, in length² per time" + ", or 0 if it stays put" * bool(species)
            raise Mistake(key, f"is missing. {remedy}.")
        if self.is_ecological(species) and any(isinstance(value, tuple) for value in diffusion):
            raise Mistake(key, "cannot be a tensor under ecological diffusion. Give one number or formula.")
        # The unknown is then u/w and not D u/w, which is sound only if D has no jump.
        if self.is_ecological(species) and self.diffusion_changes(species):
            used = {name for value in diffusion for name in value.names}
            uneven = (self._jumps(one) or not self.moves(one) for name in used for one in self.crowds.get(name, ()))
            if self._may_jump(diffusion) or ("u" in used and self._jumps(species)) or any(uneven):
                raise Mistake(
                    key,
                    "cannot both jump, at a border or between pixels, and depend on the time, the age or a density, "
                    'under ecological diffusion. Use diffusion_form = "fick", and give the jump as a preference.',
                )
        for name in (one for one in self.followed_by(species) if any(map(self._jumps, self.crowds.get(one, ())))):
            raise Mistake(
                self.rate_in(None, f"taxis.{name}", species)[0],
                f"{name} jumps at borders, where it has no gradient. Remove the taxis, or make its preference smooth.",
            )
        for name, edge in self.species[species].boundary.items() if species and not self.moves(species) else ():
            if edge.influx or edge.loss:
                raise Mistake(
                    f"species.{species}.boundary.{name}",
                    f"{species} does not move, so it cannot cross an edge. Remove this, or give it a diffusion.",
                )

    def _check_terms(self, species: str | None) -> None:
        for key in self.sloping(species):
            if self._jumps(species):
                remedy = "Make its preference or its ecological diffusion smooth."
                raise Mistake(key, f"takes the gradient of {species or 'u'}, which jumps at borders. {remedy}")
        for key, term in self.terms_of(species).items():
            # The error that rough diffusion leaves within a cell is bounded only for that of the rates.
            for one in (one for one in term.flux or () if sloped(one) & {"u", species}):
                for name in sorted(one.names & {*self.raster, *self.control}):
                    raise Mistake(key, f"cannot use both {name} and the gradient of u. Give that in rates.diffusion.")
        if self.output.establishment:
            self.require_individuals("output.establishment")

    def require_individuals(self, question: str) -> None:
        """Raise a Mistake at a term of the user's that does not say what becomes of one individual."""
        for kind in self.kinds:
            for key, term in self.terms_of(kind).items():
                if sloped(term.gain) or sloped(term.flux) - {"u", kind}:
                    remedy = "Give it as rates.drift or rates.taxis."
                    raise Mistake(key, f"has a gradient that {question} cannot follow for one individual. {remedy}")

    def _jumps(self, species: str | None) -> bool:
        """Whether its preference or its ecological diffusion can make its density jump."""
        preferences = dict(self.rate_in(habitat, "preference", species) for habitat in (None, *self.habitat))
        by_diffusion = self.is_ecological(species) and self._may_jump(self.values_of("diffusion", species))
        return self.moves(species) and (by_diffusion or self._may_jump(list(preferences.values())))

    def _check_together(self) -> None:
        if self.method.layer not in ("auto", "none") or self.method.layer_at:
            key = "method.layer_at" if self.method.layer_at else "method.layer"
            raise Mistake(key, "is for a case with no [species]. Remove it, and popfem refines the layers.")
        exact = {name: self.own("exact", name)[1] for name in self.species}
        if any(one and one.manufacture for one in exact.values()):
            for name in (name for name, one in exact.items() if not one):
                raise Mistake(f"species.{name}.exact", "is missing. A manufactured source needs that of every species.")

    def _may_jump(self, values: list[Any]) -> bool:
        """Whether a rate with these values in its habitats may be discontinuous in space."""
        breaks = (Formula("", node) for value in values for node in getattr(value, "breaks", ()))
        return (
            len({getattr(value, "tree", value) for value in values}) > 1
            or any(not one.names.isdisjoint(["x", "y", "lon", "lat"]) for one in breaks)
            or any(
                name in (*self.raster, *self.mesh.areas, *self.control)
                for value in values
                for name in getattr(value, "names", ())
            )
        )
