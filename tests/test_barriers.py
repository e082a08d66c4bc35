"""Barriers: the order with a jump, closed forms, and networks of roads."""

import math

import numpy as np
import pytest
import shapely
from rasters import CORNER, geotiff
from scipy.optimize import brentq
from scipy.special import j0, j1

import popfem
from support import ESTIMATED, dispersal, geojson, interval, rectangle, solve

ROAD = {"permeability": 0.5, "survival": 0.6}
ACROSS = ROAD | {"line": [[1, -1], [1, 2]]}


@pytest.mark.parallel(cell="triangle", degree=2)
@pytest.mark.parametrize(
    ("cell", "degree", "largest"),
    [("interval", 2, 2e-5), ("triangle", 1, 3e-2), ("triangle", 2, 5e-4), ("quadrilateral", 3, 1e-5)],
)
def test_the_order_with_a_jump(cell, degree, largest):
    """At x = 1 the flux 2u' is 0.3·1 − 0.5·3 on the left, and 0.5·1 − 0.3·3 on the right."""
    flat = cell == "interval"
    u = "where(x < 1, 3 - 0.6*sin(x - 1), 1 - 0.2*sin(x - 1))" + ("" if flat else " * (2 + cos(3*y))")
    mesh, road = (interval(2, 6), ROAD | {"at": 1}) if flat else (rectangle(size=0.34, cell=cell), ACROSS)
    ends = {"left": {"u": u}, "right": {"u": u}} if flat else {"rest": {"u": u}}
    case = dispersal(mesh, {"diffusion": 2, "mortality": 0.7}, barrier={"road": road}, boundary=ends)
    summary = popfem.converge(case | {"exact": {"u": u, "manufacture": True}}, {"method.degree": degree}).summary
    assert summary["orders"][-1] == pytest.approx(degree + 1, abs=0.25), summary["errors"]
    assert summary["errors"][-1] < largest


@pytest.mark.parallel(extra={"drift": [0.8, 0]})
@pytest.mark.parametrize("extra", [{}, {"drift": [0.8, 0]}, {"preference": "where(x < 1, 3, 1)"}], ids=str)
def test_a_steady_flow_across_a_road(extra):
    """The flux J is constant on each side, so u = J/V + c exp(Vx/D). Without drift, V is taken to be tiny."""
    drift = extra.get("drift", [1e-6])[0]

    def along(x, flux, start):
        return flux / drift + (start - flux / drift) * math.exp(drift * x / 2)

    def misfits(unknowns):
        left, right, beyond = unknowns
        before = along(1, left, 10)
        return np.array(
            [0.5 * before - 0.3 * beyond - left, 0.3 * before - 0.5 * beyond - right, along(1, right, beyond)]
        )

    constant = misfits(np.zeros(3))
    left, right, beyond = np.linalg.solve(np.array([misfits(one) - constant for one in np.eye(3)]).T, -constant)
    edges = {"left": {"u": 10}, "right": {"u": 0}}
    summary = solve(rectangle(size=0.2), {"diffusion": 2, **extra}, barrier={"road": ACROSS}, boundary=edges)
    crossings = 0.3 * (along(1, left, 10) + beyond)
    assert summary["barriers"]["road"] == pytest.approx({"crossings": crossings, "killed": left - right}, rel=1e-4)
    assert summary["balance"]["edges"]["right"] == pytest.approx(-right, rel=1e-4)


@pytest.mark.parallel
def test_two_well_mixed_sides_exchange_in_time():
    species = {"deer": {}, "owl": {"barrier": {"road": {"permeability": 0}}}}
    species = {name: own | {"initial": {"u": "where(x < 1, 4, 0)"}} for name, own in species.items()}
    summary = solve(
        rectangle(size=0.5),
        {"diffusion": 1e5},
        barrier={"road": ACROSS},
        species=species,
        time={"end": 1.5},
        output={"probes": [[1.5, 0.5]]},
    )
    deer, owl = summary["species"].values()
    assert deer["probes"][0] == pytest.approx(2 * (math.exp(-0.2 * 1.5) - math.exp(-0.8 * 1.5)), rel=1e-3)
    assert deer["barriers"]["road"]["killed"] == pytest.approx(4 - deer["total"], rel=1e-6)
    assert (owl["total"], owl["probes"][0]) == pytest.approx((4, 0), abs=1e-6)


def test_a_fence_round_a_zone_sets_its_growth_rate():
    """All who cross are lost, so inside u = J₀(kr) with D k J₁(kR) = p J₀(kR)."""
    k = brentq(lambda k: 0.3 * k * j1(0.4 * k) - 0.5 * j0(0.4 * k), 0.1, 6)
    zone = {"pen": {"where": "hypot(x - 1, y - 0.5) < 0.4", "add": {"growth": 5}}}
    fence = {"fence": {"around": "pen", "permeability": 0.5, "survival": 0}}
    case = dispersal(rectangle(), {"diffusion": 0.3, "mortality": 1, "capacity": 9}, zone=zone, barrier=fence)
    assert popfem.run(case, ESTIMATED).summary["growth_rate"] == pytest.approx(4 - 0.3 * k**2, rel=1e-3)


@pytest.mark.parallel
def test_a_network_whose_roads_cross_end_and_run_out(folder):
    """With fast movement and few deaths on the roads, u is uniform and the toll goes by their length."""
    random = np.random.default_rng(3)
    starts = random.uniform([-0.2, -0.2], [2.2, 1.2], (12, 1, 2))
    lines = list(map(shapely.LineString, starts + random.normal(0, 0.15, (12, 6, 2)).cumsum(axis=1)))
    road = {"line": geojson(folder, [("road", line) for line in lines]), "permeability": 1e4, "survival": 1 - 1e-5}
    summary = solve(rectangle(size=0.1), {"diffusion": 1e4, "mortality": 3, "source": 6}, barrier={"roads": road})
    toll = 0.2 * shapely.union_all(lines).intersection(shapely.box(0, 0, 2, 1)).length
    assert summary["barriers"]["roads"]["killed"] == pytest.approx(toll * 12 / (6 + toll), rel=2e-3)
    assert summary["balance"]["net"] == pytest.approx(0, abs=1e-5)


@pytest.mark.parallel
def test_a_road_over_a_raster_is_that_over_the_same_habitats(folder):
    cover = geotiff(folder / "c.tif", np.repeat([[1, 1, 2, 2, 2]], 3, axis=0).astype("uint8"), 1.0)
    edges, points = {"left": {"u": 10}}, np.array([[2.6, -1], [3.4, 4]])

    def run(mesh, cover, line, **tables):
        rates = {"diffusion": cover, "mortality": f"0.1*{cover}"}
        road = {"line": line.tolist(), "permeability": f"0.2*{cover}", "survival": 0.6}
        return popfem.run(dispersal(mesh, rates, barrier={"road": road}, boundary=edges, **tables), ESTIMATED).summary

    plain = run(rectangle(x=[0, 5], y=[0, 3]), "where(x < 2, 1, 2)", points)
    box = rectangle(x=[CORNER[0], CORNER[0] + 5], y=[CORNER[1], CORNER[1] + 3])
    mapped = run(box, "cover", points + CORNER, raster={"cover": {"file": cover}})
    assert mapped["total"] == pytest.approx(plain["total"], rel=1e-3)
    assert mapped["barriers"]["road"]["killed"] == pytest.approx(plain["barriers"]["road"]["killed"], rel=1e-3)


@pytest.mark.parallel
def test_ages_that_make_no_difference():
    tables = {"mesh": interval(2, 8), "barrier": {"road": ROAD | {"at": 0.75}}, "time": {"end": 2}}
    rates, start = {"diffusion": 0.4, "mortality": 0.3}, "(1 + x)"
    plain = popfem.run({"model": "dispersal", "rates": rates | {"growth": 0.5}, "initial": {"u": start}, **tables})
    aged = {"model": "age-dispersal", "age": {"max": 1, "open": True}, "rates": rates | {"fertility": 0.5}}
    summary = popfem.run(aged | {"initial": {"u": start}, **tables}).summary
    assert summary["total"] == pytest.approx(plain.summary["total"], rel=1e-3)
    assert summary["barriers"]["road"]["killed"] == pytest.approx(plain.summary["barriers"]["road"]["killed"], rel=2e-3)


@pytest.mark.parametrize(
    ("road", "words"),
    [
        (ACROSS | {"line": [[5, 5], [6, 7]]}, "barrier.road: lies nowhere inside the domain"),
        (ACROSS | {"line": [[0, 0], [2, 0]]}, "barrier.road: lies nowhere inside the domain"),
        (ACROSS | {"survival": 60}, "barrier.road.survival: is 60, and must be a share"),
        (ACROSS | {"permeability": "y - 0.5"}, "barrier.road.permeability: .*cannot be negative"),
        ({"line": ACROSS["line"]}, "barrier.road.permeability: is missing"),
        (ROAD | {"at": 1}, "barrier.road.at: is for an interval"),
        (ROAD | {"around": "pen"}, "barrier.road.around: there is no habitat or zone"),
        (ROAD, "barrier.road: has no place"),
    ],
)
def test_bad_input(road, words):
    with pytest.raises(popfem.InputError, match=words):
        solve(rectangle(size=0.5), barrier={"road": road})


def test_a_piece_that_a_wall_shuts_off_needs_its_own_regulation():
    with pytest.raises(popfem.InputError, match="no single steady state on the piece"):
        solve(
            interval(2, 8), {"diffusion": 2}, barrier={"w": {"at": 1, "permeability": 0}}, boundary={"left": {"u": 3}}
        )


@pytest.mark.parallel
def test_a_predator_and_its_prey_that_a_harmless_road_leaves_uniform():
    species = {
        "hare": {"rates": {"growth": 1, "capacity": 10, "mortality": "0.1*lynx"}},
        "lynx": {"rates": {"growth": "0.05*hare", "mortality": 0.2, "taxis": {"hare": 0.05}}},
    }
    road = {"line": [[3.3, -1], [4, 7]], "permeability": 0.3}
    summary = solve(rectangle(x=[0, 10], y=[0, 6], size=0.7), {"diffusion": 1}, species=species, barrier={"road": road})
    assert [own["total"] for own in summary["species"].values()] == pytest.approx([240, 360])
    assert summary["stable"]
