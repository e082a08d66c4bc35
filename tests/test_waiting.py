"""An answer is shown as soon as it exists, survives Ctrl-C, and can be asked for roughly."""

import json
import math
import signal

import pytest
from test_faults import start

import popfem
from popfem.runtime.interruption import ask_to_stop
from popfem.runtime.parallel import is_root
from popfem.runtime.progress import Countdown, watched_by
from support import command, is_honest, warned

#: A uniform logistic population, whose total is known.
GROWING = {
    "model": "dispersal",
    "mesh": {"shape": "interval", "x": [0, 3]},
    "rates": {"diffusion": 0.7, "growth": 1.3, "capacity": 40},
    "initial": {"u": 0.002},
    "time": {"end": 7},
}
TOTAL = 3 * 40 / (1 + (40 / 0.002 - 1) * math.exp(-1.3 * 7))
TEXT = """model = "dispersal"
mesh = { shape = "interval", x = [0, 3] }
rates = { diffusion = 0.7, growth = 1.3, capacity = 40 }
initial.u = 0.002
time.end = 7
"""


def test_a_quick_run_takes_fewer_steps_and_knows_its_error():
    usual, quick = (popfem.run(GROWING, {"method.quick": flag, "time.save": []}).summary for flag in (False, True))
    assert quick["steps"] < usual["steps"]
    assert is_honest(quick, TOTAL)
    assert quick["total_error"] < 0.02
    assert usual["total"] == pytest.approx(TOTAL, rel=1e-3)


def test_quick_overrules_a_tolerance_and_keeps_what_is_set(tmp_path):
    (tmp_path / "c.toml").write_text(TEXT + "method.tolerance = 1e-9")
    done = command("run", "c.toml", "--no-plots", "--quick", "--set=time.step=0.1", cwd=tmp_path)
    assert "70 fixed steps" in done.stdout
    assert f"So far, not yet checked: total {TOTAL:.2g}" in done.stderr
    assert "quick = true" in (tmp_path / "out/c/case.toml").read_text()


@pytest.mark.parallel
def test_a_stop_on_one_rank_returns_the_unchecked_answer_on_all(folder):
    def watcher(activity, _):
        if activity.startswith("Estimating") and is_root():
            ask_to_stop()

    with watched_by(watcher):
        result = popfem.run(GROWING)
    assert result.summary["total"] == pytest.approx(TOTAL, rel=1e-3)
    assert "total_error" not in result.summary
    assert warned(result.summary, "interrupted before this answer was checked")
    assert popfem.open_result(result.save(folder, plots=False)).summary["interrupted"]
    assert is_honest(popfem.run(GROWING).summary, TOTAL)


@pytest.mark.parametrize("ranks", [1, 2])
def test_ctrl_c_during_the_estimate_saves_the_answer_and_the_checkpoint(tmp_path, ranks):
    (tmp_path / "c.toml").write_text(TEXT + "time.step = 0.02\noutput.checkpoint_seconds = 0.2")
    process = start(["run", "c.toml", "--no-plots"], tmp_path, ranks)
    next(line for line in process.stderr if line.startswith("So far"))
    process.send_signal(signal.SIGINT)
    told = process.communicate(timeout=60)[0]
    if ranks > 1 and "Saved" not in told:
        pytest.skip("This launcher ends its ranks at once.")
    assert "error is unknown" in " ".join(told.split())
    assert ranks > 1 or process.returncode == 130
    assert popfem.open_result(tmp_path / "out/c").summary["total"] == pytest.approx(TOTAL, rel=1e-3)
    resumed = json.loads(command("run", "c.toml", "--no-plots", "--resume", "--json", cwd=tmp_path).stdout)
    assert is_honest(resumed, TOTAL)
    assert (resumed["warnings"], resumed.get("interrupted")) == ([], None)


def test_the_fraction_that_is_shown_covers_the_estimate():
    shown = []
    with watched_by(lambda activity, done: shown.append((activity.startswith("Estimating"), done))):
        summary = popfem.run(GROWING, {"mesh.cells": 4, "time.step": 0.1}).summary
    fractions = [done for _, done in shown]
    assert summary["refinements"] == 0
    assert fractions == sorted(fractions)
    assert max(done for estimating, done in shown if not estimating) < 0.5 < 0.95 < fractions[-1] <= 1


def test_the_time_left_follows_the_pace_of_the_present_work():
    left = Countdown()
    told = [left(*one) for one in [(0, 100), (0.01, 100.5), (0.2, 103), (None, 104), (0.9, 109), (0, 110), (0.01, 113)]]
    assert told == ["", "", "about 12 s left", "", "about 1 s left", "", "about 5 min left"]
