"""A run that is killed carries on from its checkpoint, on any number of ranks."""

import json
import signal
import subprocess
import sys

import pytest
import tomli_w

import popfem
from popfem.runtime.progress import watched_by
from support import command, dispersal, interrupt, rectangle, warned

CASE = dispersal(
    rectangle(cells=[6, 3]),
    {"diffusion": 0.05, "growth": "2 + sin(t)", "capacity": 5},
    release=[{"at": [0.5, 0.5], "count": 0.1}],
    boundary={"right": {"u": 0}},
    time={"end": 4},
    method={"degree": 3},
    output={"checkpoint_seconds": 0, "probes": [[1, 0.5]]},
)


@pytest.mark.parallel
def test_resuming_gives_the_whole_result(folder):
    whole = popfem.run(CASE)
    interrupt(CASE, folder / "checkpoint")
    seen = []
    with watched_by(lambda _, done: seen.append(done)):
        resumed = popfem.run(CASE, checkpoint=folder / "checkpoint", resume=True)
    assert min(filter(None, seen)) > 0.4
    for name, column in whole.tables["series"].items():
        assert resumed.tables["series"][name] == pytest.approx(column, rel=1e-7, abs=1e-9)
    for when, frame in whole._solution.frames.items():
        assert resumed._solution.frames[when] == pytest.approx(frame, abs=1e-7)
    resumed.save(folder, plots=False)
    assert not (folder / "checkpoint").exists()
    assert warned(popfem.run(CASE, checkpoint=folder / "checkpoint", resume=True).summary, "began at its start")


@pytest.mark.parallel
def test_a_changed_case_does_not_resume(folder):
    interrupt(CASE, folder / "checkpoint", 0.01)
    with pytest.raises(popfem.InputError, match=r"rates\.capacity differs"):
        popfem.run(CASE, {"rates.capacity": 6}, checkpoint=folder / "checkpoint", resume=True)


def test_a_kill_on_one_rank_resumes_on_two(tmp_path):
    (tmp_path / "c.toml").write_text(tomli_w.dumps({**CASE, "time": {"end": 4, "step": 0.1}}))
    arguments = ["run", "c.toml", "--no-plots", "--json"]
    # It dies with the arrays of a new checkpoint written, but not yet their index.
    code = """
import glob, signal, sys
from popfem.cli.main import main
def die(event, _):
    if event == "os.rename" and glob.glob("out/c/checkpoint/*frame3*"):
        signal.raise_signal(signal.SIGKILL)
sys.addaudithook(die)
main(sys.argv[1:])
"""
    assert subprocess.run([sys.executable, "-c", code, *arguments], cwd=tmp_path).returncode == -signal.SIGKILL
    resumed = json.loads(command(*arguments, "--resume", cwd=tmp_path, ranks=2).stdout)
    assert resumed["total"] == pytest.approx(popfem.run(tmp_path / "c.toml").summary["total"], rel=1e-9)
    assert (resumed["steps"], resumed["warnings"]) == (40, [])
