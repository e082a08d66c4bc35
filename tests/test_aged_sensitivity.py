"""Sensitivities with ages, against differences of ordinary runs, closed forms, and the model without ages."""

import math

import numpy as np
import pytest
from rasters import geotiff, patches
from scipy.optimize import brentq

import popfem
from popfem.analyses.summary import address_of, value_at
from popfem.problems.structured.cohorts.adjoint import levels
from support import ESTIMATED, assert_taylor, interval, write

RATES = {"mortality": "0.3 + e*a/4 + 0.02*P*D", "fertility": "(a > 1)*D"}
RUN = {"time": {"end": 2.1}, "initial": {"u": "D*exp(-a)"}}
SEASONS = {
    "seasons": {"period": 1},
    "age": {"max": 3, "cells": 12},
    "method": {"degree": 4},
    "rates": RATES | {"fertility": "(a > 1)*D*(1 + 0.3*cos(2*pi*t))"},
}
SPECIES = {
    "totals": {"I": {"weight": 1, "of": "q"}},
    "species": {"p": {"offspring": {"p": 0.8, "q": 0.2}}, "q": {"offspring": {"p": 0.9}}},
    "transfer": [{"from": "p", "to": "q", "rate": "0.05*I*D", "yield": 0.9}],
}
CAMPAIGN = {
    "removal": {"c": {"rate": "0.1*D*(a > 2)", "weight": "a"}},
    "event": [
        {"every": 1, "first": 0.6, "multiply": "where(a > 2, 0.5*D/(1 + 0.1*P), 1)"},
        {"times": [0.5], "births": "(a > 1)*D/(1 + P)", "add": "D*exp(-a)"},
    ],
}
STOCK = {"totals": {"S": "(a > 1)*a*D/2"}, "rates": RATES | {"fertility": 0, "recruits": "2*D*S/(1 + 0.2*S)"}}
AT_ONE_PLACE = {
    "equilibrium": ({}, "birth_rate"),
    "open class": ({"age": {"max": 3, "cells": 24, "open": True}}, "open_class"),
    "net reproduction": ({}, "net_reproduction"),
    "recruits": (STOCK, "growth_rate"),
    "species": (SPECIES, "species.q.total"),
    "run": (RUN | SPECIES, "totals.I"),
    "events": (RUN | CAMPAIGN | {"age": {"max": 3, "cells": 48}}, "removals.c"),
    "cycle": (SEASONS, "total"),
    "Floquet": (SEASONS, "growth_rate"),
    "broods": ({}, "growth_rate"),
    "broods in time": (RUN, "total"),
}

MOVING = {"mortality": "0.3 + 0.1*a + e*x/10 + 0.02*P", "fertility": "(a > 1)*D", "diffusion": "0.5*D", "drift": 0.3}
FROM_LEFT = {"age": {"max": 2, "cells": 24}, "time": {"end": 1.5}, "initial": {"u": "D*exp(-a - (x - 3)^2/4)"}}
WOOD = {"habitat": {"w": {"where": "x > 4", "diffusion": "D^2"}}, "rates": MOVING | {"diffusion_form": "ecological"}}
MANAGED = {
    "zone": {"z": {"where": "x < 4"}},
    "barrier": {"r": {"at": 5, "permeability": "0.5*D", "survival": 0.7}},
    "release": [{"at": 4, "count": 3, "age": 0.5}],
    "event": [{"times": [0.75], "in": "z", "multiply": "0.5*D/(1 + 0.1*P)", "spread": "exp(-distance^2)"}],
}
CROWDED = {"rates": MOVING | {"diffusion": "0.2*D*(1 + 0.1*P)"}, "boundary": {"right": {"u": "D*a*t"}}}
IN_SPACE = {
    "crowded movement": (FROM_LEFT | CROWDED | {"figures": {"f": "u*x*(10 - x)^2"}}, "figures.f"),
    "jumps": (WOOD | {"jump": [{"rate": "0.2*D*(1 + x/10)", "kernel": "exp(-distance/D)"}]}, "growth_rate"),
    "management": (FROM_LEFT | MANAGED, "probes.1"),
}


def at_one_place(**tables):
    case = {"model": "age", "age": {"max": 3, "cells": 24}, "parameters": {"e": 0.1, "D": 1.3}, "rates": RATES}
    return case | {"output": {"error": False}} | tables


def assert_derivatives(case, figure, summary, mapped):
    """D rises by h and e by 2h. The map must give the derivative by e, so both it and a parameter's are tested."""
    address, by = address_of(figure, summary, ""), summary["sensitivity"]["parameters"]
    assert mapped == pytest.approx(by["e"], rel=1e-3)

    def figure_at(h):
        return value_at(popfem.run(case, {"D": 1.3 + h, "e": 0.1 - 2 * h}).summary, address)

    assert_taylor(figure_at, value_at(summary, address), by["D"] - 2 * mapped, 0.02)


@pytest.mark.parametrize("kind", AT_ONE_PLACE)
def test_the_remainder_is_of_second_order_at_one_place(folder, kind):
    tables, figure = AT_ONE_PLACE[kind]
    if "broods" in kind:
        broods = {"file": write(folder / "b.csv", "age,m\n1,0.9\n2,1.6\n3,1.2\n"), "kind": "brood", "value": "m"}
        tables = tables | {"rates": {"mortality": RATES["mortality"] + " + 0.3/D", "fertility": broods}}
    result = popfem.sensitivity(case := at_one_place(**tables), figure, "mortality")
    table, total = result.tables["sensitivity"], result.summary["sensitivity"]["total"]
    within = table["sensitivity"] * 3 / len(table["age"])  # and the rest is in the open class
    assert_derivatives(case, figure, result.summary, (within @ table["age"] + 3 * (total - within.sum())) / 4)


@pytest.mark.parallel(kind="jumps")
@pytest.mark.parallel(kind="management")
@pytest.mark.parametrize("kind", IN_SPACE)
def test_the_remainder_is_of_second_order_in_space(kind):
    tables, figure = IN_SPACE[kind]
    case = at_one_place(model="age-dispersal", mesh=interval(10, 10), age={"max": 2, "cells": 6}, rates=MOVING)
    case |= {"method": {"degree": 3}, "output": {"error": False, "probes": [6.2]}} | tables
    result, x = popfem.sensitivity(case, figure, "mortality"), (np.arange(2000) + 0.5) / 200
    assert_derivatives(case, figure, result.summary, result.maps["sensitivity"](x) @ x / 2000)


def test_in_time_the_adjoint_is_of_second_order():
    """Without births the total is (A − T) u₀ exp(−μT), and a source adds ∫ (A − t) exp(−μt) dt."""
    case = at_one_place(rates={"mortality": 0.7}, time={"end": 2}, initial={"u": 4})
    exact = 3 * (1 - math.exp(-1.4)) / 0.7 - (1 - 2.4 * math.exp(-1.4)) / 0.49
    each = (popfem.sensitivity(case, "total", "source", {"age.cells": cells}) for cells in (6, 12, 24))
    errors = np.abs([one.summary["sensitivity"]["total"] / exact - 1 for one in each])
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx(2, abs=0.1) and errors[-1] < 1e-3


def test_a_manufactured_density_does_not_depend_on_the_rates():
    case = at_one_place(time={"end": 1}, exact={"u": "2*exp(t - a)", "manufacture": True})
    case["rates"] = RATES | {"fertility": "1/(1 - exp(-3))"}  # which gives the births of that density
    summary = popfem.sensitivity(case, "total", "mortality").summary
    assert summary["sensitivity"]["parameters"]["e"] == pytest.approx(0, abs=1e-3 * summary["total"])


def test_a_run_that_is_kept_only_in_part_has_the_same_gradient(monkeypatch):
    whole = popfem.sensitivity(case := at_one_place(**RUN, **CAMPAIGN), "total", "mortality").summary["sensitivity"]
    monkeypatch.setattr(levels, "_KEPT", 100)
    thinned = popfem.sensitivity(case, "total", "mortality").summary["sensitivity"]
    assert thinned["parameters"] == pytest.approx(whole["parameters"], rel=1e-9)


def test_hamilton_s_force_of_selection(folder):
    """The growth rate falls by the share of reproduction that lies past an age, over the mean age of parents."""
    case = at_one_place(age={"max": 9}, rates={"mortality": 0.2, "fertility": "0.8*(a > 2)"}, output={"probes": [1, 5]})
    rate = brentq(lambda r: 0.8 * (math.exp(-2 * r) - math.exp(-9 * r)) - r, 0.1, 2)  # with the mortality
    mean = 0.8 * ((2 * rate + 1) * math.exp(-2 * rate) - (9 * rate + 1) * math.exp(-9 * rate)) / rate**2
    result = popfem.sensitivity(case, "growth_rate", "mortality", ESTIMATED)
    later = np.array([1, 0.8 * (math.exp(-5 * rate) - math.exp(-9 * rate)) / rate])
    missed = np.abs(result.summary["sensitivity"]["probes"] + later / mean)
    assert (missed < 3 * np.array(result.summary["sensitivity_errors"]["probes"]) + 1e-9).all() and missed.max() < 1e-5
    result.save(folder / "out")
    assert (folder / "out" / "sensitivity.png").exists() and (folder / "out" / "sensitivity.csv").exists()


@pytest.mark.parallel
def test_ages_that_make_no_difference_on_a_raster(folder):
    """Individuals gather on the pixels where they breed best and are most crowded, many of which lie in each cell."""
    case = {"raster": {"cover": {"file": geotiff(folder / "cover.tif", patches((24, 32), 2, 8), 100.0)}}}
    case |= {"mesh": {"raster": "cover", "units": "km", "size": 0.8}, "output": {"error": False}}
    case |= {"control": {"restored": {}}, "method": {"degree": 2}}

    def found(model, births, **tables):
        rates = {"diffusion": 9, "diffusion_form": "ecological", "mortality": "0.9 - 0.7*restored"}
        wood = {"where": "cover == 1", "diffusion": 0.9, "mortality": 0.2} | births(0.8)
        whole = case | {"model": model, "rates": rates | births("0.8*restored"), "habitat": {"wood": wood}} | tables
        return popfem.sensitivity(whole, "total", "restored")

    plain = found("dispersal", lambda rate: {"growth": rate, "capacity": 40})
    age = {"max": 1, "cells": 4, "open": True}
    aged = found("age-dispersal", lambda rate: {"fertility": f"{rate}*(1 - P/40)"}, age=age)
    for path in ("total", "growth_rate", "sensitivity.total"):
        ours, theirs = (value_at(one.summary, address_of(path, one.summary, "")) for one in (aged, plain))
        assert ours == pytest.approx(theirs, rel=3e-3)
    assert aged.summary["sensitivity"]["habitats"]["wood"] == pytest.approx(0, abs=1e-6)
    assert aged.tables["patches"]["loss"].sum() == pytest.approx(plain.tables["patches"]["loss"].sum(), rel=0.1)
