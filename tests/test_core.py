"""Equations, Newton's method, relaxation and the stepper, used directly and with no case file."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh
from scipy import linalg

from popfem.forms.dependence import degree_in
from popfem.forms.equation import Densities, EdgeGain, Equation, Flux, Gain, rate_of_change
from popfem.forms.parabolic import OpenEdge, ParabolicRates, parabolic
from popfem.forms.verhulst import Rates, verhulst
from popfem.meshes.reference import CellMap, basis_values
from popfem.runtime.compiler import compile_form
from popfem.runtime.parallel import largest, total, world
from popfem.solvers import linear_solver
from popfem.solvers.integrator import Integrator, StepRule
from popfem.solvers.levels import Level
from popfem.solvers.marching import Observer, march
from popfem.solvers.nonlinear import newton, picard
from popfem.solvers.pseudo_transient import pseudo_transient
from popfem.solvers.schemes import ESDIRK4, TR_BDF2, theta_method
from popfem.solvers.stepping import Stepper
from popfem.solvers.system import System

pytestmark = pytest.mark.parallel
NONE_FIXED = np.zeros(0, dtype=np.int32)


def integral(form):
    return float(total(fem.assemble_scalar(compile_form(form))))


def on_interval(components=1, cells=4):
    domain = mesh.create_interval(world(), cells, (0, 2))
    return domain, fem.Function(fem.functionspace(domain, ("Lagrange", 2, (components,) * (components > 1))))


class Hunt:
    """Prey that are fixed on the edge, and predators that climb their gradient and cannot cross the edge."""

    def __init__(self, cells, degree, levels=False):
        domain = mesh.create_unit_square(world(), cells, cells, ghost_mode=mesh.GhostMode.none)
        space = fem.functionspace(domain, ("Lagrange", degree, (2,)))
        self.clock = fem.Constant(domain, 0.0)
        (x, y), t = ufl.SpatialCoordinate(domain), ufl.variable(self.clock)
        bump, wave = (ufl.sin(np.pi * x) * ufl.sin(np.pi * y)) ** 2, ufl.cos(np.pi * x) * ufl.cos(np.pi * y)
        self.exact = Densities({"prey": 3 + bump * ufl.exp(-t), "predator": 2 + wave / (2 + t)})
        terms = [
            *verhulst(Rates(diffusion=lambda _: 0.7, growth=lambda _: 1.5, crowding=lambda _: 0.25), "prey"),
            *parabolic(ParabolicRates(diffusion=lambda u: 0.4 + u / 9, mortality=lambda u: 1.3 * u), "predator"),
            Gain("eaten", "prey", lambda u: -0.3 * u["prey"] * u["predator"]),
            Gain("born", "predator", lambda u: 0.1 * u["prey"] * u["predator"]),
            Flux("taxis", "predator", lambda u: 0.05 * u["predator"] * ufl.grad(u["prey"])),
        ]
        self.in_time = fem.Constant(domain, 0.0)
        for name, exact in self.exact.current.items():
            missing = self.in_time * ufl.diff(exact, t) - rate_of_change(terms, name, self.exact)
            terms.append(Gain("source", name, lambda _, missing=missing: missing))
        self.dx = ufl.dx(domain, degree=2 * degree + 2)
        self.equation = Equation(["prey", "predator"], terms, fem.Function(space), self.dx, time=t)
        domain.topology.create_connectivity(1, 2)
        fixed = fem.locate_dofs_topological(space.sub(0), 1, mesh.exterior_facet_indices(domain.topology))
        hats = basis_values(CellMap("triangle", 1).element, space.element.interpolation_points)
        self.system = System(self.equation, fixed, [Level(domain.topology, hats)] if levels else ())
        self.system.values[:] = 3

    def set_time(self, time):
        self.clock.value = time
        self.system.changed(only_time=True)

    def errors(self):
        found = self.equation.densities
        return np.sqrt([integral((found[name] - exact) ** 2 * self.dx) for name, exact in self.exact.current.items()])


def steady_errors(cells, degree):
    hunt = Hunt(cells, degree)
    with hunt.system as system:
        system.state = 2.5
        assert not newton(system).failure
    return hunt.errors()


def errors_in_time(cells, degree):
    hunt = Hunt(cells, degree)
    hunt.in_time.value = 1
    with hunt.system as system:
        load = fem.assemble_vector(compile_form(hunt.equation.mass(hunt.exact.current)))
        load.scatter_reverse(la.InsertMode.add)
        system.state = system.projected(load.array[: system.size])
        march(Integrator(Stepper(system, ESDIRK4, hunt.set_time), StepRule(0, 0.3, step=0.05)), [0.3])
    return hunt.errors()


@pytest.mark.parametrize("errors", [steady_errors, errors_in_time])
@pytest.mark.parametrize(("degree", "largest_error"), [(1, 4e-3), (2, 7e-5)])
def test_two_components_converge_at_full_order(errors, degree, largest_error):
    coarse, middle, fine = (errors(cells, degree) for cells in (8, 16, 32))
    assert np.log2([coarse / middle, middle / fine]) == pytest.approx(degree + 1, abs=0.2)
    assert fine.max() < largest_error


def test_multigrid_serves_two_components(monkeypatch):
    by_lu = steady_errors(16, 2)
    monkeypatch.setattr(linear_solver, "MULTIGRID_FROM", {False: 0, True: 0})
    hunt = Hunt(16, 2, levels=True)
    with hunt.system as system:
        system.state = 2.5
        outcome = newton(system)
        assert (outcome.failure, system.solver.method) == ("", "multigrid")
        assert system.solver.iterations < 10 * outcome.iterations
    assert hunt.errors() == pytest.approx(by_lu, rel=1e-4)


def test_the_residual_is_the_weak_form():
    """With u = x² and v = x on (0, 2), each term has a closed form."""
    domain, u = on_interval()
    v = u.copy()
    u.interpolate(lambda x: x[0] ** 2)
    v.interpolate(lambda x: x[0])
    right = mesh.meshtags(domain, 0, mesh.locate_entities_boundary(domain, 0, lambda x: x[0] > 1), 7)
    rates = Rates(
        diffusion=lambda u: 3 * u,
        drift=lambda _: ufl.as_vector([5]),
        growth=lambda _: 2,
        crowding=lambda _: 0.25,
        mortality=lambda _: 7,
        source=lambda _: 11,
        edges={"right": OpenEdge(7, influx=lambda _: 13, loss=lambda _: 17)},
    )
    equation = Equation(["u"], verhulst(rates), u, ufl.dx(domain), ufl.ds(domain, subdomain_data=right))
    expected = {
        "diffusion": 24,
        "drift": -40 / 3,
        "growth": -8 + 16 / 3,
        "deaths": 28,
        "source": -22,
        "edge right": 110,
    }
    for name, value in expected.items():
        assert integral(equation.keeping(lambda term, name=name: term.name == name).residual(test=v)) == pytest.approx(
            value
        )
    assert {term.name for term in equation.terms} == expected.keys()
    assert sum(isinstance(term, EdgeGain) for term in equation.terms) == 2


def test_what_is_linear_and_constant_is_read_from_the_ufl():
    domain, u = on_interval()
    x, t = ufl.SpatialCoordinate(domain)[0], ufl.variable(fem.Constant(domain, 0.0))
    expressions = [x**2, ufl.exp(x) * u / 3 + 1, ufl.conditional(x > 1, u, 2), u * u.dx(0), ufl.sign(u), 1 / u]
    assert [degree_in(one, u) for one in expressions] == [0, 1, 1, 2, np.inf, np.inf]
    equation = Equation(["u"], parabolic(ParabolicRates(lambda _: 2 + x, lambda _: t, lambda u: 3 * u)), u, time=t)
    lasting, changing = equation.split()
    assert (equation.is_linear, equation.uses(t)) == (True, True)
    assert (len(lasting.integrals()), len(changing.integrals())) == (2, 1)
    assert (len(lasting.constants()), len(changing.constants())) == (0, 1)


def allee():
    """A uniform population with the states 0, 2 (unstable) and 6."""
    rates = ParabolicRates(diffusion=lambda _: 0.6, source=lambda u: 0.5 * u * (u - 2) * (6 - u))
    return System(Equation(["u"], parabolic(rates), on_interval()[1]), NONE_FIXED)


def test_newton_takes_the_nearest_state_in_a_few_steps_and_says_why_it_fails():
    with allee() as system:
        system.state = 2.3
        outcome = newton(system)
        assert system.state == pytest.approx(2, rel=1e-12)
        assert (outcome.failure, outcome.iterations) == ("", 4)
        system.state = 1e3
        assert newton(system, most=2).failure == "it had not converged after 2 iterations"


@pytest.mark.parametrize(("start", "end"), [(2.3, 6), (1.7, 0)])
def test_relaxation_leaves_an_unstable_state_on_the_right_side(start, end):
    with allee() as system:
        system.state = start
        assert not pseudo_transient(system, 0.01, 1 / 3, finish_early=False, follow_flow=True).failure
        assert system.state == pytest.approx(end, rel=1e-10)


def test_relaxation_reports_growth_without_bound():
    rates = ParabolicRates(diffusion=lambda _: 0.6, source=lambda u: 0.5 * u)
    with System(Equation(["u"], parabolic(rates), on_interval()[1]), NONE_FIXED) as system:
        system.state = 1.0
        assert pseudo_transient(system, 0.01, 1 / 3, finish_early=False).unbounded


def test_picard_finds_the_capacity():
    rates = Rates(diffusion=lambda u: 0.6 * u, growth=lambda _: 1.5, crowding=lambda _: 0.25, mortality=lambda _: 0.3)
    with System(Equation(["u"], verhulst(rates), on_interval()[1]), NONE_FIXED) as system:
        system.state = 4.0
        assert not picard(system).failure
        assert system.state == pytest.approx(3.2, rel=1e-9)


def exchanging():
    """Two uniform components, whose exact evolution is a matrix exponential."""
    matrix = np.array([[-1.5, 2.0], [-0.7, 0.3]])
    terms = [Flux("diffusion", name, lambda u, name=name: -0.6 * ufl.grad(u[name])) for name in "ab"]
    for name, (first, second) in zip("ab", matrix.tolist(), strict=True):
        terms.append(Gain("exchange", name, lambda u, first=first, second=second: first * u["a"] + second * u["b"]))
    system = System(Equation("ab", terms, on_interval(2)[1]), NONE_FIXED)
    system.state = np.tile([3.0, 1.0], system.size // 2)
    return system, np.tile(linalg.expm(2 * matrix) @ [3, 1], system.size // 2)


@pytest.mark.parametrize(("scheme", "largest_error"), [(theta_method(1), 2.5e-2), (TR_BDF2, 2e-4), (ESDIRK4, 2e-8)])
def test_each_scheme_has_its_order(scheme, largest_error):
    errors = []
    for step in (0.1, 0.05, 0.025):
        system, exact = exchanging()
        with system:
            march(Integrator(Stepper(system, scheme, lambda _: None), StepRule(0, 2, step)), [2])
        errors.append(largest(np.abs(system.state - exact)))
    assert -np.diff(np.log2(errors)) == pytest.approx(scheme.order, abs=0.1)
    assert errors[-1] < largest_error


def test_a_refused_step_changes_nothing():
    with exchanging()[0] as system:
        before = system.state
        assert Stepper(system, ESDIRK4, lambda _: None).attempt(0, 0.5, lambda _: False) is None
        assert np.array_equal(system.state, before)


def test_observers_see_every_step_and_stop():
    class Log(Observer):
        def stepped(self):
            seen.append(round(integrator.time, 12))

        def reached(self, stop):
            seen.append(f"stop {stop}")

    with exchanging()[0] as system:
        seen, integrator = [], Integrator(Stepper(system, TR_BDF2, lambda _: None), StepRule(0, 1, 0.5, jumps=[0.7]))
        march(integrator, [0, 0.2, 1], [Log()])
    assert seen == ["stop 0", 0.2, "stop 0.2", 0.5, 0.7, 1, "stop 1"]
