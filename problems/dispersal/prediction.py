"""The density at sample points, and its exact derivatives by parameters, from the tangent equations."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from popfem.cases.dispersal import DispersalCase
from popfem.cases.loading import located
from popfem.cases.samples import Samples, read_samples
from popfem.meshes.distribution import distribute
from popfem.meshes.domain import Domain
from popfem.problems.differences import slope
from popfem.problems.dispersal.checks import checked_landscape
from popfem.problems.dispersal.density import Basis, Gauge
from popfem.problems.dispersal.model import SPARSE, Model
from popfem.problems.dispersal.steady import SteadySearch
from popfem.problems.dispersal.survey import Surveyor
from popfem.problems.dispersal.transient import March
from popfem.runtime.errors import InputError, SolverError, at_point
from popfem.runtime.parallel import from_root, on_root, smallest
from popfem.solvers.eigenvalues import surely_stable
from popfem.solvers.nonlinear import newton, tangent_solve
from popfem.solvers.system import STEADY, System, Tangent, peak


def samples_on(case: DispersalCase, domain: Domain, aged: bool = False) -> Samples:
    """The case's samples, each checked to lie in the domain. Collective."""
    assert case.fit
    fit, span = case.fit, (case.start, case.end) if case.time else None
    try:
        samples = from_root(lambda: read_samples(fit, domain.dimension, aged, span))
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


def sample_gauge(case: DispersalCase, basis: Basis, samples: Samples) -> Gauge:
    """The density at the places of the samples."""
    return basis.gauge(case.mesh.to_plane(samples.points))


@contextmanager
def open_predictor(
    case: DispersalCase, names: list[str], refinements: int, derivatives: bool
) -> Iterator[tuple["DispersalPredictor", Samples]]:
    """Mesh and compile a case for repeated solves. Collective."""
    domain = distribute(on_root(lambda: checked_landscape(case, refinements)))
    samples, model = samples_on(case, domain), Model(case, domain, varying=names)
    surveyor = Surveyor(model)
    model.unknowns.x.array[:] = SPARSE
    with model.system(surveyor().offset) as system:
        predictor = DispersalPredictor(model, system, surveyor, samples, names, derivatives)
        yield predictor, samples
        predictor.release()


class DispersalPredictor:
    """Each tangent s = du/dp solves F_u s + F_p = 0, with the factors of the solve itself."""

    def __init__(
        self, model: Model, system: System, surveyor: Surveyor, samples: Samples, names: list[str], derivatives: bool
    ) -> None:
        self.names, self._model, self._system, self._surveyor, self._samples = names, model, system, surveyor, samples
        self._gauge = sample_gauge(model.case, model.basis, samples)
        self._tangents = {
            name: Tangent(system, model.symbols.values[name], model.fixed) for name in names if derivatives
        }
        self._scales: Mapping[str, float] = {}
        self._warm, self._offset = False, model.offset

    def __call__(self, parameters: Mapping[str, float], scales: Mapping[str, float]) -> np.ndarray:
        """u at the samples, then its derivative by each parameter."""
        self._scales = scales
        self._model.update(self._system, {name: parameters[name] for name in self.names})
        self._system.forget_factors()
        self.release()
        found = self._in_time() if self._model.case.time else self._steady()
        if not np.isfinite(found).all():
            raise SolverError("The density or its derivative is not finite at these parameters. Narrow the bounds.")
        return found

    def release(self) -> None:
        """Free the tangents' matrices, which hold for one set of parameters only."""
        for tangent in self._tangents.values():
            tangent.changed()

    def _measure(self) -> np.ndarray:
        found = np.zeros((1 + len(self.names), len(self._samples.values)))
        found[: 1 + len(self._tangents)] = [
            self._gauge(track.function) for track in (self._system, *self._tangents.values())
        ]
        return found

    def _feed_tangents(self) -> None:
        """Differentiate the edge densities and the point and line rates."""
        model = self._model
        if model.offset is not self._offset:
            self._offset = model.offset
            self.release()
        for name, tangent in self._tangents.items():

            def shifted(change: float, name: str = name) -> dict[str, float]:
                return {**model.values, name: model.values[name] + change}

            if model.uses(name, "boundary"):
                tangent.values = slope(lambda change: model.fixed_values(shifted(change)), self._scales[name])
            if model.uses(name, "point_source", "line_source"):
                tangent.load = slope(lambda change: model.load(shifted(change)), self._scales[name])

    def _steady(self) -> np.ndarray:
        model, system = self._model, self._system
        warm, self._warm = self._warm and not model.case.linear, False
        if warm:
            system.state = system.state
            size = peak(system.state)
            model.follow_density(system, self._surveyor)
            warm = not newton(system, most=12).failure and peak(system.state) > 1e-3 * size > 0
            warm = warm and smallest(system.state) > -0.05 * peak(system.state) and surely_stable(system)
        if not warm:
            SteadySearch(model, system, self._surveyor).run()
        self._warm = True
        self._feed_tangents()
        system.linearise()
        for tangent in self._tangents.values():
            tangent.assign(0.0)
            tangent_solve(system, tangent, STEADY)
        return self._measure()

    def _in_time(self) -> np.ndarray:
        model, times = self._model, self._samples.times
        march = March(model, self._system, self._surveyor, None, list(self._tangents.values()), self._feed_tangents)
        for name, tangent in self._tangents.items():

            def started(change: float, name: str = name, value: float = model.values[name]) -> np.ndarray:
                model.update(self._system, {name: value + change})
                march.start()
                model.update(self._system, {name: value})
                return self._system.state

            moves = model.uses(name, "initial", "exact", "release", "boundary")
            tangent.assign(slope(started, self._scales[name]) if moves else 0.0)
        march.start()
        found = np.zeros((1 + len(self.names), len(times)))
        for time in np.unique(times):
            for _ in march.advance(float(time)):
                pass
            found[:, times == time] = self._measure()[:, times == time]
        return found
