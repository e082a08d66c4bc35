"""What gets past a barrier: steady dispersal through stripes and rings, from formulas and from rasters."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from study.problem import Answer, Problem, dispersal, draw, interval, rectangle, written


@dataclass(frozen=True)
class Stripes:
    """(D c')' = b c in stripes between ``cuts``, with c = 1 at the first cut and 0 at the last."""

    cuts: list[float]
    diffusion: list[float]
    mortality: list[float]

    def solved(self) -> tuple[np.ndarray, np.ndarray]:
        """The integral of c over each stripe, and the flux −D c' at each cut."""
        decay = np.sqrt(np.divide(self.mortality, self.diffusion))
        depths, conductances = decay * np.diff(self.cuts), decay * self.diffusion
        own, across = conductances / np.tanh(depths), conductances / np.sinh(depths)
        matrix = np.diag(own[1:] + own[:-1]) - np.diag(across[1:-1], 1) - np.diag(across[1:-1], -1)
        c = np.r_[1, np.linalg.solve(matrix, np.eye(len(matrix))[0] * across[0]), 0]
        fluxes = np.r_[own * c[:-1] - across * c[1:], across[-1] * c[-2]]
        return (c[1:] + c[:-1]) * np.tanh(depths / 2) / decay, fluxes


def culled(random: np.random.Generator, in_plane: bool) -> tuple[Problem, Stripes, float]:
    """A culling zone, its stripes, and the factor from their figures to the case's."""
    length, diffusion, dense = draw(random, 1, 1e4), draw(random, 0.01, 1e3), draw(random, 0.1, 1e3)
    low, high = (float(f"{length * share:.3g}") for share in (0.37, 0.37 + random.uniform(0.03, 0.1)))
    deaths, cull = diffusion / length**2 * draw(random, 0.5, 8), diffusion * (random.uniform(6, 13) / (high - low)) ** 2
    stripes = Stripes([0, low, high, length], [diffusion] * 3, [deaths, cull, deaths])
    scale = dense * (0.6 * length if in_plane else 1)

    def truth() -> Answer:
        totals, fluxes = (scale * one for one in stripes.solved())
        more = {"habitats.cull.total": totals[1], "habitats.clean.total": totals[2], "max": dense}
        more |= {"balance.edges.left": fluxes[0], "balance.edges.right": -fluxes[-1]}
        return Answer(totals.sum(), more=more | {"balance.deaths": fluxes[-1] - fluxes[0]})

    habitats = {"cull": {"where": f"{low} < x < {high}", "mortality": "c"}, "clean": {"where": f"x > {high}"}}
    mesh = rectangle([0, length], [0, 0.6 * length]) if in_plane else interval(0, length)
    case = dispersal(mesh, {"diffusion": diffusion, "mortality": deaths}, [], habitat=habitats, parameters={"c": cull})
    case["boundary"] = {"left": {"u": dense}, "right": {"u": 0}}
    return Problem("cull-zone", case, {"mesh.size": length / 25}, truth), stripes, scale


def cull_zone(random: np.random.Generator) -> Problem:
    """A zone of culling across a plain, which lets through a few in a million."""
    return culled(random, in_plane=True)[0]


def moat(random: np.random.Generator) -> Problem:
    """Breeders on a round island in a hostile disc with a lethal rim, by Bessel's functions."""
    radius, diffusion, source = draw(random, 1, 5e3), draw(random, 0.1, 100), draw(random, 0.01, 100)
    inner, decay = float(f"{radius * random.uniform(0.2, 0.5):.3g}"), random.uniform(8, 16) / radius

    def truth() -> Answer:
        a, b, plateau = decay * inner, decay * radius, source / (diffusion * decay**2)
        # Green's function of the disc, summed over the island.
        mirror, strength = special.k0(b) / special.i0(b), plateau * a * special.i1(a)
        centre = plateau * a * (special.k1(a) + mirror * special.i1(a))
        island = np.pi * inner**2 * (plateau - 2 * centre * special.i1(a) / a)
        outflow = 2 * np.pi * diffusion * strength / special.i0(b)
        total = (source * np.pi * inner**2 - outflow) / (diffusion * decay**2)
        return Answer(
            total, more={"habitats.isle.total": island, "balance.edges.rim": -outflow, "max": plateau - centre}
        )

    case = dispersal(
        {"shape": "disc", "radius": radius}, {"diffusion": diffusion, "mortality": diffusion * decay**2}, []
    )
    case |= {"habitat": {"isle": {"where": f"hypot(x, y) < {inner}", "source": source}}, "boundary": {"rim": {"u": 0}}}
    return Problem("moat", case, {"mesh.size": radius / 4}, truth)


def _road(random: np.random.Generator, form: str) -> Problem:
    columns, pixel, diffusion = int(random.integers(150, 400)), draw(random, 0.01, 100), draw(random, 0.1, 1e3)
    road, length = int(columns * random.uniform(0.3, 0.7)), columns * pixel
    slower, deaths = draw(random, 30, 1e3), diffusion / length**2 * draw(random, 1, 10)
    killed = deaths * (draw(random, 3, 30) if form == "ecological" else 1)
    row = " ".join(str(1 + (column >= road) + (column > road)) for column in range(columns))
    header = f"ncols {columns}\nnrows 60\nxllcorner 0\nyllcorner 0\ncellsize {pixel}\n"

    def truth() -> Answer:
        cuts, speeds = [0, road * pixel, (road + 1) * pixel, length], diffusion / np.array([1, slower, 1])
        # Under ecological diffusion, c = D u obeys the plain Laplacian.
        weights = diffusion / speeds if form == "ecological" else np.ones(3)
        totals, fluxes = Stripes(cuts, list(speeds * weights), list(weights * [deaths, killed, deaths])).solved()
        totals, fluxes = 420 * pixel * totals * weights, 420 * pixel * fluxes
        more = {"habitats.road.total": totals[1], "habitats.beyond.total": totals[2], "balance.edges.right": -fluxes[3]}
        return Answer(totals.sum(), more=more)

    rates = {"diffusion": diffusion, "mortality": deaths, "diffusion_form": form}
    case = dispersal(rectangle([0, length], [0, 60 * pixel]), rates, [], boundary={"left": {"u": 7}, "right": {"u": 0}})
    case["raster"] = {"cover": {"file": written(header + f"{row}\n" * 60, ".asc"), "crs": "none"}}
    case["habitat"] = {
        "road": {"where": "cover == 2", "diffusion": diffusion / slower, "mortality": killed},
        "beyond": {"where": "cover == 3"},
    }
    return Problem(f"{form}-road", case, {"mesh.cells": [7, 2]}, truth)


def slow_road(random: np.random.Generator) -> Problem:
    """A road one pixel wide that hinders by Fick's law."""
    return _road(random, "fick")


def deadly_road(random: np.random.Generator) -> Problem:
    """A road one pixel wide on which animals linger and die."""
    return _road(random, "ecological")


FAMILIES = (cull_zone, moat, slow_road, deadly_road)
