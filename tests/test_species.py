"""Several species that disperse together, against exact solutions, conservation laws and ODEs."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import popfem
from popfem.runtime.errors import InputError, SolverError
from popfem.solvers import linear_solver
from support import ESTIMATED, dispersal, interrupt, interval, is_honest, rectangle, warned


def community(mesh, species, transfer=(), **tables):
    return dispersal(mesh, {"diffusion": 0.7}, species=species, transfer=list(transfer), **tables)


def hunt(prey=1.0, predator=1.0, capacity=0.9, mesh=None, **tables):
    """Rosenzweig and MacArthur's pair, in these units. At rest the prey is 0.4, and cycles start at K = 1.2."""
    species = {
        "prey": {"rates": {"growth": 1.3, "capacity": capacity * prey}},
        "predator": {"rates": {"diffusion": 0.2, "mortality": 0.75}},
    }
    eaten = {"from": "prey", "to": "predator", "rate": f"predator/{predator} / (prey/{prey} + 0.4)"}
    return community(mesh or interval(3, 6), species, [eaten | {"yield": 1.5 * predator / prey}], **tables)


@pytest.mark.parallel
def test_taxis_and_cross_diffusion_converge_at_full_order():
    species = {
        "cells": {
            "rates": {"diffusion": "0.7 + 0.3*scent", "taxis": {"scent": 0.4}, "mortality": "2 + 0.5*scent"},
            "exact": {"u": "2 + cos(pi*x)*cos(pi*y)", "manufacture": True},
        },
        "scent": {
            "rates": {"diffusion": "1.3 + 0.2*cells", "mortality": 3, "source": "0.6*cells"},
            "exact": {"u": "1.5 + 0.5*cos(pi*x/2)*cos(2*pi*y)", "manufacture": True},
        },
    }
    case = community(rectangle(cells=[8, 4]), species, output={"error": False, "growth_rate": False})
    summary = popfem.converge(case, levels=3).summary
    assert summary["orders"] == pytest.approx([3, 3], abs=0.15)
    assert all(own["error_l2"] < 2e-4 for own in summary["species"].values())


@pytest.mark.parallel(units=(1e-3, 1e4))
@pytest.mark.parametrize("units", [(1, 1), (1e-3, 1e4), (1e5, 1e-2)])
def test_predator_and_prey_are_found_without_a_start(units):
    summary = popfem.run(hunt(*units)).summary
    prey, predator = summary["species"].values()
    assert prey["total"] == pytest.approx(3 * 0.4 * units[0], rel=1e-8)
    assert predator["total"] == pytest.approx(3 * 1.3 * (1 - 0.4 / 0.9) * 0.8 * units[1], rel=1e-8)
    assert [prey["invasion_rate"], predator["invasion_rate"]] == pytest.approx([1.3, 1.5 * 0.9 / 1.3 - 0.75])
    assert predator["balance"]["transfer_in"] == pytest.approx(-predator["balance"]["deaths"])
    assert summary["stable"] and summary["growth_rate"] == pytest.approx(1.3) and not summary["warnings"]


def test_a_species_is_absent_if_it_cannot_invade():
    predator = popfem.run(hunt(capacity=0.3)).summary["species"]["predator"]
    assert predator["total"] == 0
    assert predator["invasion_rate"] == pytest.approx(1.5 * 0.3 / 0.7 - 0.75)


@pytest.mark.parametrize("capacity", [1.3, 3.5])
def test_enrichment_gives_way_to_cycles(capacity):
    summary = popfem.run(hunt(capacity=capacity)).summary
    gain = 1.3 * (1 - 0.4 / capacity)
    jacobian = [[0.4 * (gain / 0.8 - 1.3 / capacity), -0.5], [1.5 * gain * 0.5, 0]]
    rate = np.linalg.eigvals(jacobian)[0]
    assert summary["stable"] is False and summary["species"]["prey"]["total"] == pytest.approx(1.2)
    assert warned(summary, f"cycles, with a period of about {2 * np.pi / abs(rate.imag):.3g}")
    assert warned(summary, f"rate {rate.real:.3g}. Add [time]")


@pytest.mark.parametrize(("start", "winner"), [(0.299, "red"), (0.301, "grey")])
def test_the_start_decides_between_two_stable_states(start, winner):
    rates = {"growth": 0.8, "capacity": 2}
    species = {
        "red": {"rates": rates | {"mortality": "1.1*grey"}, "initial": {"u": 0.3}},
        "grey": {"rates": rates | {"mortality": "1.1*red"}, "initial": {"u": start}},
    }
    summary = popfem.run(community(interval(3, 6), species)).summary
    assert summary["total"] == summary["species"][winner]["total"] == pytest.approx(6)
    assert summary["stable"] and warned(summary, "not the only outcome")


def test_turing_instability_is_reported_at_its_rate():
    species = {
        "activator": {"rates": {"diffusion": 0.5, "source": 0.1, "mortality": 1}},
        "substrate": {"rates": {"diffusion": 12, "source": 0.9}},
    }
    case = community(interval(15, 60), species, [{"from": "substrate", "to": "activator", "rate": "activator^2"}])
    summary = popfem.run(case).summary
    waves = (np.arange(12) * np.pi / 15) ** 2
    rate = max(np.linalg.eigvals([[0.8 - 0.5 * k, 1], [-1.8, -1 - 12 * k]]).real.max() for k in waves)
    assert summary["total"] == pytest.approx(15 * 1.9)
    assert summary["stable"] is False and warned(
        summary, f"a pattern in space: a small change of it grows at the rate {rate:.3g}"
    )


@pytest.mark.parallel
def test_each_species_is_followed_to_its_own_tolerance(folder):
    case = hunt(1e4, 1e-3, 2.0, time={"end": 12}, output={"probes": [1.0], "checkpoint_seconds": 0, "error": False})
    case["species"]["prey"]["initial"], case["species"]["predator"]["initial"] = {"u": 1e4}, {"u": 2e-4}

    def change(_, u):
        eaten = u[0] * u[1] / (u[0] + 0.4)
        return [1.3 * u[0] * (1 - u[0] / 2) - eaten, 1.5 * eaten - 0.75 * u[1]]

    truth = solve_ivp(change, (0, 12), [1, 0.2], rtol=1e-11, atol=1e-13).y[:, -1] * [1e4, 1e-3]
    result = popfem.run(case)
    result.save(folder / "saved", plots=False)
    for (name, own), density in zip(result.summary["species"].items(), truth, strict=True):
        assert own["probes"] == pytest.approx([density], rel=5e-4)
        assert abs(own["balance"]["net"]) < 1e-6 * own["total"]
        assert popfem.open_result(folder / "saved").at([1.0], name) == pytest.approx(result.at([1.0], name))
    interrupt(case, folder / "checkpoint")
    resumed = popfem.run(case, checkpoint=folder / "checkpoint", resume=True)
    assert resumed.at([2.0], "predator") == pytest.approx(result.at([2.0], "predator"), rel=1e-6)


def river(**tables):
    species = {
        "drifting": {"rates": {"diffusion": 2, "drift": 1.2}, "boundary": {"rest": {"u": 0}}},
        "resting": {"rates": {"diffusion": 0, "growth": 0.35, "capacity": 10}},
    }
    moves = [{"from": "drifting", "to": "resting", "rate": 0.8}, {"from": "resting", "to": "drifting", "rate": 0.6}]
    return community(interval(200, 400), species, moves, **tables)


def test_stages_grow_together_in_a_long_river():
    loss = 0.8 + 1.2**2 / 8 + 2 * (np.pi / 200) ** 2
    summary = popfem.run(river(time={"end": 1e-3})).summary
    assert summary["growth_rate"] == pytest.approx(np.linalg.eigvals([[-loss, 0.6], [0.8, -0.25]]).max(), rel=1e-6)


@pytest.mark.parallel
def test_those_who_stay_put_jump_at_a_border_and_transfers_conserve():
    species = {
        "seeds": {"initial": {"u": 3}},
        "plants": {"rates": {"diffusion": 0}},
    }
    moves = [
        {"from": "seeds", "to": "plants", "rate": "where(x < 1, 2, 0.5)"},
        {"from": "plants", "to": "seeds", "rate": 0.4},
    ]
    result = popfem.run(community(interval(4, 8), species, moves))
    seeds = 12 / (4 + 5 + 3 * 1.25)
    assert result.summary["total"] == pytest.approx(12, rel=1e-7)
    assert result.at([0.999, 1.001], "plants") == pytest.approx([5 * seeds, 1.25 * seeds], rel=1e-6)


def test_each_total_knows_its_error():
    species = {
        "young": {"rates": {"diffusion": 0.7, "mortality": 4}, "boundary": {"left": {"u": 5}}},
        "old": {"rates": {"diffusion": 0.2, "mortality": 3}},
    }
    case = community(interval(3, 5), species, [{"from": "young", "to": "old", "rate": 2, "yield": 1e-6}])
    young, old = popfem.run(case, ESTIMATED).summary["species"].values()
    truth = 5 * np.tanh(3 * (slope := np.sqrt(6 / 0.7))) / slope
    assert is_honest(young, truth) and is_honest(old, truth * 2e-6 / 3)
    assert 1e-4 < old["total_error"] < 3e-2


@pytest.mark.parallel
def test_multigrid_solves_a_system(monkeypatch):
    case = hunt(1e3, 1e-3, mesh=rectangle(cells=[16, 8]))
    case["species"]["prey"]["boundary"] = {"left": {"u": 800}}
    direct = popfem.run(case).summary
    monkeypatch.setattr(linear_solver, "MULTIGRID_FROM", {False: 100, True: 100})
    summary = popfem.run(case).summary
    assert summary["linear_solver"] == "multigrid" and not summary["warnings"]
    for name, own in summary["species"].items():
        assert own["total"] == pytest.approx(direct["species"][name]["total"], rel=1e-8)


def test_pictures_and_fields_show_each_species(tmp_path):
    case = hunt(time={"end": 1, "save": [0.5]}, initial={"u": 0.5}, output={"probes": [1.0], "error": False})
    files = popfem.open_result(popfem.run(case).save(tmp_path / "out")).summary["files"]
    assert {"density.png", "snapshots.png", "animation.gif", "totals.png"} <= {*files}
    assert 'Name="predator"' in (tmp_path / "out" / "fields" / "u-0.pvtu").read_text()


def test_growth_without_a_limit_fails_clearly():
    with pytest.raises(SolverError, match="prey can grow without bound"):
        popfem.run(hunt(), {"species.prey.rates.capacity": None, "transfer.1.yield": 0})


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"transfer.1.to": "predatr"}, "transfer.1.to: there is no species 'predatr'.*predator"),
        ({"transfer.1.to": "prey"}, "the same species"),
        ({"transfer.1.yield": -1}, "transfer.1.yield: is -1"),
        ({"species.exp.rates.growth": 1}, "species.exp: this name already has a meaning"),
        ({"parameters.prey": 1}, "species.prey: this name already has a meaning"),
        ({"species.prey.rates.taxis.food": 1}, "species.prey.rates.taxis.food: there is no species"),
        ({"species.prey.initial.u": "predator"}, "cannot depend on predator"),
        ({"species.prey.habitat.wood.where": "x < 1"}, r"Move it to \[habitat.wood\]"),
        ({"species.prey.point_source": [{"at": 9.0, "rate": 1}]}, "species.prey.point_source.1: the point"),
        ({"species.prey.rates.capacity": -1}, "species.prey.rates.capacity: is -1"),
        ({"rates.diffusion": None}, "species.prey.rates.diffusion: is missing"),
        ({"method.layer": "graded"}, "method.layer: is for a case with no"),
    ],
)
def test_mistakes_are_named(settings, words):
    with pytest.raises(InputError, match=words):
        popfem.run(hunt(), settings)
