"""Steady dispersal in the plane from small sources, with answers built on the Bessel function K0."""

from itertools import product

import numpy as np
from scipy import integrate, special

from study.problem import LETHAL, Answer, Problem, dispersal, rectangle


def hive() -> Problem:
    """A point source at the centre of a lethal disc, with probes from 3 m away. Metres and days."""
    radius, diffusion, mortality, rate, probes = 900, 4000, 0.1, 1500, [[3, 0], [-12, 16], [0, 250]]
    reach = np.sqrt(diffusion / mortality)

    def truth() -> Answer:
        r, rim = np.hypot(*np.transpose(probes)) / reach, radius / reach
        shape = special.k0(r) - special.k0(rim) * special.i0(r) / special.i0(rim)
        return Answer(rate / mortality * (1 - 1 / special.i0(rim)), rate / (2 * np.pi * diffusion) * shape)

    mesh, rates = {"shape": "disc", "radius": radius}, {"diffusion": diffusion, "mortality": mortality}
    case = dispersal(mesh, rates, probes, boundary=LETHAL, point_source=[{"at": [0, 0], "rate": rate}])
    return Problem("hive", case, {"mesh.size": 90}, truth)


def plume() -> Problem:
    """Spores from a point in a wind. The edges are so far off that the plane's answer holds. Kilometres and days."""
    diffusion, wind, mortality, rate, probes = 0.5, 3, 6, 2e7, [[-0.1, 0], [0.05, 0.05], [1, 0.3]]

    def truth() -> Answer:
        x, y = np.transpose(probes)
        decay = np.sqrt(mortality / diffusion + (wind / (2 * diffusion)) ** 2)
        shape = np.exp(wind * x / (2 * diffusion)) * special.k0(decay * np.hypot(x, y))
        return Answer(rate / mortality, rate / (2 * np.pi * diffusion) * shape, error=1e-9)

    rates = {"diffusion": diffusion, "drift": [wind, 0], "mortality": mortality}
    case = dispersal(rectangle([-2, 7], [-3, 3]), rates, probes, point_source=[{"at": [0, 0], "rate": rate}])
    return Problem("plume", case, {"mesh.size": 0.25, "method.degree": 1}, truth)


def hedge() -> Problem:
    """A slanted line source in a closed field, with probes by its side and its end, by images. Metres and days."""
    width, height, diffusion, mortality, rate = 400, 300, 90, 0.15, 7
    ends, probes = np.array([[120.0, 100], [280, 190]]), [[200, 147], [282, 191], [180, 170]]
    length, reach = np.linalg.norm(ends[1] - ends[0]), np.sqrt(diffusion / mortality)

    def truth() -> Answer:
        mirrors = np.array(list(product((-1, 1), (-1, 1), (-2, 0, 2), (-2, 0, 2))))

        def kernel(s: float) -> np.ndarray:
            images = mirrors[:, :2] * (ends[0] + s * (ends[1] - ends[0])) + mirrors[:, 2:] * [width, height]
            return special.k0(np.linalg.norm(images[:, None] - probes, axis=2) / reach).sum(axis=0)

        mean = integrate.quad_vec(kernel, 0, 1, epsrel=1e-11)[0]
        return Answer(rate * length / mortality, rate * length / (2 * np.pi * diffusion) * mean, error=1e-9)

    mesh, rates = rectangle([0, width], [0, height]), {"diffusion": diffusion, "mortality": mortality}
    case = dispersal(mesh, rates, probes, line_source=[{"points": ends.tolist(), "rate": rate}])
    return Problem("hedge", case, {"mesh.size": 40}, truth)


def narrow_nursery() -> Problem:
    """A Gaussian source 10 m wide in a closed square of 4 km, whose edges the young never reach. Metres and days."""
    diffusion, mortality, peak, width, distances = 2000, 0.2, 30, 10, [0, 25, 200]
    reach = np.sqrt(diffusion / mortality)

    def at(r: float) -> float:
        def ring(s: float) -> float:
            return s * np.exp(-((s / width) ** 2)) * special.i0(min(r, s) / reach) * special.k0(max(r, s) / reach)

        return peak / diffusion * integrate.quad(ring, 0, 8 * width, points=[min(r, 4 * width)], epsrel=1e-11)[0]

    def truth() -> Answer:
        return Answer(peak * np.pi * width**2 / mortality, [at(r) for r in distances], error=1e-9)

    source = f"{peak} * exp(-((x - 1730)^2 + (y - 2210)^2) / {width**2})"
    rates = {"diffusion": diffusion, "mortality": mortality, "source": source}
    case = dispersal(rectangle([0, 4000], [0, 4000]), rates, [[1730 + r, 2210] for r in distances])
    return Problem("narrow-nursery", case, {"mesh.cells": 64}, truth)


def elliptic_marsh() -> Problem:
    """Midges emerge from an ellipse, an outline that the mesh cannot follow, far from any edge. Kilometres and days."""
    axes, diffusion, mortality, source, probes = np.array([2.3, 0.9]), 0.03, 0.25, 4e4, [[0, 0], [2, 0.1], [0.5, 0.75]]
    reach = np.sqrt(diffusion / mortality)

    def at(point: list[float]) -> float:
        """K0 is integrated exactly along each ray from the point to the outline, and the rays are averaged."""
        angles = np.linspace(0, 2 * np.pi, 4000, endpoint=False)
        rays, start = np.column_stack([np.cos(angles), np.sin(angles)]) / axes, point / axes
        square, along = np.sum(rays**2, axis=1), rays @ start
        distance = (np.sqrt(along**2 + square * (1 - start @ start)) - along) / square / reach
        return source / mortality * np.mean(1 - distance * special.k1(distance))

    def truth() -> Answer:
        return Answer(source * np.pi * axes.prod() / mortality, [at(point) for point in probes], error=1e-8)

    marsh = {"where": f"(x / {axes[0]})^2 + (y / {axes[1]})^2 < 1", "source": source}
    rates = {"diffusion": diffusion, "mortality": mortality}
    case = dispersal(rectangle([-6, 6], [-4.5, 4.5]), rates, probes, habitat={"marsh": marsh})
    return Problem("elliptic-marsh", case, {"mesh.size": 0.5}, truth)


PROBLEMS = (hive(), plume(), hedge(), narrow_nursery(), elliptic_marsh())
