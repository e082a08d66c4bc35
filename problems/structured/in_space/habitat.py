"""A case with ages and space on its mesh: the setting of its cohorts, their sources and their start."""

from functools import cached_property, partial

import numpy as np
import ufl
from dolfinx import fem

from popfem.cases.age_dispersal import AgeDispersalCase
from popfem.forms.equation import MissingSource
from popfem.problems.spatial.builder import build
from popfem.problems.spatial.long_run import joint_scaling
from popfem.problems.spatial.meshing import Meshed
from popfem.problems.spatial.survey import Survey
from popfem.problems.structured.cohorts.dynamics import CohortDynamics
from popfem.problems.structured.cohorts.population import Population, Setting
from popfem.problems.structured.cohorts.propagation import Supply
from popfem.problems.structured.cohorts.state import OfAges, State, density_of, initial_state
from popfem.problems.structured.cohorts.vital import NOBODY, Totals
from popfem.problems.structured.in_space.assembly import Signature
from popfem.problems.structured.in_space.checks import check_over_age
from popfem.problems.structured.in_space.movement import Dispersal
from popfem.problems.structured.in_space.sites import SiteSpace
from popfem.problems.structured.rates import AgeRate, rates_over_age
from popfem.runtime.compiler import compile_expression
from popfem.runtime.parallel import largest, on_root, smallest

_FINER = 6  # degrees of the rule that projects the initial density, which is used once


class Habitat(CohortDynamics[AgeDispersalCase]):
    """``problem`` is the dispersal problem that one cohort follows, on a mesh that was made whole."""

    def __init__(self, case: AgeDispersalCase, mesh: Meshed) -> None:
        super().__init__()
        on_root(lambda: check_over_age(case, mesh.landscape) if mesh.landscape else None)
        self.problem = problem = build(case, mesh.domain)
        self.case = case.with_patches(problem.scope.in_cells_of) if mesh.domain.patchwork else case
        self.space = SiteSpace(problem, case.kinds)
        self.movement = Dispersal(case, problem, self.space)
        self.callback(self.movement.destroy)
        kinds = sorted({source.key.split(".")[-2] for source in problem.sources.sources})
        supplies: dict[str, Supply] = {kind: partial(self._sources, kind) for kind in kinds}
        supplies |= {"source": self._manufactured} if problem.manufactured else {}
        # A release is far narrower than any cohort, and so changes faster. An older checkpoint carries on as it began.
        stretches = 4 if case.mesh.edition > 1 else 1
        events = self._releases, self.movement.leaps.spread, self.movement.leaps.nearby
        self.setting = Setting(problem.scope, self.space.sites, self.movement, supplies, (), stretches, *events)
        self._reaches = {rate.key: rate.reach for rate in rates_over_age(case)}
        self._fields: dict[tuple[str, bytes], np.ndarray] = {}

    def population(self, frozen: bool = False) -> Population:
        self._fields = {}
        return super().population(frozen)

    def start(self, population: Population) -> State:
        """The initial densities, projected in each cell by a finer rule than that of the sites, and the releases."""
        case, ages = self.case, self.case.release_ages
        fine = self.space if case.method.spectral else SiteSpace(self.problem, case.kinds, _FINER)
        loads = np.zeros((len(ages), self.problem.basis.size), population.dtype)
        for kind in case.kinds:
            for index, release in enumerate(case.own("release", kind)[1], start=1):
                key = f"species.{kind}.release.{index}" if kind else f"release.{index}"
                loads[ages.index(release.age)] += self.problem.releases.load(key, t=case.start)

        def projected(written: AgeRate) -> OfAges:
            density = density_of(population, written, fine.sites)
            return lambda ages: self.space.of_cells(fine.conserving(density(ages)))

        return initial_state(population, projected, self.movement.project(loads) if ages else None)

    def _releases(self, index: int, time: float) -> list[tuple[float, np.ndarray]]:
        """The age and the number per area of each release of an event."""
        loads, releases = self.problem.events.releases[index], self.case.event[index].release
        ages = [releases[int(source.key.rpartition(".")[2]) - 1].age for source in loads.sources]
        numbers = [self.movement.project(loads.load(source.key, t=time)[None])[0] for source in loads.sources]
        return list(zip(ages, numbers, strict=True))

    def _sources(self, kind: str, ages: np.ndarray, times: np.ndarray, totals: Totals) -> np.ndarray:
        """The sources at points or along lines, as the densities that have their loads."""
        scope, found = self.problem.scope, np.zeros((len(ages), self.space.sites.count))
        for source in (one for one in self.problem.sources.sources if one.key.split(".")[-2] == kind):
            reach = self._reaches.get(f"{source.key}.rate", self.case.age.max)
            keys = Signature([(source.key, source.rate)], scope, reach)(ages, times)
            fields = {key: self._fields.get((source.key, key)) for key in keys}
            for key, age, time in zip(keys, ages, times, strict=True):
                if fields[key] is None:
                    load = self.problem.sources.load(source.key, a=min(age, reach), t=min(time, scope.horizon))
                    fields[key] = self.movement.project(load[None])[0]
            if "t" not in source.rate.names:
                self._fields |= {(source.key, key): field for key, field in fields.items() if field is not None}
            found = found + np.array([fields[key] for key in keys]) * (ages < reach)[:, None]
        return found

    @cached_property
    def _missing_sources(self) -> list[fem.Expression]:
        """That of each species. At rest the terms leave out its ageing."""
        equation, age = self.problem.equation, self.problem.scope.symbols["a"]
        terms = (term for term in equation.terms if isinstance(term, MissingSource))
        missing, found = {term.component: term.value(equation.densities) for term in terms}, []
        for part in self.problem.parts:
            assert part.exact
            ageing = 0 if self.case.time else ufl.diff(part.exact.ufl, age)
            source = missing[part.name] + ageing if part.name in missing else self.problem.scope.constant(0)
            found.append(compile_expression(source, self.space.reference))
        return found

    def _manufactured(self, ages: np.ndarray, times: np.ndarray, totals: Totals) -> np.ndarray:
        found, cells = np.zeros((len(ages), self.space.sites.count)), self.space.sites.cells.astype(np.int32)
        crowding = self.case.crowding
        for row in np.flatnonzero(ages < self.case.age.max):
            self.movement.assembler.set_clock(ages[row], times[row], totals, crowding)
            found[row] = np.ravel([one.eval(self.problem.domain.mesh, cells) for one in self._missing_sources])
        return found

    def mode_scaling(self) -> np.ndarray | float:
        """exp(V·x/2D), with the sums of V and D over a life. Unscaled, a long river would pass for an endless one."""
        problem, case = self.problem, self.case
        if not (parts := [part for part in problem.parts if part.survey.drifts]):
            return 1.0
        ages = np.linspace(0, case.age.max, 2 * min(case.age_cells, 200) + 1)[1::2]
        keys, sums = self.movement.signature(ages, np.full(len(ages), case.start)), dict[str, Survey]()
        for key in dict.fromkeys(keys):
            self.movement.assembler.set_clock(ages[keys.index(key)], case.start, NOBODY, case.total_names)
            sums = {part.name: part.survey().added(keys.count(key), sums.get(part.name)) for part in parts}
        if (log_scaling := joint_scaling(problem, parts, list(sums.values()))) is None:
            return 1.0
        log_scaling = np.clip(log_scaling - (largest(log_scaling) + smallest(log_scaling)) / 2, -300, 300)
        return np.asarray(np.exp(self.space.at_sites(log_scaling[None])[0] / self.space.weights))
