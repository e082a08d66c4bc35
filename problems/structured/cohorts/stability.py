"""Whether an equilibrium is stable, from the multipliers of one step about it.

A small disturbance is multiplied by exp(s·step) in each step. The s with the greatest real part decides: that part is
the rate at which the disturbance grows, and 2π over the imaginary part is the period with which it swings.
A large state at one place has it sooner from its characteristic equation.
"""

import itertools
import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from popfem.analyses.stability import Disturbance
from popfem.problems.structured.cohorts.characteristic import characteristic_of
from popfem.problems.structured.cohorts.population import Population
from popfem.problems.structured.cohorts.state import State
from popfem.problems.structured.cohorts.stepper import Stepper
from popfem.problems.structured.cohorts.vital import Sites
from popfem.runtime.arrays import keeping_last
from popfem.runtime.interruption import stop_if_asked
from popfem.runtime.progress import report
from popfem.runtime.tangents import TANGENT
from popfem.runtime.thresholds import TRACE
from popfem.solvers.fixed_points import slope_along
from popfem.solvers.operators import Operator, largest_multiplier

_DENSE = 1300  # values in a state, up to which the whole Jacobian and all its eigenvalues are quick
_LIVES = 12  # the most that Arnoldi's method may take, in steps of a whole life
_SEED = 0.1  # of the densest site: the disturbance of one that is empty, and so might be invaded
_RESOLVED = 3e-4  # of a rate of one per life


def leading_disturbance(population: Population, state: State, unknowns: np.ndarray) -> Disturbance:
    """About the equilibrium of a population with frozen rates that has this state and these unknowns. Collective."""
    sites = population.sites
    if sites.points is None and sites.species == 1 and state.values.size <= _DENSE:
        return Disturbance(_exponents(_whole_jacobian(population, state), population.lattice.step)[0])
    if sites.points is None:
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            if (root := characteristic_of(population, unknowns).rightmost_root()) is not None:
                return Disturbance(root)
    return _by_arnoldi(population, state, np.full(sites.count, True))


def disturbances(population: Population, state: State) -> list[complex]:
    """The s among the species that are present, the leading one first and one of each pair. Collective.

    Of a large state only the leading one is found.
    """
    sites, present = population.sites, np.full(population.sites.count, True)
    if sites.species > 1:
        peaks = sites.peaks(sites.by_species(np.abs(state.values).max(axis=(0, 1))))
        present = (peaks > TRACE * peaks.max())[sites.kinds]
        state = replace(state, values=state.values * present)
    if sites.points is not None or state.values[..., present].size > _DENSE:
        return [_by_arnoldi(population, state, present).exponent]
    if sites.species == 1:
        return _exponents(_whole_jacobian(population, state), population.lattice.step)
    operator, kept = _tangent_step(population, state, 1e-10), np.broadcast_to(present, state.values.shape).ravel()
    columns = [operator(1.0 * (np.arange(len(kept)) == index))[kept] for index in np.flatnonzero(kept)]
    return _exponents(np.transpose(columns), population.lattice.step)


def _scales(population: Population, state: State) -> np.ndarray:
    """Fast deaths leave far fewer of the old than of the young, and each age is measured against its own number."""
    peaks = population.sites.peaks(keeping_last(state.values))
    return np.asarray(np.maximum(peaks, 1e-8 * peaks.max()).reshape(*state.values.shape[:2], 1))


def _whole_jacobian(population: Population, state: State) -> np.ndarray:
    """Of one step at a single site. Copies of that site carry all the columns at once."""
    size, scales = state.values.size, _scales(population, state)
    copies = Sites(np.full(size, 1 / size), habitats=dict.fromkeys(population.sites.habitats, slice(0, size)))
    many = Population(
        population.case, replace(population.setting, sites=copies), population.lattice.degree, frozen=True
    )
    disturbed = state.values + 1j * TANGENT * scales * np.eye(size).reshape(*scales.shape[:2], size)
    after = Stepper(many, 1e-11)(population.start, replace(state, values=disturbed, released=np.zeros((0, size))))[1]
    return np.asarray(after.values.imag / TANGENT / scales).reshape(size, size)


def _tangent_step(population: Population, state: State, tolerance: float) -> Operator:
    """What one step does to a disturbance, in units of the scales."""
    stepper, scales = Stepper(population, tolerance), _scales(population, state)
    guess = stepper(population.start, state)[1].guess

    def update(values: np.ndarray) -> np.ndarray:
        return stepper(population.start, replace(state, values=values, guess=guess))[1].values

    return partial(slope_along, update, state.values, scales)


def _by_arnoldi(population: Population, state: State, disturbed: np.ndarray) -> Disturbance:
    """The leading disturbance of the sites with these flags."""
    lattice, sites, scales = population.lattice, population.sites, _scales(population, state)
    step, counted = _tangent_step(population, state, 1e-7), itertools.count(1)

    def operator(vector: np.ndarray) -> np.ndarray:
        report(f"Testing the equilibrium's stability, step {next(counted)}")
        stop_if_asked()
        return np.asarray(step(vector).reshape(state.values.shape) * disturbed).ravel()

    # Smooth in space, as the slowest disturbances are, but with no symmetry that would hide one.
    places = np.zeros((sites.count, 1)) if sites.points is None else sites.points
    gradient = places @ np.array([1, 0.6])[: places.shape[1]]
    gradient = (gradient - sites.total(gradient) / sites.total(gradient * 0 + 1)) / (
        sites.peaks(gradient[None])[0] or 1
    )
    noise = np.random.default_rng(0).uniform(0.5, 1.5, (*scales.shape[:2], sites.species))[..., sites.kinds]
    start = (state.values / scales + _SEED) * np.exp(gradient) * noise * disturbed
    multiplier, residual = largest_multiplier(
        operator, start.ravel(), sites.shared, _RESOLVED / lattice.classes, _LIVES * max(lattice.classes, 20)
    )
    return Disturbance(_exponent(multiplier, lattice.step), residual / lattice.step)


def _exponent(multiplier: complex, step: float) -> complex:
    return complex(math.log(max(abs(multiplier), 1e-300)), abs(np.angle(multiplier))) / step


def _exponents(jacobian: np.ndarray, step: float) -> list[complex]:
    found = [_exponent(multiplier, step) for multiplier in np.linalg.eigvals(jacobian) if multiplier.imag >= 0]
    return sorted(found, key=lambda exponent: -exponent.real)
