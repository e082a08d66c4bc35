"""What users stored with format 1 opens whole. The files in ``format1`` are never made again."""

import shutil

import numpy as np
import pytest

import popfem
from popfem.analyses.accuracy.estimator import ANSWER
from popfem.examples import CATALOGUE, EXAMPLES
from popfem.runtime.parallel import on_root
from popfem.runtime.progress import watched_by
from support import ROOT, disc, dispersal

STORED = ROOT / "tests" / "format1"


@pytest.mark.parallel
def test_the_stored_result_opens_and_its_case_gives_it_again():
    saved = popfem.open_result(STORED / "result")
    assert saved.summary["format"] == 1
    assert saved.at(saved.case["output"]["probes"]) == pytest.approx(saved.summary["probes"], rel=1e-12)
    assert saved.tables["series"]["total"][-1] == saved.summary["total"]
    assert popfem.run(STORED / "result" / "case.toml").summary["total"] == pytest.approx(
        saved.summary["total"], rel=1e-9
    )


@pytest.mark.parallel
def test_the_stored_checkpoint_resumes(folder):
    on_root(lambda: shutil.copytree(STORED / "checkpoint", folder / "checkpoint"))
    summary = popfem.run(STORED / "result" / "case.toml", checkpoint=folder / "checkpoint", resume=True).summary
    assert summary["total"] == pytest.approx(popfem.open_result(STORED / "result").summary["total"], rel=1e-9)
    assert summary["warnings"] == []


@pytest.mark.parallel
def test_a_stored_run_with_ages_and_space_opens_and_resumes(folder):
    """Its scheme was of second order, and the part of the run that it made keeps that error."""
    saved = popfem.open_result(STORED / "ages-and-space" / "result")
    assert saved.at(saved.case["output"]["probes"]) == pytest.approx(saved.summary["probes"], rel=1e-12)
    on_root(lambda: shutil.copytree(STORED / "ages-and-space" / "checkpoint", folder / "checkpoint"))
    resumed = popfem.run(saved.folder / "case.toml", checkpoint=folder / "checkpoint", resume=True)
    assert resumed.tables["series"]["total"][:10] == pytest.approx(saved.tables["series"]["total"][:10], rel=1e-12)
    truth = popfem.run(saved.case, {"age.cells": 32, "output.error": False}).summary["total"]
    assert resumed.summary["total"] == pytest.approx(truth, rel=2e-4)
    assert abs(resumed.summary["balance"]["net"]) < 1e-10


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["species", "raster", "ages-and-space", "aged-species"])
def test_a_run_of_the_second_release_opens_and_resumes(folder, name):
    stored = STORED / "3fb9f50" / name
    saved = popfem.open_result(stored / "result")
    assert saved.at(saved.case["output"]["probes"]) == pytest.approx(saved.summary["probes"], rel=1e-7)
    on_root(lambda: shutil.copytree(stored / "checkpoint", folder / "checkpoint"))
    reached = []
    with watched_by(lambda _, done: reached.append(done)):
        resumed = popfem.run(stored / "case.toml", checkpoint=folder / "checkpoint", resume=True)
    assert next(done for done in reached if done) > 0.3 * ANSWER
    for heading, column in saved.tables["series"].items():
        assert resumed.tables["series"][heading] == pytest.approx(column, rel=1e-6, abs=1e-9), heading


def test_a_sweep_of_the_second_release_carries_on(folder):
    stored = STORED / "3fb9f50" / "sweep"
    shutil.copytree(stored / "interrupted", folder / "out")
    summary = popfem.sweep(stored / "case.toml", {"r": [1, 2, 3, 4]}, out=folder / "out", plots=False, resume=True)
    assert summary["resumed"] == 3
    assert [row["total"] for row in summary["rows"]] == pytest.approx([15 * (1 - 0.5 / r) for r in (1, 2, 3, 4)])


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("case", "settings", "points"),
    [
        (EXAMPLES["disc"], {"mesh.size": 0.4, "method.degree": 3}, [[0.1, 0.2], [0.7, -0.7]]),
        (CATALOGUE["problem-1d-4"], {"method.layer": "special-basis"}, [1e-7, 0.33]),
        (EXAMPLES["unbounded-mortality"], {"time.end": 0.77}, [0, 0.33, 0.9]),
    ],
    ids=["curved", "special-basis", "ages"],
)
def test_a_saved_density_is_the_one_that_was_solved_for(folder, case, settings, points):
    result = popfem.run(case, settings)
    saved = popfem.open_result(result.save(folder, plots=False))
    assert saved.at(points) == pytest.approx(result.at(points), rel=1e-11)
    with pytest.raises(popfem.InputError, match="outside"):
        saved.at(np.add(points, 3))


@pytest.mark.parallel
def test_a_case_too_large_for_memory_is_refused_at_once(monkeypatch):
    monkeypatch.setenv("POPFEM_MEMORY_GB", "2")
    with pytest.raises(popfem.InputError, match=r"mesh: about 3,141,593 unknowns .* 2\.0 GB\. Use fewer cells"):
        popfem.check(dispersal(disc(size=0.002)))
