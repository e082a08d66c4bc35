"""Fits to samples of several species. A parent turns into a daughter, which gives closed forms."""

import numpy as np
import pytest

import popfem
from support import interval, warned, with_samples

CHAIN = {
    "parameters": {"k": 0.3, "m": 1},
    "species": {"larva": {"rates": {"mortality": 0.2}}, "adult": {"rates": {"mortality": "m"}}},
    "transfer": [{"from": "larva", "to": "adult", "rate": "k"}],
    "output": {"error": False},
}
SPACE = {"model": "dispersal", "mesh": interval(2, 4), "rates": {"diffusion": 0.7}}
BOUNDS = {"k": [0.05, 5], "m": [0.05, 5]}
KINDS = ["larva", "Adult", "all", "adult"]


def estimates(case, settings):
    result = popfem.fit(case, settings, profiles=False)
    assert result.tables["samples"]["species"].tolist() == ["larva", "adult", "all", "adult"]
    return [one["value"] for one in result.summary["fit"].values()]


@pytest.mark.parallel(model="dispersal")
@pytest.mark.parametrize("model", ["dispersal", "age"])
def test_a_fit_in_time(folder, model):
    times = np.array([0.5, 1, 1.5, 2])
    larvae, adults = 6 * np.exp(-1.1 * times), 6 * 0.9 / 0.7 * (np.exp(-0.4 * times) - np.exp(-1.1 * times))
    columns = {"t": times, "species": KINDS, "value": larvae * [1, 0, 1, 0] + adults * [0, 1, 1, 1]}
    case = SPACE if model == "dispersal" else {"model": "age", "age": {"max": 4, "cells": 8}}
    case = with_samples(folder, CHAIN | case, columns | ({"x": [0.3] * 4} if model == "dispersal" else {}), BOUNDS)
    start = 6 if model == "dispersal" else "6 * (a < 1)"
    assert estimates(case, {"species.larva.initial.u": start, "time.end": 2}) == pytest.approx([0.9, 0.4], rel=1e-4)


@pytest.mark.parallel
def test_a_steady_fit_and_its_mistakes(folder):
    larvae, adults = 3.3 / 1.1, 3.3 / 1.1 * 0.9 / 0.4
    columns = {"x": [0.3] * 4, "species": KINDS, "value": [larvae, adults, larvae + adults, adults]}
    settings = {"species.larva.rates.source": 3.3}
    assert estimates(with_samples(folder, CHAIN | SPACE, columns, BOUNDS), settings) == pytest.approx(
        [0.9, 0.4], rel=1e-6
    )
    with pytest.raises(popfem.InputError, match="line 3: there is no species 'adlt'"):
        popfem.fit(
            with_samples(folder, CHAIN | SPACE, columns | {"species": ["larva", "adlt", "", ""]}, BOUNDS), settings
        )
    unnamed = with_samples(folder, CHAIN | SPACE, {"x": [0.3, 1], "value": [9.7, 9.8]}, {"m": [0.05, 5]})
    assert warned(popfem.fit(unnamed, settings, profiles=False).summary, "counts all of them together")
