"""A case with ages and space on its mesh: the setting of its cohorts, their sources and their start."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import ufl

from popfem.cases.age_dispersal import AgeDispersalCase
from popfem.problems.age.rates import initial_rate, rates_over_age
from popfem.problems.age_dispersal.assembly import Signature
from popfem.problems.age_dispersal.checks import check_over_age
from popfem.problems.age_dispersal.movement import Dispersal
from popfem.problems.age_dispersal.sites import SiteSpace
from popfem.problems.cohorts.evolution import Cohorts
from popfem.problems.cohorts.passage import Supply
from popfem.problems.cohorts.population import Population, Setting
from popfem.problems.cohorts.state import State, density_of, initial_state
from popfem.problems.cohorts.vital import NOBODY, Totals
from popfem.problems.dispersal.builder import build
from popfem.problems.dispersal.meshing import Meshed
from popfem.problems.dispersal.stability import tilt_of_modes
from popfem.runtime.compiler import compile_expression
from popfem.runtime.parallel import largest, on_root, smallest

#: Of the polynomials in age and time. With the scheme of the legs, it gives order 3.
AGE_DEGREE = 2
_FINER = 6  # degrees of the rule that projects the initial density, which is used once


@contextmanager
def open_habitat(case: AgeDispersalCase, mesh: Meshed) -> Iterator["Habitat"]:
    """Compile a case on a mesh that was made whole. Collective."""
    on_root(lambda: check_over_age(case, mesh.landscape))  # type: ignore[arg-type]
    habitat = Habitat(case, mesh)
    try:
        yield habitat
    finally:
        habitat.movement.destroy()


class Habitat:
    """``problem`` is the dispersal problem that one cohort follows. Every method is collective."""

    def __init__(self, case: AgeDispersalCase, mesh: Meshed) -> None:
        self.case, self.problem = case, build(case, mesh.domain)
        self.space = SiteSpace(self.problem.basis, case.method.spectral)
        self._patched = case.with_patches(self.problem.scope.in_cells_of) if mesh.domain.patchwork else case
        self._average_round(self.space)
        self.movement = Dispersal(case, self.problem, self.space)
        kinds = sorted({source.key.split(".")[0] for source in self.problem.sources.sources})
        supplies: dict[str, Supply] = {kind: partial(self._sources, kind) for kind in kinds}
        supplies |= {"source": self._manufactured} if self.problem.manufactured else {}
        self._setting = Setting(self.problem.scope, self.space.sites, self.movement, supplies)
        self._reaches = {rate.key: rate.reach for rate in rates_over_age(case)}

    def _average_round(self, space: SiteSpace) -> None:
        """Have the scope give any rasters as their averages round these sites."""
        scope, sites = self.problem.scope, space.sites
        if scope.pixels and sites.points is not None:
            from popfem.problems.pixels.sites import SiteAverages

            scope.sites = scope.sites or SiteAverages(scope.pixels, scope.parameters)
            scope.sites.add(space.reference, sites.points, sites.cells)

    def population(self, frozen: bool = False) -> Population:
        """With the scope's present parameters. Any that was made before can no longer be used."""
        self._fields: dict[tuple[str, bytes], np.ndarray] = {}
        return Population(self._patched, self._setting, AGE_DEGREE, frozen)

    def cohorts(self, exactly: bool = False) -> Cohorts:
        """The evolution of a new population from the case's start."""
        population = self.population()
        return Cohorts(population, lambda: self.start(population), exactly)

    def start(self, population: Population) -> State:
        """The initial density, projected in each cell by a finer rule than that of the sites, and the releases."""
        written = initial_rate(population.case)
        fine = self.space if self.case.method.spectral else SiteSpace(self.problem.basis, finer=_FINER)
        self._average_round(fine)
        density, ages = (
            density_of(population, written, fine.sites),
            sorted({release.age for release in self.case.release}),
        )
        loads = np.zeros((len(ages), self.problem.basis.size), population.dtype)
        for index, release in enumerate(self.case.release, start=1):
            loads[ages.index(release.age)] += self.problem.releases.load(f"release.{index}", t=self.case.start)
        released = self.movement.project(loads) if ages else None
        return initial_state(
            population, written, lambda ages: self.space.of_cells(fine.conserving(density(ages))), released
        )

    def _sources(self, kind: str, ages: np.ndarray, times: np.ndarray, totals: Totals) -> np.ndarray:
        """The sources at points or along lines, as the densities that have their loads."""
        scope, found = self.problem.scope, np.zeros((len(ages), self.space.sites.count))
        for source in (one for one in self.problem.sources.sources if one.key.startswith(kind)):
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
    def _missing_source(self) -> object:
        problem, equation = self.problem, self.problem.equation
        assert problem.exact
        missing = equation.terms[-1].value(equation.densities)
        ageing = 0 if self.case.time else ufl.diff(problem.exact.ufl, problem.scope.symbols["a"])
        return compile_expression(missing + ageing, self.space.reference)

    def _manufactured(self, ages: np.ndarray, times: np.ndarray, totals: Totals) -> np.ndarray:
        found, cells = np.zeros((len(ages), self.space.sites.count)), self.space.sites.cells.astype(np.int32)
        crowding = self.case.crowding
        for row in np.flatnonzero(ages < self.case.age.max):
            self.movement.assembler.set_clock(ages[row], times[row], totals, crowding)
            found[row] = self._missing_source.eval(self.problem.domain.mesh, cells).ravel()  # type: ignore[attr-defined]
        return found

    def scale_along_drift(self) -> np.ndarray | float:
        """exp(V·x/2D), with the sums of V and D over a life. Unscaled, a long river would pass for an endless one."""
        problem, case = self.problem, self.case
        if problem.rates.drift is None:
            return 1.0
        ages = np.linspace(0, case.age.max, 2 * min(case.age_cells, 200) + 1)[1::2]
        keys = Signature([*problem.given["diffusion"], *problem.given["drift"]], problem.scope, case.age.max)(
            ages, ages * 0 + case.start
        )
        diffusion, drift = np.zeros(1), np.zeros(1)
        for key in dict.fromkeys(keys):
            self.movement.assembler.set_clock(ages[keys.index(key)], case.start, NOBODY, case.total_names)
            survey = problem.survey()
            diffusion, drift = diffusion + keys.count(key) * survey.diffusion, drift + keys.count(key) * survey.drift
        if (tilt := tilt_of_modes(problem, replace(survey, diffusion=diffusion, drift=drift))) is None:
            return 1.0
        tilt = np.clip(tilt - (largest(tilt) + smallest(tilt)) / 2, -300, 300)
        return np.exp(self.space.at_sites(tilt[None])[0])
