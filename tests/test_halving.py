"""Large meshes are made by halving a coarse one on each rank. Here small ones count as large."""

import shutil

import numpy as np
import pytest
import shapely

import popfem
from popfem.examples import CATALOGUE
from popfem.meshes import landscape
from popfem.problems.checkpoints import Checkpoints
from popfem.problems.model import CaseModel
from popfem.problems.spatial.problem import Problem
from popfem.results.dispersal import gathered
from popfem.runtime.parallel import is_root, on_root
from popfem.solvers import linear_solver
from popfem.solvers.eigenvalues import inverse_iteration
from support import (
    ESTIMATED,
    LETHAL,
    ROOT,
    disc,
    dispersal,
    geojson,
    interrupt,
    is_honest,
    numbers,
    rectangle,
    warned,
    with_samples,
)

INVASION = ROOT / "benchmarks" / "invasion.toml"


@pytest.fixture
def as_large(monkeypatch):
    def do(task, *arguments, coarse=100, **keys):
        with monkeypatch.context() as patch:
            patch.setattr(landscape, "COARSE_UNKNOWNS", coarse)
            patch.setattr(linear_solver, "MULTIGRID_FROM", {False: 8 * coarse, True: 8 * coarse})
            outcome = task(*arguments, **keys)
        return getattr(outcome, "summary", outcome)

    return do


@pytest.mark.parallel(halvings=1)
@pytest.mark.parallel(settings={"mesh.cells": [65, 33]})
@pytest.mark.parallel(settings={"mesh.cell": "quadrilateral"})
@pytest.mark.parametrize(
    ("settings", "halvings"),
    [
        ({}, 3),
        ({"mesh.cell": "quadrilateral"}, 3),
        ({"line_source": [{"points": [[5, 5], [30, 5]], "rate": "1 + x/9"}]}, 3),
        ({"boundary.gate.where": "y == 20 and 15 <= x <= 26.25"}, 1),
        ({"habitat.east.where": "x > 20 or abs(x - 11.1) + abs(y - 6.1) < 0.3"}, 0),  # within one coarse cell
        ({"mesh.cells": [65, 33]}, 0),
    ],
    ids=["triangles", "quadrilaterals", "line", "gate", "islet", "odd"],
)
def test_a_regular_mesh_is_the_one_asked_for(as_large, settings, halvings):
    halved, whole = as_large(popfem.run, INVASION, settings), popfem.run(INVASION, settings).summary
    # The two estimates are made in different ways, and the true error of the total is about 1.3e-3.
    assert halved["total_error"] == pytest.approx(whole["total_error"], rel=0.7)
    assert numbers(halved).keys() == numbers(whole).keys()
    assert (halved["halvings"], whole["halvings"]) == (halvings, 0)
    assert halved["route"] == f"newton from {'a coarser mesh' if halvings else 'a lower degree'}"
    figures = [{key: value for key, value in numbers(one).items() if "_error" not in key} for one in (halved, whole)]
    assert figures[0] == pytest.approx(figures[1], rel=1e-7, abs=1e-4)
    assert halved["warnings"] == whole["warnings"]
    described = as_large(popfem.check, INVASION, settings)
    assert described["edges"] == popfem.check(INVASION, settings)["edges"]
    assert [described[key] for key in ("cells", "unknowns")] == [whole[key] for key in ("cells", "unknowns")]


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_curved_cells_that_are_shared_out_along_a_curve_give_the_same_answer(monkeypatch, cell):
    rates = {"diffusion": 2, "growth": 30, "capacity": 30}
    case = dispersal(disc(size=0.3) | {"cell": cell}, rates, boundary=LETHAL, method={"degree": 4})
    by_graph = popfem.run(case).summary
    monkeypatch.setattr("popfem.meshes.distribution.is_large", lambda *_: True)
    assert numbers(popfem.run(case).summary) == pytest.approx(numbers(by_graph), rel=1e-9, abs=1e-9)


@pytest.mark.parallel
def test_halved_cells_keep_their_order_on_a_curved_edge(as_large):
    exact = {"u": "3 * exp(1 - x^2 - y^2)", "manufacture": True}
    case = dispersal(disc(size=0.2), boundary={"rim": {"u": 3}}, method={"degree": 3}, exact=exact)
    summary = as_large(popfem.converge, case, levels=3, coarse=600)
    assert summary["halvings"] == 2
    assert summary["orders"] == pytest.approx([4, 4], abs=0.15)
    assert summary["errors"][-1] < 4e-7
    assert summary["area"] == pytest.approx(np.pi, rel=2e-8)


@pytest.mark.parallel
def test_the_mesh_that_is_written_is_the_one_that_is_solved_on(as_large, folder):
    case = dispersal(disc(size=0.06), boundary=LETHAL)
    solved, written = (
        as_large(popfem.run, case, coarse=200),
        as_large(popfem.mesh, case, out=folder, plots=False, coarse=200),
    )
    again = popfem.run({**case, "mesh": {"file": folder / "mesh.msh"}}).summary
    assert solved["halvings"] == 2
    assert solved["cells"] == written["cells"] == again["cells"]
    assert again["total"] == pytest.approx(solved["total"], rel=1e-8)


@pytest.mark.parallel
def test_a_map_is_halved_without_multiplying_the_small_cells_of_its_outline(as_large, folder):
    def checked(shape):
        mesh = {"file": geojson(folder, [("wood", shape)]), "units": "km", "size": 0.3}
        return as_large(popfem.check, dispersal(mesh), coarse=500), popfem.check(dispersal(mesh))

    halved, whole = checked(shapely.box(10, 60, 10.4, 60.2))
    assert halved["halvings"] == 2
    assert halved["area"] == pytest.approx(whole["area"], rel=1e-12)
    teeth = [(10 + 0.004 * i, 60.2 + 0.02 * (i % 2)) for i in range(101)]
    ragged, whole = checked(shapely.Polygon([(10.4, 60), (10, 60), *teeth]))
    assert ragged["halvings"] > 0
    assert ragged["cells"] < 1.3 * whole["cells"]


def island(folder, size):
    """The mesh table of an island whose coast has inlets at every scale, and its area."""
    turn = np.linspace(0, 2 * np.pi, 1500, endpoint=False)
    radius = 900 + sum(110 / k * np.sin(k * turn + k * k) for k in (3, 5, 9, 17, 33, 65, 129))
    coast = shapely.Polygon(np.c_[radius * np.cos(turn), radius * np.sin(turn)])
    return {"file": geojson(folder, [("land", coast)]), "crs": "none", "units": "m", "size": size}, coast.area


@pytest.mark.parallel
def test_a_detailed_coast_is_halved_and_its_error_is_measured_on_coarse_cells(as_large, folder, monkeypatch):
    """With closed edges u = 2, so that the whole error is that of the simplified outline."""
    mesh, area = island(folder, 16)
    solved, solve = [], CaseModel.solve
    monkeypatch.setattr(CaseModel, "solve", lambda *given: solved.append(found := solve(*given)) or found)
    summary = as_large(popfem.run, dispersal(mesh), ESTIMATED, coarse=3000)
    assert summary["halvings"] > 0
    assert summary["cells"] < 1.25 * area / (0.43 * 16**2)
    assert 1e-7 < abs(summary["total"] / (2 * area) - 1) < 3 * summary["total_error"] < 3e-3
    assert max(one.summary["cells"] for one in solved[1:]) < summary["cells"] / 2


@pytest.mark.parallel
def test_a_checkpoint_from_before_grading_resumes_on_its_own_mesh(as_large, folder, monkeypatch):
    mesh = {"shape": "rectangle", "x": [0, 9], "y": [0, 6], "size": 0.2, "holes": [{"centre": [4, 3], "radius": 0.8}]}
    case = dispersal(mesh, initial={"u": 1}, time={"end": 1, "step": 0.2}, output={"checkpoint_seconds": 0})
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "edition", lambda _: 0)
        before = as_large(popfem.run, case, coarse=1000, checkpoint=folder / "whole")
        as_large(interrupt, case, folder / "part", coarse=1000)
    index = folder / "part" / "checkpoint.json"
    on_root(lambda: index.write_text(index.read_text().replace('"edition": 0, ', "")))
    assert "edition" not in index.read_text()
    resumed = as_large(popfem.run, case, checkpoint=folder / "part", resume=True, coarse=1000)
    assert before["halvings"] > 0
    assert resumed["cells"] == before["cells"] != as_large(popfem.check, case, coarse=1000)["cells"]
    assert resumed["total"] == pytest.approx(before["total"], rel=1e-9)


@pytest.mark.parallel(speed=24)
@pytest.mark.parallel(speed=3)
@pytest.mark.parametrize(("speed", "cells"), [(0, [64, 32]), (24, [64, 32]), (3, [95, 47])])
def test_the_growth_rate_from_a_coarse_start(as_large, monkeypatch, speed, cells):
    starts = []
    monkeypatch.setattr(
        "popfem.problems.spatial.invasion.inverse_iteration",
        lambda *given: starts.append(inverse_iteration(*given)) or starts[-1],
    )
    rates = {"diffusion": 2, "drift": [speed, 0], "growth": 130, "capacity": 30}
    summary = as_large(popfem.run, dispersal(rectangle(cells=cells), rates, boundary=LETHAL), coarse=500)
    assert summary["growth_rate"] == starts[0].value
    assert summary["growth_rate"] == pytest.approx(130 - 2 * np.pi**2 * 1.25 - speed**2 / 8, rel=2e-5)
    assert summary["warnings"] == []


def test_a_mode_that_clings_to_a_gate_is_polished_too(monkeypatch):
    """The corners of the gate leave the coarse grid's rate 2% off."""
    starts = []
    monkeypatch.setattr(
        "popfem.problems.spatial.invasion.inverse_iteration",
        lambda *given: starts.append(inverse_iteration(*given)) or starts[-1],
    )
    settings = {"mesh.cells": [192, 96], "rates.drift": [-6, -14], "output.growth_rate": True, "output.error": False}
    rate = popfem.run(INVASION, settings).summary["growth_rate"]
    assert rate == starts[0].value
    monkeypatch.setattr("popfem.problems.spatial.invasion.inverse_iteration", lambda *_: None)
    assert rate == pytest.approx(popfem.run(INVASION, settings).summary["growth_rate"], rel=1e-6)


@pytest.mark.parallel(settings={"rates.drift": [-10, -30]})
@pytest.mark.parametrize(
    "settings", [{}, {"habitat.east.diffusion": 4000}, {"rates.drift": [-10, -30]}], ids=["plain", "jump", "drift"]
)
def test_iterations_do_not_grow_with_the_mesh(as_large, settings):
    coarse, fine = (
        as_large(popfem.run, INVASION, {"mesh.cells": [2 * n, n], **settings}, coarse=500) for n in (32, 96)
    )
    assert coarse["linear_solver"] == fine["linear_solver"] == "multigrid"
    # On the coarser mesh, incomplete factors of a drift are nearly exact.
    assert fine["linear_iterations"] < np.clip(2 * coarse["linear_iterations"], 25, 35)
    assert not warned(fine, "LU took over")


@pytest.mark.parallel
def test_a_checkpoint_resumes_on_the_mesh_that_it_was_made_on(as_large, folder):
    rates = {"diffusion": 0.5, "growth": 2, "capacity": 5}
    case = dispersal(
        rectangle(cells=[8, 4]),
        rates,
        initial={"u": "1 + x"},
        time={"end": 1, "step": 0.2},
        output={"checkpoint_seconds": 0},
    )
    total = popfem.run(case).summary["total"]
    as_large(interrupt, case, folder / "halved", coarse=30)
    interrupt(case, folder / "whole")
    for name, halvings in (("halved", 1), ("whole", 0)):
        resumed = as_large(popfem.run, case, checkpoint=folder / name, resume=True, coarse=30)
        assert (resumed["halvings"], resumed["total"]) == (halvings, pytest.approx(total, rel=1e-7))


@pytest.mark.parallel
def test_a_format_1_checkpoint_without_halvings_resumes(as_large, folder):
    stored = ROOT / "tests" / "format1"
    on_root(lambda: shutil.copytree(stored / "checkpoint", folder / "checkpoint"))
    case = stored / "result" / "case.toml"
    summary = as_large(popfem.run, case, checkpoint=folder / "checkpoint", resume=True, coarse=1)
    assert summary["total"] == pytest.approx(popfem.open_result(stored / "result").summary["total"], rel=1e-7)


@pytest.mark.parallel
def test_a_fit_on_a_halved_mesh(as_large, folder):
    rates = {"diffusion": "D", "growth": 30, "capacity": 30}
    case = dispersal(rectangle(cells=[16, 8]), rates, boundary=LETHAL, parameters={"D": 0.7})
    x, y = np.linspace(0.1, 1.3, 6), np.linspace(0.2, 0.6, 6)
    values = popfem.run(case, {"parameters.D": 1.3}).at(np.c_[x, y])
    summary = as_large(
        popfem.fit,
        with_samples(folder, case, {"x": x, "y": y, "value": values}, {"D": [0.3, 2]}),
        profiles=False,
        coarse=30,
    )
    assert (summary["halvings"], summary["linear_solver"]) == (2, "multigrid")
    assert summary["fit"]["D"]["value"] == pytest.approx(1.3, rel=1e-6)


@pytest.mark.parallel(cell="triangle")
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_fine_mesh_is_drawn_from_a_coarser_one_and_saved_whole(monkeypatch, folder, cell):
    monkeypatch.setattr(landscape, "COARSE_UNKNOWNS", 30)
    monkeypatch.setattr("popfem.results.dispersal._MOST_CELLS", 70)
    case = dispersal(rectangle(cells=[32, 16], cell=cell), {"diffusion": 2}, boundary={"rest": {"u": "3 + 2*x - y"}})
    result = popfem.run(case)
    scene = gathered(result._solution, 1)
    if is_root():
        assert len(scene.points) == result.summary["cells"] / 16
        assert scene.values[0] == pytest.approx(3 + scene.points @ [2, -1], rel=1e-10)
    assert popfem.open_result(result.save(folder, plots=False)).at([1.23, 0.45]) == pytest.approx(5.01, rel=1e-10)


@pytest.mark.parallel
def test_the_special_basis_on_a_halved_mesh(as_large):
    case, settings = CATALOGUE["problem-2d-6"], {"mesh.cells": 16, "method.layer": "special-basis"}
    halved, whole = as_large(popfem.run, case, settings, coarse=50), popfem.run(case, settings).summary
    assert (halved["halvings"], halved["linear_solver"]) == (2, "multigrid")
    assert halved["error_l2"] == pytest.approx(whole["error_l2"], rel=1e-4)
    assert halved["error_l2"] < 2e-5


def test_the_solves_of_the_estimate_are_the_start(as_large, monkeypatch):
    sizes, made = [], Problem.system

    def counted(problem, **keys):
        sizes.append(problem.domain.cell_count)
        return made(problem, **keys)

    monkeypatch.setattr(Problem, "system", counted)
    summary = as_large(popfem.run, INVASION)
    assert sizes == [64, 256, 4096, 4096]  # the last checks the drift in the balance, which is 2% off
    assert is_honest(summary, 26835.394)
    assert summary["total_error"] < 5e-3
