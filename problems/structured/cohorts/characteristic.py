"""The characteristic equation of an equilibrium at one place.

Let the totals and the births be disturbed by y exp(s t). One linearised life turns that into K(s) y exp(s t), and a
disturbance sustains itself where det(I − K(s)) = 0. K is the Laplace transform of a kernel in the time since the
disturbance was met, so no step in time is taken. The number in an open class is one more unknown.
"""

from dataclasses import replace

import numpy as np

from popfem.problems.structured.cohorts.population import Population
from popfem.problems.structured.cohorts.state import State
from popfem.problems.structured.cohorts.survivorship import Survivorship
from popfem.problems.structured.cohorts.vital import LocalRate, Totals
from popfem.runtime.tangents import TANGENT
from popfem.solvers.delays import Characteristic


def characteristic_of(population: Population, unknowns: np.ndarray) -> Characteristic:
    """For a population with frozen rates, whose sites are its species. ``unknowns`` are an Equilibrium's."""
    lattice, totals, births = population.lattice, unknowns[:-1], unknowns[-1]
    count, species, lag = len(totals), len(births), lattice.step / lattice.degree
    units = np.where(totals[:, 0] != 0, np.abs(totals[:, 0]), 1)

    def life(total: int | None = None, order: int = 0, supplied: bool = True) -> Survivorship:
        """With a tangent in one total, which is constant or else linear over each stretch between two nodes."""
        coefficients = np.stack([totals, 0 * totals], axis=1).astype(float if total is None else complex)
        if total is not None:
            coefficients[total, order] += 1j * TANGENT * units[total]
        varying = Totals(population.crowding, coefficients[:, : order + 1], population.start, lag)
        return Survivorship(population, varying, supplied)

    nodes, unaided = (resting := life()).follow(births), life(supplied=False)
    state, eye = resting.state(nodes), np.eye(species)
    survival = np.stack([unaided.advanced(np.broadcast_to(one, nodes.shape)) for one in eye], axis=-1)
    forcing = [life(j, order).advanced(nodes).imag / TANGENT / units[j] for order in (0, 1) for j in range(count)]
    on_nodes, on_oldest = _weights(resting, state)
    kernel = _kernel(on_nodes, survival, np.reshape(forcing, (2 * count, *survival.shape[:2])))

    # What acts at once: the totals on the fertility, and all that passes through the open class.
    size = count + species
    direct = np.zeros((size + species, size + species))
    direct[:size, size:] = on_oldest
    if lattice.is_open:
        direct[size:, size:] = -np.linalg.inv([resting.oldest(one) for one in eye]).T
    for j in range(count):
        census = (disturbed := life(j)).census(replace(state, values=state.values + 0j))
        direct[:size, j] = np.r_[[census.total(one)[0] for one in population.crowding], census.births()].imag
        direct[size:, j] = -direct[size:, size:] @ disturbed.oldest(nodes[-1] + 0j).imag if lattice.is_open else 0
        direct[:, j] /= TANGENT * units[j]

    def matrix(s: np.ndarray, sums: np.ndarray) -> np.ndarray:
        z, response = (s * lag)[:, None, None], np.tile(direct + 0j, (len(s), 1, 1))
        level, slope, born = np.split(sums, [count, 2 * count], axis=-1)
        response[..., :count] += np.exp(-z / 2) * ((1 + z**2 / 24) * level + z / 2 * slope)
        response[..., count:size] += born
        response = (
            np.eye(size + species) * np.c_[np.ones((len(s), size)), np.outer(s, np.ones(species))][:, None] - response
        )
        return response if lattice.is_open else response[:, :size, :size]

    return Characteristic(kernel, lag, matrix)


def _weights(life: Survivorship, state: State) -> tuple[np.ndarray, np.ndarray]:
    """Of each species in the totals, the births and the flow past the last age: at each node, and in the open class."""
    population, lattice, step = life.population, life.population.lattice, life.census(state).step

    def of(rate: LocalRate) -> np.ndarray:
        return population.integrals.weights_at_start(rate, step.factor, step.start, step.totals)[1:, 0]

    fertility, eye = of(population.fertility), np.eye(population.sites.count)
    rows = [of(population.weights[name]) for name in population.crowding]
    by_cohort = np.array([*rows, *(fertility * shares for shares in population.born(eye).T)])
    on_nodes = np.zeros((len(by_cohort) + len(eye), lattice.degree * lattice.cells + 1, len(eye)))
    for index in range(lattice.degree + 1):
        on_nodes[: len(by_cohort), index :: lattice.degree][:, : lattice.cells] += by_cohort[:, : lattice.cells, index]
    on_nodes[len(by_cohort) :, -1] = eye
    return on_nodes, by_cohort[:, lattice.cells :].sum(axis=(1, 2)) / lattice.step


def _kernel(weights: np.ndarray, survival: np.ndarray, forcing: np.ndarray) -> np.ndarray:
    """What each forcing, and each species' newborn, add to each output so many nodes later: (lags, outputs, inputs).

    The axes are (outputs, nodes, species), (stretches, species, species) and (inputs, stretches, species).
    """
    count, species = survival.shape[:2]
    weights, survival = (
        np.ascontiguousarray(np.moveaxis(one, axis, -1)) for one, axis in ((weights, 1), (survival, 0))
    )
    forced, born = np.ascontiguousarray(forcing.swapaxes(1, 2)), np.eye(species)
    kernel = np.zeros((count + 1, len(weights), len(forced) + species))
    for lag in range(count + 1):
        kernel[lag] = np.c_[np.einsum("osk,isk->oi", weights[..., lag + 1 :], forced), weights[..., lag] @ born]
        if lag < count:
            forced = np.einsum("stk,itk->isk", survival[..., lag + 1 :], forced[..., :-1])
            born = survival[..., lag] @ born
    return kernel
