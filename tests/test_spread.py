"""The range of a population, against a Gaussian cloud that grows and diffuses."""

import numpy as np
import pytest
from matplotlib.image import imread
from scipy.optimize import brentq

import popfem
from popfem.problems.spatial.spread import arrival_time
from popfem.results.scene import Setting
from popfem.results.spread import Arrivals
from popfem.results.spread_charts import draw_arrivals_on_maps
from support import ESTIMATED, LETHAL, dispersal, interrupt, interval, numbers, rectangle, solve, warned

D, R, COUNT, LEVEL, END = 0.3, 0.8, 40.0, 2.0, 4.0
RATES = {"diffusion": D, "growth": R}


def radius(time, dimension):
    """Of the range of COUNT individuals that were released at t = 0."""
    return np.sqrt(4 * D * time * (R * time + np.log(COUNT / LEVEL / (4 * np.pi * D * time) ** (dimension / 2))))


def on_a_line(**tables):
    output = {"threshold": LEVEL, "probes": [13, 19.5]}
    release = [{"at": [10], "count": COUNT}]
    return dispersal(interval(20, 80), RATES, release=release, time={"end": END}, output=output, **tables)


@pytest.mark.parallel
def test_a_release_on_a_line_has_honest_errors():
    summary = popfem.run(on_a_line(), ESTIMATED).summary
    speed = (radius(END + 1e-4, 1) - radius(END - 1e-4, 1)) / 2e-4
    for key, truth in (("occupied", 2 * radius(END, 1)), ("reach", radius(END, 1)), ("front_speed", speed)):
        assert abs(summary[key] - truth) <= 3 * summary[f"{key}_error"] < 1e-2 * truth
    arrival = brentq(lambda time: radius(time, 1) - 3, 0.1, END)
    assert abs(summary["arrivals"][0] - arrival) <= 3 * summary["arrival_errors"][0] < 3e-3 * arrival
    assert summary["arrivals"][1] is None and summary["arrival_errors"][1] is None


@pytest.mark.parallel(cell="triangle")
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_the_reach_on_a_plane_is_from_the_edge_of_the_first_range(cell, folder):
    mesh = rectangle(x=[0, 7], y=[0, 7], cells=[20, 20], cell=cell)
    initial = {"u": f"{COUNT * np.exp(R) / (4 * np.pi * D)}*exp(-(x^2 + y^2)/{4 * D})"}
    result = popfem.run(
        dispersal(mesh, RATES, initial=initial, time={"start": 1, "end": 3}, output={"threshold": LEVEL})
    )
    series = result.tables["series"]
    assert series["occupied"] == pytest.approx(np.pi / 4 * radius(series["t"], 2) ** 2, rel=5e-3)
    assert result.summary["reach"] == pytest.approx(radius(3, 2) - radius(1, 2), rel=5e-3)
    for name in ("arrivals", "spread") if cell == "triangle" else ():
        assert result.plot(folder / f"{name}.png", name).stat().st_size > 10_000


@pytest.mark.parallel
def test_a_resumed_run_remembers_the_range(folder):
    case = on_a_line()
    case["output"]["checkpoint_seconds"] = 0
    interrupt(case, folder / "kept", 0.8)
    resumed, whole = popfem.run(case, checkpoint=folder / "kept", resume=True), popfem.run(case)
    keys = ("occupied", "reach", "front_speed", "arrivals")
    assert numbers([resumed.summary[key] for key in keys]) == pytest.approx(
        numbers([whole.summary[key] for key in keys])
    )
    assert resumed._solution.arrivals[""] == pytest.approx(whole._solution.arrivals[""])


def test_a_steady_state_has_an_occupied_length():
    summary = solve(interval(4, 40), boundary=LETHAL, output={"threshold": 1.5})
    length = np.sqrt(2 / 3)
    assert summary["occupied"] == pytest.approx(2 * length * np.arccosh(np.cosh(2 / length) / 4), rel=1e-4)
    assert "arrivals" not in summary


def test_each_species_has_its_own_range():
    species = {"pest": {"release": [{"at": [10], "count": COUNT}]}, "host": {"initial": {"u": 5}}}
    case = on_a_line(species=species)
    del case["release"]
    own = popfem.run(case).summary["species"]
    assert own["pest"]["reach"] == pytest.approx(radius(END, 1), rel=1e-3)
    assert (own["host"]["reach"], own["host"]["arrivals"]) == (0, [0, 0])
    assert own["host"]["occupied"] == pytest.approx(20)


def test_ages_with_space_spread_like_their_total():
    case = on_a_line(age={"max": 5, "cells": 50}) | {"model": "age-dispersal"}
    summary = popfem.run(case | {"rates": {"diffusion": D, "fertility": R + 0.2, "mortality": 0.2}}).summary
    assert summary["reach"] == pytest.approx(radius(END, 1), rel=5e-3)
    assert summary["arrivals"][0] == pytest.approx(brentq(lambda time: radius(time, 1) - 3, 0.1, END), rel=5e-3)


@pytest.mark.parametrize(("settings", "words"), [({"output.threshold": 1e9}, "never"), ({"time.end": 12}, "far end")])
def test_a_front_that_is_missing_or_stopped_is_warned_of(settings, words):
    assert warned(popfem.run(on_a_line(), settings).summary, words)


def test_a_peak_between_two_steps_counts_as_an_arrival():
    times = np.arange(6.0)
    assert arrival_time(times, 0.04 - (times - 2.5) ** 2) == pytest.approx(2.3)
    assert arrival_time(times, -0.04 - (times - 2.5) ** 2) is None


def test_a_range_that_never_grew_has_no_fringe_of_late_arrivals(tmp_path):
    """The left cell is partly occupied from the start, and the right one is reached at the very end."""
    reference = np.array([[0.0, 0], [1, 0], [0, 1]])
    setting = Setting("", "", True, None, 1.0, [], np.zeros((0, 2)), np.zeros((0, 2)))
    times = {"": np.array([[0, np.inf, 0], [9.9, 9.9, 9.9]])}
    points = np.array([reference, reference + np.array([3, 0])])
    draw_arrivals_on_maps(
        Arrivals("", setting, (0, 10), reference, points, times, {}, np.zeros((0, 2, 2))), tmp_path / "a.png"
    )
    red, green, blue = imread(tmp_path / "a.png")[..., :3].T
    is_late, is_early = (green > 0.6) & (blue < 0.5), (green < 0.2) & (blue > red + 0.05)
    half = len(red) // 2
    assert (is_early[:half].any(), is_late[:half].any(), is_late[half:].any()) == (True, False, True)


@pytest.mark.parametrize("threshold", [5, 10])
def test_a_range_that_ends_at_the_sides_of_pixels_has_their_area(threshold, tmp_path):
    """The woodland birds number over 10 a km² in all the woods, and under 5 everywhere else."""
    settings = {"output.threshold": threshold, "output.error": False}
    summary = popfem.run(popfem.new("woodland", tmp_path), settings).summary
    assert summary["occupied"] == pytest.approx(summary["habitats"]["wood"]["area"], rel=1e-3)
