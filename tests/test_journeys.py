"""Journeys against closed forms, and against a solve on the pixels."""

import numpy as np
import pytest
from rasters import CORNER, diffusion_matrix, geotiff, patches
from scipy.sparse.linalg import spsolve

import popfem
from support import ESTIMATED, dispersal, interval


def chance(deaths, x=2.0):
    """0.7 h'' + 0.3 h' = deaths · h, with h'(0) = 0 and h(6) = 1."""
    a, b = np.roots([0.7, 0.3, -deaths])
    return (b * np.exp(a * x) - a * np.exp(b * x)) / (b * np.exp(6 * a) - a * np.exp(6 * b))


def stream(cells, **tables):
    rates = {"diffusion": 0.7, "drift": 0.3, "mortality": 0.2}
    return dispersal(interval(6, cells), rates, output={"probes": [2]}, method={"degree": 1}, **tables)


@pytest.mark.parallel
def test_the_chance_and_the_time_converge():
    """The mean time of those who arrive is −∂ log h / ∂ deaths."""
    exact = np.array([chance(0.2), np.log(chance(0.2 - 1e-5) / chance(0.2 + 1e-5)) / 2e-5])
    found = [popfem.connect(stream(cells), "right").summary["connect"]["right"] for cells in (30, 60)]
    coarse, fine = (np.abs(np.r_[one["chance"], one["time"]] / exact - 1) for one in found)
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1) and fine.max() < 1e-3


def test_the_error_of_a_chance_is_honest():
    summary = popfem.connect(stream(12), "right", ESTIMATED).summary
    off = abs(summary["connect"]["right"]["chance"][0] - chance(0.2))
    assert off / 3 < summary["connect_errors"]["right"]["chance"][0] < 10 * off


@pytest.mark.parallel
def test_the_resistance_is_that_of_the_pixels(folder):
    cover = patches((20, 30), 2, 6)
    case = {"model": "dispersal", "raster": {"cover": {"file": geotiff(folder / "cover.tif", cover, 100.0)}}}
    case |= {"mesh": {"raster": "cover", "units": "km"}, "rates": {"diffusion": "0.4 + 1.1*(cover == 1)"}}
    ends = {"west": (-100, 300), "east": (2700, 3100)}
    corners = {name: [(a, -100), (b, -100), (b, 2100), (a, 2100)] for name, (a, b) in ends.items()}
    case["zone"] = {name: {"polygon": np.add(one, CORNER).tolist()} for name, one in corners.items()}
    result = popfem.connect(case)
    result.save(folder / "out", plots=False)
    conductance = np.kron(0.4 + 1.1 * (cover == 1), np.ones((8, 8)))
    held = np.zeros(conductance.shape, bool)
    held[:, :24] = held[:, -24:] = True
    conductance[held] = 1e9
    matrix, free = diffusion_matrix(conductance, 1.0), ~held.ravel()
    potential = np.broadcast_to(1.0 * (np.arange(240) < 24), held.shape).flatten()
    potential[free] = spsolve(matrix[free][:, free], -(matrix @ potential)[free])
    current = -(matrix @ potential).reshape(held.shape)[:, -24].sum()
    assert result.summary["resistances"]["west"]["east"] == pytest.approx(1 / current, rel=5e-3)
    assert result.summary["links"]["west"]["east"] == pytest.approx(1, abs=1e-6)
    assert {"flux.tif", "chance-east.tif", "time-east.tif", "links.csv"} <= {
        one.name for one in (folder / "out").iterdir()
    }


@pytest.mark.parametrize("deaths", [0.2, 0])
def test_a_target_that_nobody_can_reach_is_refused(deaths):
    fenced = stream(12, zone={"park": {"where": "x > 4"}}, barrier={"fence": {"at": 4, "permeability": 0}})
    with pytest.raises(popfem.InputError, match="nobody can reach it"):
        popfem.connect(fenced, "park", {"rates.mortality": deaths})
