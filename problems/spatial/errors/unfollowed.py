"""The error where individuals do not cross a cell in the time that it takes a rough rate to act. It is collective."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from popfem.meshes.pixels.lattice import Pieces
from popfem.problems.spatial.problem import Problem
from popfem.problems.spatial.roughness import names_in, on_pieces
from popfem.runtime.parallel import total
from popfem.runtime.thresholds import SPARSE

_PER_HEAD = ("growth", "mortality")
_FEW = 1e-6  # of a cell's density: a gain up to there shows its rate per head, above the rounding of its source


@dataclass(frozen=True)
class Unfollowed:
    """In each cell, the errors that rough growth, deaths, sources or taxis may leave, and that no degree would show."""

    in_total: np.ndarray  # relative
    in_density: np.ndarray
    in_rate: np.ndarray


def _gains(problem: Problem) -> list[str]:
    """The source and the user's own gains, each of which may hold a rate per head too."""
    return ["source", *(name for name in problem.given if name.startswith("terms.") and name.endswith(".gain"))]


def rough_names(problem: Problem) -> set[str]:
    """The rasters in the rates that act on a density within a cell."""
    given, rasters = problem.given, problem.scope.rasters
    followed = {name.removeprefix("taxis.") for name in given if name.startswith("taxis.")}
    return (names_in(problem.scope, *map(given.get, (*_PER_HEAD, *_gains(problem)))) | followed) & {*rasters}


def unfollowed(problem: Problem, densities: np.ndarray, span: float) -> Unfollowed:
    """For one species with this mean density in each cell, in a run of this length; 0 for a steady one.

    A net rate that departs by σ from its polynomial, over patches that take the time τ to cross, changes the density
    there by στ/(1 + στ) of itself, and the mean rate by σ times that. While the nodes are closer than the distance that
    is travelled in the time 1/σ, the comparison with one degree more shows this, and it is not counted again.
    """
    scope, given, pixels, survey = problem.scope, problem.given, problem.scope.pixels, problem.survey()
    assert pixels
    zero = np.zeros(len(densities))
    diffusion = np.maximum(np.trace(survey.diffusion, axis1=-2, axis2=-1).mean(axis=1) / 2, 1e-300)
    in_total, in_density, in_rate = zero, zero, zero

    def spreads(names: set[str], integrands: Any, count: int) -> np.ndarray:
        def with_squares(pieces: Pieces) -> Iterator[np.ndarray]:
            return (one**power for one in map(np.nan_to_num, integrands(pieces)) for power in (1, 2))

        found = pixels.project(names, with_squares, 2 * count, pixels.degree // 2)
        variances = found[1::2, :, 0] - (found[::2] ** 2).sum(axis=2)
        return np.sqrt(np.maximum(variances - 1e-9 * found[1::2, :, 0], 0))

    if names := names_in(scope, *map(given.get, (*_PER_HEAD, *_gains(problem)))):

        def reactions(pieces: Pieces) -> list[np.ndarray]:
            growth, deaths = (on_pieces(scope, given.get(one), pieces, SPARSE) for one in _PER_HEAD)
            few: Any = _FEW * np.abs(densities[pieces.cells]) + SPARSE
            source, more = (
                sum(on_pieces(scope, given.get(one), pieces, u) for one in _gains(problem))
                for u in (SPARSE, SPARSE + few)
            )
            return [growth - deaths + (more - source) / few, np.asarray(source)]

        of_rate, of_source = spreads(names, reactions, 2)
        pace = (
            np.abs(survey.reaction_rate).mean(axis=1) + of_rate + (1 / span if span else survey.transport_rate) + 1e-300
        )
        pixel = np.minimum(min(scope.rasters[name].pixel_size for name in names & {*scope.rasters}), survey.spacing)
        hidden = 1 - 1 / (1 + np.minimum(pace * (survey.spacing / np.pi) ** 2 / diffusion, 1e100) ** 2)
        response = hidden / (pace + np.pi**2 * diffusion / (pixel * survey.spacing))
        in_rate, in_density = of_rate**2 * response, (of_source + of_rate * np.abs(densities)) * response
        in_total = in_rate / pace
    for name in (name for name in scope.rasters if f"taxis.{name}" in given):
        # At rest u goes like exp(χ h / D), so what the polynomials miss of that exponent is missed in u.
        (of_height,) = spreads({name}, lambda pieces, name=name: pieces.values([name], scope.values["t"]).values(), 1)
        sensitivity = given[f"taxis.{name}"]
        chi = pixels.project(
            {name, *(one for _, value in sensitivity for one in getattr(value, "names", ()))},
            lambda pieces, chi=sensitivity: [np.abs(on_pieces(scope, chi, pieces, 1))],  # type: ignore[misc]
            1,
            0,
        ).ravel()
        # The surface between the pixels' centres is smoother than they are, and a cell within a pixel follows it.
        exponent = (
            np.minimum(chi * of_height / diffusion, 1)
            * np.minimum(survey.spacing / scope.rasters[name].pixel_size, 1) ** 2
        )
        in_total, in_density = in_total + exponent**2, in_density + exponent * np.abs(densities)
    return Unfollowed(in_total, in_density, in_rate)


def mean_over(values: np.ndarray, *weights: np.ndarray) -> float:
    """The largest of the means of values over all cells, with each of these weights."""
    sums = total([[values @ np.abs(one), np.abs(one).sum()] for one in weights])
    return float((sums[:, 0] / np.maximum(sums[:, 1], 1e-300)).max())
