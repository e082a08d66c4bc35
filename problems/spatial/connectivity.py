"""The model whose answer is the journeys of single individuals, and not a population."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from popfem.analyses.accuracy.work import dispersal_work
from popfem.analyses.figures import Figure, areas_of
from popfem.analyses.solution import Scales
from popfem.analyses.summary import Address, name_of, nested
from popfem.cases.dispersal import DispersalCase
from popfem.cases.loading import located
from popfem.problems.model import Request
from popfem.problems.pixels.homogenisation import Homogenised
from popfem.problems.spatial.builder import build
from popfem.problems.spatial.coverage import Coverage, Layer, for_species
from popfem.problems.spatial.journeys import Journeys
from popfem.problems.spatial.meshing import Meshed
from popfem.problems.spatial.model import DispersalModel
from popfem.problems.spatial.problem import Problem
from popfem.problems.spatial.roughness import Conductance
from popfem.problems.spatial.solution import DispersalSolution
from popfem.runtime.errors import InputError, SolverError
from popfem.runtime.parallel import anywhere, largest, total
from popfem.runtime.progress import report
from popfem.solvers.linear import peak

_SLIVER = 1e-6  # of a cell
_LEAST = 1e-250  # a smaller chance is lost to rounding
_WORDS = {"connect": "The journey", "links": "The link", "resistances": "The resistance"}


@dataclass(kw_only=True)
class JourneySolution(DispersalSolution):
    """Its frame is the time spent on the way, and it has no figures of a density."""

    has_density = False

    @cached_property
    def figures(self) -> list[Figure]:
        return [*areas_of(self.summary), *self.derived]

    def part(self, species: str) -> "JourneySolution":
        return self

    def at(self, points: np.ndarray) -> np.ndarray:
        return self.basis.evaluator(points)(self.unknowns())

    def mass(self) -> float:
        return 0.0

    def gap(self, other: "JourneySolution") -> np.ndarray:
        return self.differences(other)


class Connectivity(DispersalModel):
    """Journeys to each of some ``targets`` in turn, under the rates of the start."""

    def __init__(self, case: DispersalCase, targets: list[str]) -> None:
        """By default the targets are the zones, or else the habitats."""
        self._targets = list(dict.fromkeys(targets or case.zone or case.places))
        if not self._targets:
            raise InputError("--to is missing. Name an edge, or give the case a [zone.NAME] for each place.")
        self._is_frozen = bool(case.event) or any(not rate.names.isdisjoint(case.clocks) for _, rate in case.dynamics())
        super().__init__(case.for_journeys([name for name in self._targets if name not in case.places]))
        self.in_time = False

    @property
    def resolution(self) -> Any:
        return replace(super().resolution, steps=None)

    def error_sources(self, all_kept: bool = False) -> list[Any]:
        return self.sources_in_space(all_kept)

    def conclude(self, answer: DispersalSolution, solved: Collection[DispersalSolution]) -> None:
        if self._is_frozen:
            warning = "Something in this case changes with time. Journeys have the rates of the start, and no events."
            answer.summary["warnings"].append(warning)

    def _solved_on(self, mesh: Meshed, request: Request[DispersalCase, DispersalSolution]) -> JourneySolution:
        with request.clock.stage("compile", "Compiling and assembling the equations"):
            tensors = request.resolution.tensors(mesh.domain) if isinstance(request.resolution, Homogenised) else None
            problem = build(request.case.as_marched(), mesh.domain, tensors=tensors)
            places = [*problem.domain.habitat_names, *problem.zones]
            journeys = Journeys(problem, places)
        with journeys, request.clock.stage("solve", "Following the journeys"):
            return _Solve(request, problem, journeys, self._targets).solution(mesh)


class _Solve:
    """One solve. Every method is collective."""

    def __init__(self, request: Request, problem: Problem, journeys: Journeys, targets: list[str]) -> None:
        self._request, self._problem, self._journeys, self._targets = request, problem, journeys, targets
        self._case, self._probes = request.case, np.array(request.case.output.probes)
        self._component = journeys.system.component
        areas = {name: float(total(load[self._component == 0].sum())) for name, load in journeys.loads.items()}
        #: The load of one individual of each species, anywhere in each place.
        self._starts = {name: journeys.loads[name] / area for name, area in areas.items() if area > 0}
        self._coverages: list[Coverage] = []
        self._duals: list[tuple[np.ndarray, np.ndarray]] = []
        self._spreads: dict[Address, float] = {}
        #: Each probe, followed by any points at which its true figures may lie; and flags on the cells of those.
        self._around, self._blurred = self._probes[:, None], np.zeros(len(problem.domain.cells), dtype=bool)
        if isinstance(request.resolution, Homogenised) and len(self._probes):
            self._blur_probes()

    def _blur_probes(self) -> None:
        """The true h at a probe is the homogenised h of a point nearby. Add points as far off, and flag their cells."""
        domain, corners = self._problem.domain, self._problem.domain.cell_map.corners
        each = (Conductance.of(part.scope, part.given, part.is_ecological) for part in self._problem.parts)
        contrasts = np.max([np.log(np.divide(*one.means())) for one in each if one.names], axis=0)
        placed, around = domain.locate(self._probes), np.zeros((len(self._probes), *corners.shape))
        for probe, cell, at in zip(np.arange(len(around))[placed.mine], placed.cells, placed.reference, strict=True):
            share = min(contrasts[cell] ** 0.5 / 2, 1 - _SLIVER)  # of the way to each corner
            around[probe] = domain.cell_map.push_forward(domain.nodes[[cell]], at + share * (corners - at))
        self._around, self._blurred[placed.cells] = np.hstack([self._around, total(around)]), True

    def _fault(self, name: str, message: str) -> InputError:
        return InputError(located(self._case.path, f"--to {name}", message))

    def _target(self, name: str, share: float) -> np.ndarray:
        """The unknowns of the cells that have more than this share in it; or, if none has, of those that have most."""
        if name in self._journeys.shares:
            if name not in self._starts:
                raise self._fault(name, "this place is empty, so nobody can reach it. Check where it lies.")
            share = min(share, (1 - _SLIVER) * largest(self._journeys.shares[name]))
        return self._journeys.unknowns_of(name, share)

    def _figures(self, name: str, chances: np.ndarray, each: Iterable[tuple[Layer, Layer]]) -> dict[Address, Any]:
        """Those of one target, given the unknowns of h, and each species' h and w. It notes the probes' spreads."""
        found: dict[Address, float | None] = {}
        for index, (kind, ((basis, h), (_, w))) in enumerate(zip(self._case.kinds, each, strict=True)):
            above: Address = ("species", kind) if kind else ()
            at = basis.evaluator(np.concatenate(self._around)) if len(self._probes) else lambda _: np.zeros(0)
            near, waits = (at(one).reshape(self._around.shape[:2]) for one in (h, w))
            for probe, (chance, wait) in enumerate(zip(near, waits, strict=True)):
                time = np.maximum(wait / np.maximum(chance, _LEAST), 0)
                for key, values in (("chance", np.clip(chance, 0, 1)), ("time", time)):
                    address = *above, "connect", name, key, probe
                    found[address] = float(values[0]) if key == "chance" or chance[0] > _LEAST else None
                    self._spreads.setdefault(address, float(np.abs(values - values[0]).max()))
            for origin, load in self._starts.items():
                link = float(total((load * chances)[self._component == index].sum()))
                found[*above, "links", origin, name] = 1.0 if origin == name else float(np.clip(link, 0, 1))
        return found

    def _visits(self, name: str, chances: np.ndarray) -> np.ndarray:
        """u for those who set out for a target, and for all the starts, each over its own chance, however small."""
        system, basis = self._journeys.system, self._problem.basis
        others = [load for origin, load in self._starts.items() if origin != name]
        for point in self._probes:
            each = (part.load(part.evaluator(point[None], testing=True), np.ones(1)) for part in basis.parts)
            others.append(basis.joined(list(each)))
        fellows = [self._starts[one] for one in self._targets if one != name and one in self._starts]
        if not others:
            others = [(everywhere := system.apply_mass(np.ones(len(chances)))) / total(everywhere.sum())]
        weighted = np.sum([load / max(abs(float(total(load @ chances))), _LEAST) for load in others], axis=0)
        # So large a load would overflow in the solver's norms, and only the shape of this u is used.
        return system.solve_each(np.array([np.sum(fellows or others, axis=0), weighted / (peak(weighted) or 1)]))

    def _to(self, name: str, share: float, maps: list[tuple[np.ndarray, np.ndarray]] | None) -> dict[Address, Any]:
        """The figures of one target. With ``maps``, u and h join those, and all else that it shows is kept."""
        journeys, basis, target = self._journeys, self._problem.basis, self._target(name, share)
        with journeys.to(target) as (chances, times):
            each = list(zip(journeys.tests(chances), journeys.tests(times), strict=True))
            found = self._figures(name, chances, each)
            if maps is None:
                return found
            if anywhere(~np.isfinite(times)):
                raise SolverError(
                    "The journeys cannot be found. Check that a sparse population moves, at finite rates."
                )
            if not anywhere(~target & (chances > _LEAST)) and anywhere(~target):
                raise self._fault(name, "nobody can reach it from outside. Look for a barrier or a gap round it.")
            visits, dual = self._visits(name, chances)
        maps.append((visits, chances))
        self._duals += [(basis.function(dual).x.array, basis.function(one).x.array) for one in (chances, times)]
        for kind, (h, w) in zip(self._case.kinds, each, strict=True):
            w[1].x.array[:] /= np.where(h[1].x.array > 0, h[1].x.array, np.nan)  # which leaves the mean time
            self._coverages += [
                for_species(
                    kind, Coverage(f"chance-{name}", "chances", f"chance of reaching {name}", "chance", [h], (0, 1))
                ),
                for_species(kind, Coverage(f"time-{name}", "times", f"time to {name}", "mean time", [w], (0, np.inf))),
            ]
        return found

    def _all(self, share: float, maps: list[tuple[np.ndarray, np.ndarray]] | None = None) -> dict[Address, Any]:
        found: dict[Address, Any] = {}
        for index, name in enumerate(self._targets):
            report(f"Journeys to {name}", index / len(self._targets))
            found |= self._to(name, share, maps)
        if len(self._targets) > 1 and len(self._case.kinds) == 1:
            resistances = self._journeys.resistances([self._target(name, share) for name in self._targets])
            for (first, second), value in np.ndenumerate(resistances):
                if np.isfinite(value):
                    found["resistances", self._targets[first], self._targets[second]] = float(value)
        return found

    def solution(self, mesh: Meshed) -> JourneySolution:
        problem, basis, domain, maps = self._problem, self._problem.basis, mesh.domain, list[Any]()
        found, shares = self._all(0.5, maps), self._journeys.shares
        is_cut = np.any(
            [np.abs(shares.get(name, 0 * domain.areas()) - 0.5) < 0.5 - _SLIVER for name in self._targets], 0
        )
        # Where cells lie only partly in a target, the truth is between the answers without them and with them.
        bounds = [self._all(share) for share in (1 - _SLIVER, _SLIVER)] if anywhere(is_cut) else []
        area = float(total(domain.areas().sum()))
        summary: dict[str, Any] = {"unknowns": basis.count, "cells": domain.cell_count, "degree": basis.degree}
        summary |= {"route": "the backward equation", "iterations": 1, "area": area, "targets": self._targets}
        empty: dict[str, Any] = {name: {"chance": [], "time": []} for name in self._targets}
        summary |= {"connect": empty, "links": {}} if not self._case.species else {}
        summary |= nested(found) | {"warnings": list(domain.warnings)}
        corridors = self._journeys.corridors(maps)
        flux = Coverage("flux", "flux", "flux of those who arrive", "journeys per width", [corridors], (0, np.inf))
        visits = basis.function(sum(u for u, _ in maps))
        pace = max(one.transport_rate for one in problem.surveys())
        solves = len(self._targets) * (1 + len(bounds))
        return JourneySolution(
            case=self._case,
            u=self._coverages[0].layers[0][1],
            summary=summary,
            tables=self._tables(found),
            resolution=self._request.resolution,
            scales=Scales(1.0, 1 / area, pace),
            problem=problem,
            meshed=mesh,
            frames={0.0: visits.x.array},
            coverages=[flux, *self._coverages],
            duals=self._duals,
            derived=list(self._derived(found, bounds)),
            cut_cells=is_cut | self._blurred,
            work=dispersal_work(basis.count, domain.dimension, basis.degree) * (1 + solves / 4),
        )

    def _tables(self, found: dict[Address, Any]) -> dict[str, dict[str, np.ndarray]]:
        rows = [
            (at[1] if at[0] == "species" else "", *at[-2:], value, found.get(("resistances", *at[-2:])))
            for at, value in found.items()
            if at[-3] == "links"
        ]
        columns = zip(("species", "from", "to", "chance", "resistance"), np.array(rows, object).T, strict=False)
        return {"links": {key: one for key, one in columns if key != "species" or self._case.species}} if rows else {}

    def _derived(self, found: dict[Address, Any], bounds: list[dict[Address, Any]]) -> Iterator[Figure]:
        """A chance is judged beside itself. A link from a place that is no target is refined for only if cheap."""
        for address, value in ((address, value) for address, value in found.items() if value is not None):
            path = address[2:] if address[0] == "species" else address
            size, is_minor = max(abs(value), _LEAST), path[0] == "links" and path[1] not in self._targets
            spread = max((abs((other.get(address) or 0) - value) for other in bounds), default=0.0)
            words, spread = f"{_WORDS[str(path[0])]} ({name_of(address)})", spread + self._spreads.get(address, 0)
            yield Figure("derived", "", address, words, value, size, 10 * size * is_minor, spread=spread)
