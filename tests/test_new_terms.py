"""A term that is added as docs/adding-a-term.md teaches is treated like those that come with popfem."""

import math

import pytest
import ufl

import popfem
from popfem.forms.equation import Flux, Gain
from popfem.forms.verhulst import verhulst
from support import LETHAL, interval, solve

AGED = {"model": "age-dispersal", "mesh": interval(2, 4), "age": {"max": 3, "cells": 12}, "time": {"end": 4}}
AGED |= {"rates": {"diffusion": 0.4, "mortality": 0.2, "recruits": 5}}


@pytest.fixture
def add(monkeypatch):
    def with_term(kind, value):
        def terms(rates, of):
            return [*verhulst(rates, of), kind("mine", of, lambda u: value(u[of]))]

        monkeypatch.setattr("popfem.problems.spatial.builder.verhulst", terms)

    return with_term


@pytest.mark.parametrize(
    ("kind", "value", "form"),
    [(Flux, lambda u: ufl.as_vector([3 * u]), "conservative"), (Gain, lambda u: -3 * u.dx(0), "advective")],
)
def test_a_drift_is_stabilised(add, kind, value, form):
    rates, mesh = {"diffusion": 0.002, "mortality": 0.5, "source": 2}, interval(1, 10)
    built_in = solve(mesh, rates | {"drift": 3, "drift_form": form}, boundary=LETHAL)
    add(kind, value)
    mine = solve(mesh, rates, boundary=LETHAL)
    assert mine["stabilised_cells"] == built_in["stabilised_cells"] == 10
    assert [mine["total"], mine["max"]] == pytest.approx([built_in["total"], built_in["max"]], rel=1e-10)


@pytest.mark.parametrize("diffusion", [0.4, 0, "0.4*(a < 1)"])
def test_a_gain_acts_at_every_age(add, diffusion):
    add(Gain, lambda u: 0.7 - 0.3 * u)
    summary = popfem.run(AGED, {"rates.diffusion": diffusion}).summary
    lived = -math.expm1(-0.5 * 3) / 0.5
    assert summary["total"] == pytest.approx(2 * (5 * lived + 1.4 * (3 - lived)), rel=1e-4)
    assert abs(summary["balance"]["net"]) < 1e-10 and summary["balance"]["mine"] < 0


def test_a_term_that_cohorts_cannot_take_is_refused_by_name(add):
    add(Gain, lambda u: -0.3 * u**2)
    with pytest.raises(popfem.InputError, match="mine: is not linear in the density"):
        popfem.run(AGED)
