"""The dispersal of cohorts, by the forms of the dispersal model. Equal segments share matrices and factors."""

import functools
import itertools
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from popfem.cases.age_dispersal import AgeDispersalCase
from popfem.cases.formulas import Formula
from popfem.forms.equation import EdgeGain, Flux
from popfem.problems.sensitivity import VITAL
from popfem.problems.spatial.problem import Problem
from popfem.problems.structured.cohorts.hazards import LETHAL, Mortality
from popfem.problems.structured.cohorts.propagation import Propagator, Segments, Transport
from popfem.problems.structured.cohorts.vital import Totals
from popfem.problems.structured.in_space.assembly import Assembler, Signature, Upwind
from popfem.problems.structured.in_space.imex import (
    DIAGONAL,
    STAGES,
    DensePropagator,
    ImexPropagator,
    Stage,
    Survival,
    Tools,
    loads_of,
)
from popfem.problems.structured.in_space.leaps import Leaps
from popfem.problems.structured.in_space.references import Reference, References
from popfem.problems.structured.in_space.sites import SiteSpace
from popfem.runtime.parallel import anywhere
from popfem.runtime.recent import Recent
from popfem.runtime.tangents import TANGENT, linearly
from popfem.solvers.batches import Batches, Entries
from popfem.solvers.levels import Hierarchy
from popfem.solvers.linear import component_of
from popfem.solvers.operators import solve_roughly

_CROWDS = np.array([[1e-30], [1], [1e30]])  # totals at which rates are tried, to see whether anybody could move
#: Up to so many sites, and kinds of segment, a dense product is quicker than the solves of a segment.
_DENSE, _KINDS = 450, 4
_NEGLIGIBLE = 1e-14  # a hazard that is only rounding
#: The rates that are given at the sites, or that are part of the weight. Any other belongs to a term of the forms.
_ELSEWHERE = (*VITAL, "preference")
_MIDDLE = 2  # the stage at which SUPG is suited to a segment


class Dispersal:
    """The ``Movement`` of a case with ages and space. Every method is collective."""

    def __init__(self, case: AgeDispersalCase, problem: Problem, space: SiteSpace, adjoint: bool = False) -> None:
        """The ``adjoint`` one carries the space's weights times z, which no edge feeds."""
        self._case, self._problem, self._space, scope = case, problem, space, problem.scope
        self.assembler, self.leaps = Assembler(case, problem, space, adjoint), Leaps(case, problem, space, adjoint)
        fixed, levels = problem.edges.unknowns[problem.edges.unknowns < space.basis.size], space.basis.levels()
        free = ~np.isin(np.arange(space.basis.size), fixed)
        space.reweigh()
        self._plain, self._drifts = self.assembler.plain(), any(part.survey.drifts for part in problem.parts)
        #: Flags on the unknowns of each species: (unknowns, species).
        self._species = 1.0 * (component_of(space.basis.space)[:, None] == np.arange(space.sites.species))
        self.batches = Batches(
            self.assembler.pattern, fixed, Hierarchy(space.basis.space, free, levels) if levels else None
        )
        self.references, self._memory, self._stamps = References(space.sites, case.age.max), Recent(), itertools.count()

        def on_edges(*names: str) -> list[tuple[str, object]]:
            tables = (one for kind in case.kinds for one in case.conditions(kind).values())
            return [(f"{key}.{name}", getattr(table, name)) for key, table in tables for name in names]

        given = (
            pair
            for part in problem.parts
            for name, pairs in part.given.items()
            if name not in _ELSEWHERE
            for pair in pairs
        )
        moving = [*dict(given).items(), *(("jump", one.rate) for one in case.jump)]
        followed = [("taxis", Formula.of(name)) for kind in case.kinds for name in case.followed_by(kind)]
        crossings = itertools.product(case.barrier, ("permeability", "survival"), case.kinds)
        followed += [case.crossing(*one) for one in crossings]
        in_cells = moving if any(not isinstance(term, EdgeGain) for term, _ in self.assembler.loads) else []
        self._moving, self.signature, self._inflow = (
            Signature(rates, scope, case.age.max)
            for rates in (moving, moving + followed + on_edges("loss"), in_cells + on_edges("u", "influx"))
        )
        self.has_inflow = not adjoint and (not problem.edges.are_lethal or bool(self.assembler.loads))
        self.uses = self.signature.names | self._inflow.names | problem.sources.names
        self.flow_names = list(dict.fromkeys([*self.assembler.gains, *(f"edge {name}" for name in case.boundary)]))

    def _keys(self, signature: Signature, ages: np.ndarray, times: np.ndarray) -> list[bytes]:
        clocks = ages.tobytes(), signature.is_timed and times.tobytes()
        return self._memory.get((signature, clocks), lambda: signature(ages, times))

    def _at_clocks[T](
        self,
        name: Hashable,
        signature: Signature,
        ages: np.ndarray,
        times: np.ndarray,
        totals: Totals,
        make: Callable[[int], T],
        others: list[Hashable] | None = None,
    ) -> list[T]:
        """What ``make`` gives for each pair of an age and a time. It is called once for all that are alike."""
        stamp = next(self._stamps) if signature.names & set(totals.names) else None

        def made(index: int) -> T:
            self.assembler.set_clock(ages[index], times[index], totals, signature.names)
            return make(index)

        keys = zip(
            self._keys(signature, ages, times),
            itertools.repeat(None) if stamp is None else times,
            others or itertools.repeat(None),
            strict=False,
        )
        return [self._memory.get((name, stamp, key), functools.partial(made, index)) for index, key in enumerate(keys)]

    def moves(self, segments: Segments, totals: Totals) -> np.ndarray:
        scope, (ages, times) = self._problem.scope, segments.at(STAGES)

        def anybody(index: int) -> bool:
            given = {"a": min(ages[index], self._case.age.max), "t": min(times[index], scope.horizon)}
            given |= dict.fromkeys(self._case.total_names, _CROWDS) | {"u": 1.0}
            points = self._space.sites.points
            formulas = self._moving.formulas
            if anywhere(
                [scope.numbers("", one, points if one.names & {"x", "y"} else None, **given).any() for one in formulas]
            ):
                return True
            self.assembler.set_clock(ages[index], times[index], totals, self._moving.names)
            return self.assembler.acts_in_cells()  # a term may have no rate in the case

        flags = [
            self._memory.get(("moves", key), functools.partial(anybody, index))
            for index, key in enumerate(self._keys(self._moving, ages, times))
        ]
        return np.asarray(np.reshape(flags, (len(STAGES), -1)).any(axis=0))

    def _upwinds(self, segments: Segments, totals: Totals) -> list[Upwind]:
        if not self._drifts:
            return [self._plain] * len(segments)
        return self._at_clocks(
            "upwind",
            self.signature,
            *segments.at(STAGES[[_MIDDLE]]),
            totals,
            lambda _: self.assembler.upwind() or self._plain,
        )

    def _operators(self, ages: np.ndarray, times: np.ndarray, totals: Totals, upwinds: list[Upwind]) -> list[Stage]:
        """As stages without length or mortality, whose gains are those of the assembler."""

        def made(index: int) -> Stage:
            entries, gains = self.assembler.operator(upwinds[index])
            return Stage(Entries(entries), upwinds[index].mass, gains)

        return self._at_clocks("operator", self.signature, ages, times, totals, made, list(upwinds))

    def _stage(
        self, moving: Stage, upwind: Upwind, reference: Reference | None, length: float, names: list[str]
    ) -> Stage:
        def made() -> Stage:
            operator, gains = moving.operator, np.zeros((len(names), *self._species.T.shape))
            gains[[names.index(name) for name in self.assembler.gains]] = moving.gains
            if reference:
                rate = reference.rate
                operator = Entries(
                    operator.values
                    + self._memory.get((reference, upwind), lambda: self.assembler.mortality(rate, upwind))
                )
                gains[0] = (
                    -self._space.loads(self._plain.loads, (rate * self._space.weights).real[None]) * self._species.T
                )
            return Stage(
                operator, Entries(upwind.mass.values + DIAGONAL * length * operator.values), np.concatenate(gains)
            )

        return self._memory.get((moving, reference, f"{length:.11e}"), made)

    def propagators(
        self, segments: Segments, totals: Totals, transport: Transport, supplied: bool
    ) -> list[tuple[np.ndarray, Propagator]]:
        names, (ages, times) = transport.flow_names, segments.at(STAGES)
        hazards, references, remainder = self._mortalities(segments, totals, transport.mortality)
        upwinds, lengths, tools = self._upwinds(segments, totals), segments.lengths.tolist(), self._tools(names)
        operators = self._operators(ages, times, totals, upwinds * len(STAGES))
        known = functools.cache(functools.partial(self._stage, names=names))
        flat = list(map(known, operators, *map(itertools.cycle, (upwinds, references, lengths))))
        stages = [flat[index : index + len(segments)] for index in range(0, len(flat), len(segments))]
        supplies = self._supplies(ages, times, totals, transport, upwinds) if supplied else None
        sites, each = self._space.sites, list(zip(*stages, strict=True))
        landings = self.leaps.landings(ages, times, totals, len(STAGES))
        is_plain = (
            not (supplies or landings) and remainder is None and self.signature.names.isdisjoint(["t", *totals.names])
        )
        most_kinds = min(_KINDS, len(each) // 2) if "a" in self.signature.names else _KINDS  # each must serve again
        if not is_plain or sites.shared or sites.count > _DENSE or len(set(each)) > most_kinds:
            propagator = ImexPropagator(
                tools, segments.lengths, Survival(hazards), upwinds, stages, remainder, landings, *(supplies or ())
            )
            return [(np.arange(len(segments)), propagator)]

        def repeating(kind: tuple[Stage, ...]) -> tuple[np.ndarray, Propagator]:
            chosen = np.flatnonzero([one == kind for one in each])
            dtype = np.result_type(*(stage.system.values for stage in kind))
            responses = self._memory.get(
                kind, lambda: DensePropagator.responses_of(tools, lengths[chosen[0]], upwinds[chosen[0]], kind, dtype)
            )
            return chosen, DensePropagator(*responses, Survival(hazards[:, chosen]), sites)

        return list(map(repeating, dict.fromkeys(each)))

    def _mortalities(
        self, segments: Segments, totals: Totals, mortality: Mortality
    ) -> tuple[np.ndarray, Sequence[Reference | None], np.ndarray | None]:
        """μ in three parts: the hazards of what is common to all sites, each segment's reference, and what remains."""
        hazards = mortality.hazard(None, *segments.between(0 * STAGES[1:], STAGES[1:]))
        hazards = np.r_[np.zeros(len(segments)), hazards].reshape(len(STAGES), -1, 1)
        if mortality.is_uniform:
            return hazards, [None] * len(segments), None
        rates = mortality.above_floor(*segments.at(STAGES), totals).reshape(len(STAGES), len(segments), -1)
        common = self._space.sites.lowest(rates.min(axis=0))
        hazards = hazards + np.outer(STAGES, common * segments.lengths)[..., None]
        # The highest of the stages, so that what is left explicit never outweighs it.
        references = self.references.choose(segments, rates.max(axis=0) - common[:, None])
        rates = rates - (common[:, None] + [one.rate for one in references])
        sizes = np.abs(rates.real) if np.isrealobj(rates) else np.abs(rates.real) + np.abs(rates.imag) / TANGENT
        remains = (self._space.sites.peaks(sizes.max(axis=0)) * segments.lengths > _NEGLIGIBLE).any()
        return np.where(hazards.real > LETHAL, LETHAL, hazards), references, rates if remains else None

    def _supplies(
        self, ages: np.ndarray, times: np.ndarray, totals: Totals, transport: Transport, upwinds: list[Upwind]
    ) -> tuple[np.ndarray | None, np.ndarray, np.ndarray | None] | None:
        """At each stage of each segment: the load, its sums by way of gaining, and the fixed densities; or None."""
        if not (transport.supplies or self.has_inflow):
            return None
        names, space, shape = transport.flow_names, self._space, (len(STAGES), len(upwinds), -1)
        loads: list[np.ndarray] = []
        inflows, given = np.zeros((len(ages), len(names), space.sites.species)), None
        for name, supply in transport.supplies.items():
            values = supply(ages, times, totals)
            loads.append(loads_of(space, upwinds * len(STAGES), values))
            inflows[:, names.index(name)] = space.sites.accounts(values)
        if self.has_inflow:
            each = upwinds * len(STAGES)
            through = self._at_clocks(
                "edges",
                self._inflow,
                ages,
                times,
                totals,
                lambda index: (self.assembler.load_vectors(each[index]), self._problem.edges.values()),
                list(each),
            )
            young = (ages < self._case.age.max)[:, None]  # an open class has no density per unit age to be held at
            for index, (term, _) in enumerate(self.assembler.loads):
                loads.append(np.array([vectors[index] for vectors, _ in through]) * young)
                if not isinstance(term, Flux):
                    inflows[:, names.index(term.name)] += loads[-1].real @ self._species
            if not self._problem.edges.are_lethal:
                given = (np.array([values for _, values in through]) * young).reshape(shape)
        return np.sum(loads, axis=0).reshape(shape) if loads else None, inflows.reshape(shape), given

    def _tools(self, names: list[str]) -> Tools:
        def made() -> Tools:
            basis, parts = self._space.basis, self._problem.parts
            shares = np.zeros((len(self.batches.fixed), len(names), len(parts)))
            for edge in dict.fromkeys(name for part in parts for name in part.edges.on_edge):
                flags = basis.joined(
                    [np.isin(np.arange(one.basis.size), one.edges.on_edge.get(edge, [])) for one in parts]
                )
                shares[:, names.index(f"edge {edge}")] = (flags[:, None] * self._species)[self.batches.fixed]
            edges = shares.reshape(len(shares), len(names) * len(parts))
            edges /= np.maximum(edges.sum(axis=1, keepdims=True), 1)
            has_edges = any(part.edges.on_edge for part in parts)
            return Tools(
                self._space,
                self.batches,
                self._plain,
                edges,
                has_edges,
                self._species,
                [*names, "jumps"].index("jumps"),
            )

        return self._memory.get("tools", made)

    def settled(self, inflow: np.ndarray, loss: np.ndarray, segments: Segments, totals: Totals) -> np.ndarray:
        (upwind,), sites = self._upwinds(segments, totals), self._space.sites
        (moving,) = self._operators(*segments.at(STAGES[[_MIDDLE]]), totals, [upwind])
        stamp = (moving, tuple(sites.gather(np.array([hash(loss.tobytes())]))[:, 0]))
        matrix = self._memory.get(
            stamp, lambda: Entries(moving.operator.values + self.assembler.mortality(loss, upwind))
        )

        def held(arriving: np.ndarray) -> np.ndarray:
            right = self._space.loads(upwind.loads, arriving.astype(np.result_type(arriving, loss)))
            return self._space.at_sites(self.batches.solve([matrix], right))

        found = held(inflow[None])[0]
        if landings := self.leaps.landings(*segments.at(STAGES[[_MIDDLE]]), totals, 1):

            def left(real: np.ndarray) -> np.ndarray:
                return np.asarray(real - held(landings(0, slice(None), real[None]))[0].real)

            for _ in range(1 + np.iscomplexobj(found)):  # the second round gives the tangents their share
                missed = held(inflow + landings(0, slice(None), found[None]))[0] - found
                found = found + linearly(lambda real: solve_roughly(left, real, sites.shared, 1e-11, 200), missed)
        # Past its pole the solution changes sign; and at the pole of a closed habitat it is only rounding.
        entering, number = sites.total(np.array([inflow.real, found.real]))
        is_positive = sites.gather(inflow.real.min(initial=0)).min() >= -1e-2 * sites.peaks(inflow[None])[0]
        is_endless = is_positive and not 0 <= number <= 1e12 * self._case.age.max * entering
        return np.full_like(found, np.inf) if is_endless and entering > 0 else found

    def project(self, loads: np.ndarray) -> np.ndarray:
        """The values at the sites of the continuous densities that have these loads."""
        return self._space.at_sites(self.batches.solve([self._plain.mass] * len(loads), loads, free=True))

    def unknowns(self, values: np.ndarray) -> np.ndarray:
        """Those of the continuous densities that are nearest to these values."""
        return self.batches.solve(
            [self._plain.mass] * len(values), self._space.loads(self._plain.loads, values), free=True
        )

    def solve_mass(self, load: np.ndarray, given: np.ndarray) -> np.ndarray:
        """The unknowns that have this load in the free rows. The fixed ones keep their ``given`` values."""
        return np.asarray(self.batches.solve([self._plain.mass], load[None], given[None])[0])

    def next_round(self) -> None:
        self._memory.next_round()
        self.batches.memory.next_round()

    def forget(self) -> None:
        self._memory.clear()
        self.batches.memory.clear()
        if self._space.is_weighted:
            self._space.reweigh()
            self._plain = self.assembler.plain()
        self.references.forget(any(isinstance(one, complex) for one in self._problem.scope.constants.values()))

    def destroy(self) -> None:
        """Free every matrix."""
        self.batches.memory.clear()
        self.assembler.pattern.destroy()
