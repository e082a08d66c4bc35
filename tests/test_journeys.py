"""Journeys against closed forms, and against a solve on the pixels."""

import numpy as np
import pytest
from rasters import CORNER, diffusion_matrix, geotiff, patches
from scipy import sparse
from scipy.sparse.linalg import spsolve

import popfem
from popfem.problems.spatial.errors import pixels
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


def strips(height, **spans):
    """Zones across a raster of this height, each between two distances from its western side."""
    corners = {name: [(a, -100), (b, -100), (b, height + 100), (a, height + 100)] for name, (a, b) in spans.items()}
    return {name: {"polygon": np.add(one, CORNER).tolist()} for name, one in corners.items()}


@pytest.mark.parallel
def test_the_resistance_is_that_of_the_pixels(folder):
    cover = patches((20, 30), 2, 6)
    case = {"model": "dispersal", "raster": {"cover": {"file": geotiff(folder / "cover.tif", cover, 100.0)}}}
    case |= {"mesh": {"raster": "cover", "units": "km"}, "rates": {"diffusion": "0.4 + 1.1*(cover == 1)"}}
    case["zone"] = strips(2000, west=(-100, 300), east=(2700, 3100))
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


def by_volumes(diffusion, parts):
    """For the case below, by square volumes: the resistance, and the chance of reaching the east from the probe."""

    def held(first, sides):
        """From this column to the eastern target: the density if the first of the sides is at 1, and the outflow."""
        each = np.kron(diffusion[:, first:-3], np.ones((parts, 2 * parts)))
        links = [(2 * each * np.eye(each.shape[1])[side]).ravel() for side in sides]
        matrix = diffusion_matrix(each, 1.0) + sparse.diags_array(sum(links) + 0.15 * (0.05 / parts) ** 2)
        density = spsolve(matrix.tocsc(), links[0])
        return density.reshape(each.shape), links[-1] @ density

    row, column = 41 * parts // 2, 41 * parts
    return np.array([1 / held(3, [0, -1])[1], held(0, [-1])[0][row - 1 : row + 1, column - 1 : column + 1].mean()])


ROWS, COLUMNS = np.indices((60, 60))
ROUGH = {
    "patches": 0.4 + 1.7 * (patches((60, 60), 2, 3) == 1),
    "stripes": 0.4 + 1.7 * ((ROWS + COLUMNS) // 3 % 2),
    "road": 2.1 - 2.0 * (np.abs(COLUMNS - 28 - ROWS // 4) < 1.5),
}


def homogenised(folder, monkeypatch, kind, **tables):
    """The summary on pixels of 100 m by 50 m that no mesh may follow, and the limit of ``by_volumes``."""
    monkeypatch.setattr(pixels, "_MOST_RECTANGLES", 0)
    case = {"model": "dispersal", "raster": {"ease": {"file": geotiff(folder / "ease.tif", ROUGH[kind], (100, 50))}}}
    case |= {"mesh": {"raster": "ease", "units": "km"}, "rates": {"diffusion": "ease", "mortality": 0.15}}
    case |= {"zone": strips(3000, west=(-100, 300), east=(5700, 6100)), "method": {"quick": True}}
    case |= {"output": {"probes": [np.add((2050, 1975), CORNER).tolist()]}}
    coarse, fine = (by_volumes(ROUGH[kind], parts) for parts in (2, 4))
    return popfem.connect(case | tables).summary, fine + (fine - coarse) / (2**1.45 - 1)  # the order that 8 parts show


@pytest.mark.parametrize(
    ("kind", "method", "within"),
    [("patches", {"tolerance": 0.02}, 0.02), ("stripes", {"quick": True}, 0.02), ("road", {"quick": True}, 0.05)],
)
def test_homogenised_journeys_are_those_of_the_pixels(folder, monkeypatch, kind, method, within):
    summary, truth = homogenised(folder, monkeypatch, kind, method=method)
    found, errors = (
        np.array([summary[pair]["west"]["east"], summary[probe]["east"]["chance"][0]])
        for pair, probe in (("resistances", "connect"), ("resistance_errors", "connect_errors"))
    )
    assert found == pytest.approx(truth, rel=within)
    assert (np.abs(found - truth) < errors).all() and (errors < 0.12 * truth).all()


@pytest.mark.parallel
def test_stages_that_move_and_die_alike_have_one_chance_on_pixels(folder, monkeypatch):
    tables = {"species": {"young": {}, "old": {}}, "transfer": [{"from": "young", "to": "old", "rate": 0.4}]}
    summary, (_, truth) = homogenised(folder, monkeypatch, "patches", **tables)
    for one in summary["species"].values():
        found, error = (one[key]["east"]["chance"][0] for key in ("connect", "connect_errors"))
        assert abs(found - truth) < error < truth / 30


def stages(deaths=0.0, x=2.0):
    """The chances of young and old: 0.7 y'' = 0.6 y − 0.8 · 0.4 o and 1.3 o'' = 0.1 o, with further deaths for both."""
    young, old = (np.cosh(k * x) / np.cosh(6 * k) for k in np.sqrt([(0.6 + deaths) / 0.7, (0.1 + deaths) / 1.3]))
    share = 0.8 * 0.4 / (0.6 + deaths - 0.7 * (0.1 + deaths) / 1.3)
    return np.array([share * old + (1 - share) * young, old])


@pytest.mark.parallel
def test_a_journey_goes_on_through_the_stages_of_life():
    """Growth adds nobody to a journey. The flux is that of one of each stage, and is level beyond their start."""
    species = {
        "young": {"rates": {"diffusion": 0.7, "mortality": 0.2}},
        "old": {"rates": {"diffusion": 1.3, "mortality": 0.1, "growth": 0.9, "capacity": 5}},
    }
    tables = {"species": species, "transfer": [{"from": "young", "to": "old", "rate": 0.4, "yield": 0.8}]}
    result = popfem.connect(dispersal(interval(6, 60), {"diffusion": 1}, output={"probes": [2]}, **tables), "right")
    found = [result.summary["species"][name]["connect"]["right"] for name in species]
    assert [one["chance"][0] for one in found] == pytest.approx(stages(), rel=1e-6)
    assert [one["time"][0] for one in found] == pytest.approx(np.log(stages(-1e-5) / stages(1e-5)) / 2e-5, rel=1e-6)
    assert result.maps["flux"]([[1.03], [3.03], [5.53]]) / stages().sum() == pytest.approx([0, 1, 1], abs=5e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("form", ["fick", "ecological"])
def test_the_flux_across_a_strip_is_the_link_over_its_width(form):
    """Those who arrive do not die on the way, so all of them cross each line between the start and the target."""
    rates = {"diffusion": "0.7 + 0.2*x", "diffusion_form": form, "drift": [0.3, 0], "mortality": 0.2}
    mesh = {"shape": "rectangle", "x": [0, 6], "y": [0, 1.5], "cells": [36, 3]}
    result = popfem.connect(dispersal(mesh, rates, zone={"home": {"where": "1 < x < 2"}}), "right")
    level = result.summary["links"]["home"]["right"] / 1.5
    found = result.maps["flux"]([[0.4, 0.3], [2.6, 1.2], [5.6, 0.7]])
    assert found == pytest.approx([0, level, level], abs=1e-3 * level)


@pytest.mark.parametrize("deaths", [0.2, 0])
def test_a_target_that_nobody_can_reach_is_refused(deaths):
    fenced = stream(12, zone={"park": {"where": "x > 4"}}, barrier={"fence": {"at": 4, "permeability": 0}})
    with pytest.raises(popfem.InputError, match="nobody can reach it"):
        popfem.connect(fenced, "park", {"rates.mortality": deaths})
