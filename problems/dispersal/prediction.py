"""The density at sample points, and its exact derivatives by parameters, from the tangent equations."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from popfem.cases.dispersal import DispersalCase
from popfem.cases.loading import located
from popfem.cases.samples import Samples, read_samples
from popfem.meshes.domain import Domain
from popfem.problems.differences import slope
from popfem.problems.dispersal.builder import build
from popfem.problems.dispersal.meshing import meshed
from popfem.problems.dispersal.problem import Problem
from popfem.problems.dispersal.steady import SteadySearch
from popfem.problems.dispersal.transient import Dispersal
from popfem.problems.resolution import Resolution
from popfem.problems.sampling import sampled
from popfem.runtime.errors import InputError, SolverError, at_point
from popfem.runtime.parallel import from_root, smallest
from popfem.solvers.eigenvalues import surely_stable
from popfem.solvers.linear import peak
from popfem.solvers.nonlinear import newton, tangent_solve
from popfem.solvers.system import STEADY, System, Tangent


def samples_on(case: DispersalCase, domain: Domain, aged: bool = False) -> Samples:
    """The case's samples, each checked to lie in the domain. Collective."""
    assert case.fit
    fit, span = case.fit, (case.start, case.end) if case.time else None
    try:
        samples = from_root(lambda: read_samples(fit, domain.dimension, aged, span, case.mesh))
        if len(outside := np.flatnonzero(~domain.locate(case.mesh.to_plane(samples.points)).found)):
            swapped = (
                domain.dimension == 2 and domain.locate(case.mesh.to_plane(samples.points[outside, ::-1])).found.all()
            )
            remedy = (
                "Its coordinates look swapped: x, or longitude, comes first."
                if swapped
                else " ".join(["Correct it, or remove the row.", *samples.warnings])
            )
            others = f", as do {len(outside) - 1} more" if len(outside) > 1 else ""
            place = at_point(samples.points[outside[0]])
            raise samples.sheet.fault(
                samples.lines[outside[0]], f"the sample at {place} lies outside the domain{others}. {remedy}"
            )
    except InputError as error:
        raise InputError(located(case.path, "fit.samples", str(error))) from None
    return samples


@contextmanager
def open_predictor(
    case: DispersalCase, names: list[str], resolution: Resolution, derivatives: bool
) -> Iterator[tuple["DispersalPredictor", Samples]]:
    """Mesh and compile a case for repeated solves. Collective."""
    assert resolution.mesh
    domain = meshed(case, resolution.mesh).domain
    samples, problem = samples_on(case, domain), build(case, domain, varying=names)
    with problem.system() as system:
        predictor = DispersalPredictor(problem, system, case.mesh.to_plane(samples.points), samples, names, derivatives)
        yield predictor, samples
        predictor.release()


class DispersalPredictor:
    """Each tangent s = du/dp solves F_u s + F_p = 0, with the factors of the solve itself."""

    def __init__(
        self,
        problem: Problem,
        system: System,
        points: np.ndarray,
        samples: Samples,
        names: list[str],
        derivatives: bool,
    ) -> None:
        self.names, self._problem, self._system, self._samples = names, problem, system, samples
        self._at_samples = problem.basis.evaluator(points)
        self._tangents = {name: Tangent(system, problem.scope.symbols[name]) for name in names if derivatives}
        self._scales: Mapping[str, float] = {}
        self._warm, self._upwinding = False, problem.upwinding.tau_drift

    def __call__(self, parameters: Mapping[str, float], scales: Mapping[str, float]) -> np.ndarray:
        """u at the samples, then its derivative by each parameter."""
        self._scales = scales
        self._problem.update(self._system, {name: parameters[name] for name in self.names})
        self._system.forget_factors()
        self.release()
        found = self._in_time() if self._problem.time else self._steady()
        if not np.isfinite(found).all():
            raise SolverError("The density or its derivative is not finite at these parameters. Narrow the bounds.")
        return found

    def release(self) -> None:
        """Free the tangents' matrices, which hold for one set of parameters only."""
        for tangent in self._tangents.values():
            tangent.changed()

    def _measure(self) -> np.ndarray:
        found = np.zeros((1 + len(self.names), len(self._samples.values)))
        for row, track in enumerate((self._system, *self._tangents.values())):
            found[row] = self._at_samples(track.function)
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

    def _steady(self) -> np.ndarray:
        problem, system = self._problem, self._system
        warm, self._warm = self._warm and not problem.equation.is_linear, False
        if warm:
            system.state = system.state
            size = peak(system.state)
            problem.upwinding.follow(system)
            warm = not newton(system, most=12).failure and peak(system.state) > 1e-3 * size > 0
            warm = warm and smallest(system.state) > -0.05 * peak(system.state) and surely_stable(system)
        if not warm:
            SteadySearch(problem, system).run()
        self._warm = True
        self._load_tangents()
        system.linearise()
        for tangent in self._tangents.values():
            tangent.assign(0.0)
            tangent_solve(system, tangent, STEADY)
        return self._measure()

    def _in_time(self) -> np.ndarray:
        problem, system = self._problem, self._system
        evolution = Dispersal(problem, system, None, list(self._tangents.values()), self._load_tangents)

        def started(**changes: float) -> np.ndarray:
            before = {name: problem.scope.values[name] for name in changes}
            problem.update(system, changes)
            evolution.start()
            problem.update(system, before)
            return system.state

        in_start = (
            problem.edges.names | problem.releases.names | (problem.start.given.names if problem.start else set())
        )
        for name, tangent in self._tangents.items():
            tangent.assign(self._derivative(name, started) if name in in_start else 0.0)
        return sampled(
            evolution,
            self._samples,
            1 + len(self.names),
            lambda _, chosen: self._measure()[:, chosen],
            kinks=evolution.rule.jumps,
        )
