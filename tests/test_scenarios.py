"""Scenarios of a uniform fishery, where u = K(1 − F/r) and the catch is F u."""

import csv

import numpy as np
import pytest
import tomli_w

import popfem
from popfem.runtime.progress import watched_by
from support import assert_told, command, interval

CASE = {
    "model": "dispersal",
    "parameters": {"F": 0.2, "r": 1.0},
    "mesh": interval(3, 4),
    "rates": {"diffusion": 2, "growth": "r", "capacity": 10},
    "removal": {"catch": {"rate": "F"}},
    "uncertain": {"r": {"uniform": [0.7, 1.1]}},
    "scenario": {"heavy": {"parameters": {"F": 0.6}}, "closed": {"removal": {"catch": False}}},
}


@pytest.mark.parallel
def test_figures_changes_and_pictures(folder):
    scenarios = popfem.scenarios(CASE, out=folder)["scenarios"]
    assert [own["total"] for own in scenarios.values()] == pytest.approx([24, 12, 30])
    assert [own["change"]["removals"]["catch"] for own in scenarios.values()] == pytest.approx([0, 2.4, -4.8])
    with (folder / "scenarios.csv").open(encoding="utf-8-sig") as file:
        changes = {row["scenario"]: row["change"] for row in csv.DictReader(file) if row["figure"] == "total"}
    assert float(changes["heavy"]) == pytest.approx(-12)
    assert {"scenarios.png", "differences.png", "report.html"} <= {path.name for path in folder.iterdir()}
    assert popfem.run(CASE, {"r": 1.2}, scenario="heavy").summary["total"] == pytest.approx(15)


def test_each_map_outlines_its_own_zone(tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr("popfem.results.scenarios.draw", lambda _, title, frames, *rest: drawn.append(frames))
    zones = {f"to {end}": {"zone": {"cull": {"where": f"x < {end}", "add": {"mortality": 1}}}} for end in (1, 2)}
    popfem.scenarios(CASE | {"scenario": zones}, out=tmp_path)
    outlines = [[np.unique(frame.borders).round(6).tolist() for frame in frames] for frames in drawn]
    assert outlines == [[[], [1], [2]], [[1], [2]]]


@pytest.mark.parallel
def test_each_draw_serves_all():
    """The heavier fishing costs 12/r fish, and catches more if r > 0.8."""
    draws = popfem.scenarios(CASE, draws=32)["scenarios"]["heavy"]["draws"]
    low, *_, high = draws["change"]["quantiles"]["total"]
    assert (low, high) == pytest.approx((-12 / 0.71, -12 / 1.09), rel=0.02)
    assert draws["chance_highest"]["removals"]["catch"] == pytest.approx(0.75, abs=0.04)
    assert draws["chance_lowest"]["total"] == 1


def test_an_interrupted_comparison_carries_on(tmp_path):
    def watcher(words, _):
        if words.startswith("Scenario heavy. Run 5"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), watched_by(watcher):
        popfem.scenarios(CASE, draws=8, out=tmp_path, plots=False)
    resumed = popfem.scenarios(CASE, draws=8, out=tmp_path, plots=False, resume=True)
    assert 3 + 8 <= resumed["resumed"] < 3 + 16
    assert resumed["scenarios"]["closed"]["draws"]["mean"]["total"] == pytest.approx(30)


def test_the_commands(tmp_path):
    (tmp_path / "c.toml").write_text(tomli_w.dumps(CASE))
    assert "changes total by -12" in command("scenarios", "c.toml", "--no-plots", cwd=tmp_path).stdout.replace("−", "-")
    done = command("run", "c.toml", "--scenario", "heavy", "--set", "F=0.5", "--no-plots", cwd=tmp_path)
    assert "Removal catch" in done.stdout
    assert popfem.open_result(tmp_path / "out/c-heavy").summary["removals"]["catch"] == pytest.approx(7.5)
    done = command("sweep", "c.toml", "--values", "F=0.1,0.3", "--show", "balance.deaths", "--no-plots", cwd=tmp_path)
    assert "balance.deaths" in done.stdout
    assert_told(command("compare", "c.toml", cwd=tmp_path), "popfem scenarios")


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        ({"same": {"parameters": {"F": 0.2}}}, "scenario.same: changes nothing"),
        ({"empty": {}}, "scenario.empty: changes nothing"),
        ({"idle": {"parameters": {"G": 0.2}}}, "scenario.idle: parameters.G: no formula uses"),
        ({"slip": {"rates": {"growht": 2}}}, "scenario.slip: rates.growht"),
        ({"base": {"parameters": {"F": 1}}}, "scenario.base: is the name of the case itself"),
        ({}, "scenario: is missing"),
    ],
)
def test_bad_input(scenario, words):
    with pytest.raises(popfem.InputError, match=words):
        popfem.scenarios(CASE | {"scenario": scenario})
