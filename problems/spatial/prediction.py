"""The density at sample points, and its derivatives by parameters, from the tangent equations."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from dolfinx import fem

from popfem.analyses.differences import slope
from popfem.analyses.fitting.differenced import Differenced
from popfem.analyses.interfaces.prediction import Predictor
from popfem.analyses.periodic import settled_cycle
from popfem.analyses.resolution import Resolution
from popfem.cases.dispersal import DispersalCase
from popfem.cases.samples import Samples
from popfem.meshes.domain import Domain
from popfem.problems.sampling import WeightedSum, in_first_periods, sampled, samples_of, stops_of
from popfem.problems.spatial.adjoint.derivatives import Derivatives
from popfem.problems.spatial.adjoint.goals import Goal
from popfem.problems.spatial.adjoint.lagrangian import Wanted
from popfem.problems.spatial.backward import Tape
from popfem.problems.spatial.builder import build
from popfem.problems.spatial.community import settle_again
from popfem.problems.spatial.cycle import FromState, Shooting, is_fed
from popfem.problems.spatial.floquet import Seasons, floquet_growth
from popfem.problems.spatial.long_run import SolveRecord
from popfem.problems.spatial.meshing import meshed
from popfem.problems.spatial.probes import Probes
from popfem.problems.spatial.problem import Problem
from popfem.problems.spatial.sensitivities import ParameterLoads, Sensitivities
from popfem.problems.spatial.transient import Dispersal
from popfem.runtime.errors import SolverError
from popfem.solvers.linear import peak
from popfem.solvers.nonlinear import tangent_solve
from popfem.solvers.system import STEADY, System, Tangent

_LINEAR = 0.3  # of the density: the largest change that its derivatives are trusted to predict
_MANY = 4  # parameters, from which a new factorisation at each stage costs less than iterating with an old one
_ROUGH = 1.0  # the tolerance of an adjoint that keeps the steps of the run, which give its gradient three digits


def samples_on(case: DispersalCase, domain: Domain) -> Samples:
    """The case's samples, each checked to lie in the domain. Collective."""
    return samples_of(case, domain.dimension, lambda points: domain.locate(points).found)


@contextmanager
def open_predictor(
    case: DispersalCase, names: list[str], resolution: Resolution, derivatives: bool
) -> Iterator[Predictor]:
    """Mesh and compile a case for repeated solves. Collective."""
    assert resolution.mesh
    domain = meshed(case.as_marched(), resolution.mesh).domain
    samples, problem = samples_on(case, domain), build(case.as_marched(), domain, varying=names)
    at_samples = Probes(problem, case.mesh.to_plane(samples.points), samples.species)
    with problem.system() as system:
        if case.seasons and not case.time:
            yield Differenced(_OnCycle(case, problem, system, at_samples, samples), samples, names, derivatives)
        else:
            goal = Goal("", probes=at_samples) if samples.since is None else Goal("", traps=at_samples)
            with Derivatives(problem, system, goal, Wanted(names, ()), _ROUGH) as adjoint:
                predictor = DispersalPredictor(problem, system, at_samples, samples, names, derivatives, adjoint)
                yield predictor
                predictor.release()


class _OnCycle:
    """What the samples find on the settled cycle, as ``Differenced`` calls it."""

    def __init__(
        self,
        case: DispersalCase,
        problem: Problem,
        system: System,
        at_samples: Probes,
        samples: Samples,
    ) -> None:
        assert case.seasons and problem.time
        self._problem, self._system, self._at_samples = problem, system, at_samples
        self._period, self._tolerance = case.seasons.period, case.method.goal
        self._samples, self._count = in_first_periods(samples, self._period)
        self._longer = replace(problem, time=problem.time.model_copy(update={"end": self._count * self._period}))

    def __call__(self, parameters: Mapping[str, float], is_nearby: bool) -> np.ndarray:
        self._problem.update(self._system, parameters)
        self._system.forget_factors()
        if not is_nearby:
            seasons, record = Seasons(self._problem, self._system, self._period, self._tolerance), SolveRecord()
            if not is_fed(seasons):
                floquet_growth(seasons, record)
            self._search = Shooting(seasons, record.growth_rate)
            settled_cycle(self._search, record.growth_rate)
            self._kinks = np.add.outer(self._period * np.arange(self._count), seasons.stops).ravel().tolist()
        state = self._search.nearby() if is_nearby else self._search.state
        times = np.add.outer(self._period * np.arange(self._count), self._search.times).ravel().tolist()
        evolution = FromState(self._longer, self._system, state, times)

        def measure(_: float, chosen: np.ndarray) -> np.ndarray:
            return self._at_samples(self._system.function)[None, chosen]

        return sampled(evolution, self._samples, 1, measure, kinks=self._kinks)[0]


class DispersalPredictor:
    """Each tangent s = du/dp solves F_u s + F_p = 0, with the factors of the solve itself.

    Many are solved as one batch. A few, and those that move a fixed edge, are carried by the solvers one by one.
    """

    def __init__(
        self,
        problem: Problem,
        system: System,
        at_samples: Probes,
        samples: Samples,
        names: list[str],
        derivatives: bool,
        adjoint: Derivatives,
    ) -> None:
        """The goal of ``adjoint`` is ``at_samples``."""
        self.names, self._problem, self._system, self.samples = names, problem, system, samples
        self._at_samples, self._adjoint, self.cost = at_samples, adjoint, 1.0
        wanted, symbols = names if derivatives else [], problem.scope.symbols
        batch = [name for name in wanted if name not in problem.edges.names]
        is_plain = not (system.function.ufl_element().is_mixed or problem.events or problem.kernels)
        suits = is_plain and getattr(problem.time, "theta", None) != 0
        self._batch = batch if suits and len(batch) >= _MANY else []
        self._tangents = {name: Tangent(system, symbols[name]) for name in wanted if name not in self._batch}
        self._loads = (
            ParameterLoads(system, [symbols[name] for name in batch], bool(problem.time)) if self._batch else None
        )
        # As timed by benchmarks/parameters.py. The tangents of a batch take no longer than a gradient, however many.
        marches = problem.time is not None and samples.times.max() > problem.time.start
        self.advantage = 0.7 * max(len(self._tangents), 1) ** 0.5 if marches else 0.0
        self._source_slopes = np.zeros((len(self._batch), system.size))
        self._probe = fem.Function(system.function.function_space)
        self._scales: Mapping[str, float] = {}
        self._moved: dict[str, float] = {}  # each parameter's change since the last call
        self._warm, self._upwinding = False, problem.upwinding.tau_drift

    def __call__(self, parameters: Mapping[str, float], scales: Mapping[str, float]) -> np.ndarray:
        """u at the samples, then its derivative by each parameter."""
        self._scales, before = scales, self._problem.scope.values
        self._moved = {name: parameters[name] - before[name] for name in self.names}
        self._update(parameters)
        return _finite(self._in_time() if self._problem.time else self._steady())

    def taped(self, parameters: Mapping[str, float]) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """u at the samples of a run, and a function from weights to the gradient of their sum with u."""
        self._update(parameters)
        evolution = Dispersal(self._problem, self._system)
        tape = Tape(evolution, stops_of(self.samples))

        def measure(_: float, chosen: np.ndarray) -> np.ndarray:
            return self._at_samples(self._system.function)[None, chosen]

        def gradient(weights: np.ndarray) -> np.ndarray:
            return _finite(np.asarray(self._adjoint.of_tape(tape, WeightedSum(self.samples, weights)).parameters))

        return _finite(sampled(evolution, self.samples, 1, measure, [tape], evolution.rule.jumps)[0]), gradient

    def _update(self, parameters: Mapping[str, float]) -> None:
        self._problem.update(self._system, {name: parameters[name] for name in self.names})
        self._system.forget_factors()
        self.release()

    def release(self) -> None:
        """Free the tangents' matrices, which hold for one set of parameters only."""
        for tangent in self._tangents.values():
            tangent.changed()
        if self._loads:
            self._loads.forget()

    def _measure(self, batch: np.ndarray) -> np.ndarray:
        """The density and its derivatives at the samples, given the unknowns of those in the batch."""
        found = np.zeros((1 + len(self.names), len(self.samples.values)))
        found[0] = self._at_samples(self._system.function)
        for name, tangent in self._tangents.items():
            found[1 + self.names.index(name)] = self._at_samples(tangent.function)
        for name, unknowns in zip(self._batch, batch, strict=True):
            found[1 + self.names.index(name)] = self._at_samples(self._problem.basis.function(unknowns, self._probe))
        return found

    def _derivative(self, name: str, array: Callable[..., np.ndarray]) -> np.ndarray:
        """The derivative by a parameter of an array that is given that parameter's value as a keyword."""
        value = self._problem.scope.values[name]
        return slope(lambda change: array(**{name: value + change}), self._scales[name])

    def _load_tangents(self) -> None:
        """Differentiate the edge densities and the point and line rates."""
        problem = self._problem
        if problem.upwinding.tau_drift is not self._upwinding:
            self._upwinding = problem.upwinding.tau_drift
            self.release()
        for name, tangent in self._tangents.items():
            if name in problem.edges.names:
                tangent.values = self._derivative(name, problem.edges.values)
            if name in problem.sources.names:
                tangent.load = self._derivative(name, problem.sources.load)

    def _load_batch(self) -> None:
        """Differentiate the point and line rates by the parameters of the batch."""
        for row, name in enumerate(self._batch):
            if name in self._problem.sources.names:
                self._source_slopes[row] = self._derivative(name, self._problem.sources.load)

    def _batch_loads(self) -> np.ndarray:
        assert self._loads
        return np.asarray(self._loads() - self._source_slopes)

    def _steady(self) -> np.ndarray:
        problem, system = self._problem, self._system
        warm, self._warm = self._warm, False
        if warm and system.is_scalar:
            change = sum(self._moved[name] * tangent.state for name, tangent in self._tangents.items())
            system.state = system.state + (change if peak(np.asarray(change)) < _LINEAR * peak(system.state) else 0)
        settle_again(problem, system, warm)
        self._warm = True
        self._load_tangents()
        system.linearise()
        for tangent in self._tangents.values():
            tangent.assign(0.0)
            tangent_solve(system, tangent, STEADY)
        self._load_batch()
        return self._measure(system.solve_each(-self._batch_loads()) if self._batch else self._source_slopes)

    def _in_time(self) -> np.ndarray:
        problem, system = self._problem, self._system
        batch = Sensitivities(system, self._batch_loads, np.zeros_like(self._source_slopes))

        def on_time() -> None:
            self._load_tangents()
            if self._batch:
                batch.before_stage(problem.scope.values["t"])

        def replay_at(time: float) -> None:
            problem.update(system, {"t": time})
            if "t" in problem.sources.names:
                self._load_batch()

        evolution = Dispersal(problem, system, None, list(self._tangents.values()), on_time)
        batch.follow(evolution, replay_at)

        def started(**changes: float) -> np.ndarray:
            before = {name: problem.scope.values[name] for name in changes}
            problem.update(system, changes)
            evolution.start()
            problem.update(system, before)
            return system.state

        starts = [part.start.given.names for part in problem.parts if part.start]
        in_start = problem.edges.names.union(problem.releases.names, *starts)
        for name, tangent in self._tangents.items():
            tangent.assign(self._derivative(name, started) if name in in_start else 0.0)
        for row, name in enumerate(self._batch):
            batch.values[row] = self._derivative(name, started) if name in in_start else 0.0
        self._load_batch()

        def measure(_: float, chosen: np.ndarray) -> np.ndarray:
            return self._measure(batch.values)[:, chosen]

        observers = [batch] if self._batch else []
        return sampled(evolution, self.samples, 1 + len(self.names), measure, observers, evolution.rule.jumps)


def _finite(found: np.ndarray) -> np.ndarray:
    if not np.isfinite(found).all():
        raise SolverError("The density or its derivative is not finite at these parameters. Narrow the bounds.")
    return found
