"""Sensitivities against differences of ordinary runs, and against closed forms."""

import math

import numpy as np
import pytest
import rasterio
from rasters import geotiff, patches, steady_volumes

import popfem
from popfem.analyses.summary import address_of, value_at
from popfem.problems.spatial import backward
from support import ESTIMATED, LETHAL, aged, assert_taylor, dispersal, interval

RATES = {"diffusion": "D", "drift": 0.3, "growth": "1.2 + 0.3*cos(x)", "capacity": 7, "mortality": "0.2 + e*x/10"}
RUN = {"time": {"end": 3, "tolerance": 1e-8}, "initial": {"u": "D*exp(-(x - 3)^2)"}}
SEASONS = {"seasons": {"period": 2}, "method": {"degree": 2}, "rates": RATES | {"growth": "1.2 + cos(x + pi*t)"}}
JUMP = {"jump": [{"rate": "0.2*D*(1 + x/10)", "kernel": "exp(-distance/D)"}]}
SPECIES = {
    "rates": {"diffusion": "D", "mortality": RATES["mortality"]},
    "species": {
        "p": {"rates": {"growth": "1.2 + 0.3*cos(x)", "capacity": 7}},
        "q": {"rates": {"growth": "0.05*p*D", "mortality": "0.6 + e*x/10", "diffusion": 0.4}},
    },
    "transfer": [{"from": "p", "to": "q", "rate": "0.1*q", "yield": 0.5}],
}
CAMPAIGN = {
    "zone": {"z": {"where": "x < 4"}},
    "removal": {"c": {"rate": "0.1*D*z"}},
    "event": [{"every": 1, "in": "z", "multiply": "0.5*D/(1 + 0.1*u)"}],
}
WOOD = {"habitat": {"w": {"where": "x > 4", "diffusion": "D^2"}}, "rates": RATES | {"diffusion_form": "ecological"}}
KINDS = {
    "equilibrium": ({}, "total"),
    "growth rate": ({}, "growth_rate"),
    "run": (RUN, "total"),
    "ecological": (WOOD, "habitats.w.total"),
    "events": (RUN | CAMPAIGN, "removals.c"),
    "barrier": (RUN | {"barrier": {"r": {"at": 5, "permeability": "0.5*D", "survival": 0.7}}}, "barriers.r.killed"),
    "jumps": (JUMP, "growth_rate"),
    "settled jumps": (JUMP, "total"),
    "jumps in time": (JUMP | RUN, "total"),
    "cycle": (SEASONS, "total"),
    "Floquet": (SEASONS, "growth_rate"),
    "species": (SPECIES, "species.p.total"),
}


def river(**tables):
    return dispersal(interval(10), RATES, parameters={"e": 0.0, "D": 1.3}) | tables


@pytest.mark.parallel(kind="events")
@pytest.mark.parallel(kind="jumps")
@pytest.mark.parametrize("kind", KINDS)
def test_the_remainder_is_of_second_order(kind):
    """D rises by h and the mortality by h x/5, so both a parameter's derivative and the map are tested."""
    tables, figure = KINDS[kind]
    result = popfem.sensitivity(case := river(**tables), figure, "mortality")
    address, by = address_of(figure, result.summary, ""), result.summary["sensitivity"]["parameters"]
    x = (np.arange(2000) + 0.5) / 200
    mapped = result.maps["sensitivity"](x) @ x / 2000
    assert mapped == pytest.approx(by["e"], rel=1e-3)

    def figure_at(h):
        return value_at(popfem.run(case, {"D": 1.3 + h, "e": 2 * h}).summary, address)

    # The second species is near its threshold, where the curve bends sharply.
    assert_taylor(figure_at, figure_at(0), by["D"] + 2 * mapped, 0.002 if kind == "species" else 0.01)


def test_a_march_that_is_kept_only_in_part_has_the_same_gradient(monkeypatch):
    whole = popfem.sensitivity(case := river(**RUN), "total", "mortality").summary["sensitivity"]
    monkeypatch.setattr(backward, "_KEPT", 100)
    thinned = popfem.sensitivity(case, "total", "mortality").summary["sensitivity"]
    assert thinned["parameters"] == pytest.approx(whole["parameters"], rel=1e-5)


@pytest.mark.parallel
def test_the_reproductive_value_leans_upstream():
    """The modes are e^(±Vx/2D) sin(πx/L), and the growth rate is r − V²/4D − Dπ²/L²."""
    rates, x = {"diffusion": 1.5, "drift": "V", "growth": 2, "capacity": 10}, np.array([2.0, 4.0])
    case = dispersal(interval(8), rates, boundary=LETHAL, parameters={"V": 0.9}, output={"probes": x.tolist()})
    result = popfem.sensitivity(case, "growth_rate", "mortality", ESTIMATED)
    found, errors, value = result.summary["sensitivity"], result.summary["sensitivity_errors"], result.maps
    assert found["probes"] == pytest.approx(-(np.sin(np.pi * x / 8) ** 2) / 4, rel=1e-3)
    assert abs(found["parameters"]["V"] + 0.3) <= 3 * errors["parameters"]["V"] + 1e-9 < 1e-3
    assert np.divide(*value["reproductive-value"](x)) == pytest.approx(math.exp(0.6) / math.sqrt(2), rel=1e-3)


@pytest.mark.parallel
def test_on_a_raster_the_map_is_that_of_finite_volumes(folder):
    """With ∂u/∂t = ∇²(Du) − mu + f, the total's derivative by m is −uz, where D∇²z − mz + 1 = 0."""
    cover = patches((24, 32), 2, 8)
    diffusion, mortality = np.where(cover == 1, 0.2, 1.5), np.where(cover == 1, 0.3, 0.8)
    case = {"model": "dispersal", "raster": {"cover": {"file": geotiff(folder / "cover.tif", cover, 100.0)}}}
    case |= {"mesh": {"raster": "cover", "units": "km"}}
    case |= {"rates": {"diffusion": 1.5, "diffusion_form": "ecological", "mortality": 0.8, "source": 2}}
    case |= {"habitat": {"wood": {"where": "cover == 1", "diffusion": 0.2, "mortality": 0.3}}}
    result = popfem.sensitivity(case, "total", "mortality")
    result.save(folder / "out", plots=False)
    u, weighted = (steady_volumes(diffusion, mortality, one, 0.1) for one in (2, 1 / diffusion))
    with rasterio.open(folder / "out" / "sensitivity.tif") as file:
        assert file.read(1) == pytest.approx(-u * weighted * diffusion, rel=1e-2)
    assert result.summary["sensitivity"]["total"] == pytest.approx(-0.01 * (u * weighted * diffusion).sum(), rel=2e-3)
    assert result.tables["patches"]["area"].sum() == pytest.approx(0.01 * (cover == 1).sum(), rel=1e-3)


def test_a_small_patch_is_worth_what_is_lost_without_it(folder):
    """Most of that is those who gather in it."""

    def case(name, cover):
        rates = {"diffusion": 9, "diffusion_form": "ecological", "mortality": 0.8, "source": 2}
        found = {"model": "dispersal", "raster": {"cover": {"file": geotiff(folder / name, cover, 100.0)}}}
        found |= {"mesh": {"raster": "cover", "units": "km"}, "rates": rates}
        return found | {"habitat": {"wood": {"where": "cover == 1", "diffusion": 3, "mortality": 0.1}}}

    cover = np.full((24, 32), 2, np.uint8)
    cover[4:12, 4:12] = 1
    without = popfem.run(case("without.tif", cover)).summary["total"]
    cover[18:20, 24:27] = 1
    summary = popfem.sensitivity(case("with.tif", cover), "total", "mortality").summary
    assert summary["patches"][1]["loss"] == pytest.approx(summary["total"] - without, rel=0.02)


@pytest.mark.parametrize(
    ("case", "figure", "rate", "words"),
    [
        (river(), "totl", "mortality", "total"),
        (river(), "max", "mortality", "has no derivative"),
        (river(), "total", "mortalty", "there is no rate 'mortalty'"),
        (aged(2, 8, {"mortality": 0.3, "fertility": 2}, 1, 1), "max", "mortality", "has no derivative"),
        (aged(2, 8, {"mortality": 0.3, "fertility": 2}, 1, 1), "total", "diffusion", "there is no rate"),
    ],
)
def test_what_cannot_be_differentiated_is_refused(case, figure, rate, words):
    with pytest.raises(popfem.InputError, match=words):
        popfem.sensitivity(case, figure, rate)
