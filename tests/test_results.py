"""What a saved result holds, and what saving never harms."""

import json

import matplotlib.image
import numpy as np
import pytest
import pyvista

import popfem
from popfem.results import painters, raster
from popfem.results.result import draw_ahead
from support import disc, dispersal, interval, rectangle, warned, write


def saved(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.mark.parallel
@pytest.mark.parametrize(
    "mesh", [interval(), disc(size=0.5), rectangle(cells=3, cell="quadrilateral")], ids=lambda m: m["shape"]
)
def test_pyvista_reads_the_field_back(folder, mesh):
    case = dispersal(
        mesh, {"diffusion": 2}, boundary={"rest": {"u": "3 + 2*x"}}, habitat={"east": {"where": "x > 0.5"}}
    )
    popfem.run(case, {"method.degree": 3}).save(folder, plots=False)
    field = pyvista.read(folder / "fields" / "u.pvd")[0]
    assert field["u"] == pytest.approx(3 + 2 * field.points[:, 0], abs=1e-11)
    assert np.array_equal(field["habitat"] == 1, field.cell_centers().points[:, 0] > 0.5)


@pytest.mark.parallel
def test_the_saved_case_runs_again_from_anywhere(folder):
    write(folder / "m.geo", 'SetFactory("OpenCASCADE"); Rectangle(1) = {0,0,0,2,1};')
    case = write(folder / "c.toml", 'model = "dispersal"\nmesh.file = "m.geo"\n[rates]\ndiffusion = 2\nmortality = 4')
    popfem.run(case, {"rates.source": 10}).save(folder / "a" / "b", plots=False)
    summary = saved(folder / "a" / "b")
    assert (summary["format"], summary["total"]) == pytest.approx((1, 5))
    assert summary["versions"]["dolfinx"].startswith("0.11")
    assert popfem.run(folder / "a" / "b" / "case.toml").summary["total"] == pytest.approx(5)


@pytest.mark.parallel
def test_a_new_result_replaces_the_old_and_nothing_else(folder):
    write(folder / "notes.txt", "mine")
    popfem.run(dispersal(interval(), output={"probes": [0.5]})).save(folder, plots=False)
    assert float((folder / "probes.csv").read_text().split()[1].split(",")[1]) == pytest.approx(2)
    popfem.run(dispersal(interval(3), output={"fields": False})).save(folder, plots=False)
    assert {path.name for path in folder.glob("[!.]*")} == {"notes.txt", "summary.json", "case.toml", "report.html"}
    assert saved(folder)["total"] == pytest.approx(6)


@pytest.mark.parallel
def test_a_stranger_s_file_is_not_overwritten(folder):
    write(folder / "case.toml", "mine")
    with pytest.raises(popfem.InputError, match="not written by popfem"):
        popfem.run(dispersal(interval())).save(folder, plots=False)
    assert (folder / "case.toml").read_text() == "mine"


@pytest.mark.parallel
def test_a_failed_save_leaves_the_earlier_result(folder, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    popfem.run(dispersal(interval())).save(folder, plots=False)
    monkeypatch.setattr("popfem.results.result.write_csv", full_disk)
    with pytest.raises(popfem.InputError, match="No space"):
        popfem.run(dispersal(interval(3), output={"probes": [1]})).save(folder, plots=False)
    assert saved(folder)["total"] == pytest.approx(2)
    assert (folder / "fields" / "u.pvd").exists()


@pytest.mark.parallel
def test_results_are_saved_when_rendering_is_not_available(folder, monkeypatch):
    monkeypatch.setattr("sys.executable", "false")
    painters.WORKERS.close()
    try:
        popfem.run(dispersal(rectangle(cells=2))).save(folder)
    finally:
        painters.WORKERS.close()  # later tests need painters that work
    assert warned(saved(folder), "libosmesa6")
    assert (folder / "fields" / "u.pvd").exists()


def test_the_rendered_surface_fills_its_box_the_right_way_up():
    points = 5e6 + np.array([[0, 0], [40, 0], [0, 30]])
    image = raster.render(raster.Surface(points, np.array([[0, 1, 2]]), np.array([0, 0, 1e-10]), "gray", (0, 2e-10)))[0]
    height, width = image.shape[:2]
    assert width / height == pytest.approx(4 / 3)
    shades = [
        image[int(row * height), int(column * width), 0]
        for row, column in ((0.99, 0.97), (0.5, 0.2), (0.03, 0.01), (0.4, 0.6))
    ]
    assert np.array(shades, dtype=int) == pytest.approx([0, 64, 124, 255], abs=3)


@pytest.mark.parallel
@pytest.mark.parametrize("mesh", [interval(), disc()], ids=lambda m: m["shape"])
def test_pictures_are_drawn(folder, mesh):
    case = dispersal(mesh, title=r"$\oops{$ 海", boundary={"rest": {"u": 0}}, habitat={"$a": {"where": "x > 0.5"}})
    popfem.converge(case, levels=2).save(folder / "run")
    popfem.mesh(case, out=folder / "mesh")
    for name in ("run/density.png", "run/convergence.png", "mesh/mesh.png"):
        assert np.ptp(matplotlib.image.imread(folder / name)[..., :3], axis=2).max() > 0.2  # it has colour


@pytest.mark.parallel
def test_no_probe_lies_beyond_the_extremes():
    mesh = {"shape": "interval", "x": [0, 1], "cells": 1}
    rates = {"diffusion": 0, "mortality": 2, "source": "2 - 2 * (x - 0.37)^2"}
    summary = popfem.run({"model": "dispersal", "mesh": mesh, "rates": rates, "output": {"probes": [0.37]}}).summary
    assert summary["max"] == summary["probes"][0] == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize("is_same", [True, False])
def test_a_picture_drawn_ahead_is_used_only_for_the_same_data(tmp_path, monkeypatch, is_same):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("popfem.results.result.cores", lambda: 2)
    tables = {"initial": {"u": "x"}, "time": {"end": 1}, "output": {"threshold": 1.5}}
    early, late = (popfem.run(dispersal(interval(length), **tables)) for length in (1, 1 if is_same else 2))
    late.save("plain")
    draw_ahead(early._solution)
    asked, submit = [], painters.WORKERS.submit
    monkeypatch.setattr(painters.WORKERS, "submit", lambda *call: asked.append(call[1]) or submit(*call))
    late.save("ahead")
    pictures = [path.name for path in (tmp_path / "plain").iterdir() if path.suffix in (".png", ".gif")]
    assert len(asked) == (0 if is_same else len(pictures))
    assert len(pictures) == 6
    assert all((tmp_path / "ahead" / one).read_bytes() == (tmp_path / "plain" / one).read_bytes() for one in pictures)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["ahead", "plain"]
