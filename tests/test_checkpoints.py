"""A run that is killed carries on from its checkpoint, on any number of ranks."""

import json
import math
import runpy
import signal
import subprocess
import sys

import numpy as np
import pyogrio.raw
import pytest
import shapely
import tomli_w

import popfem
from popfem.problems.checkpoints import Checkpoints
from popfem.runtime.parallel import on_root
from popfem.runtime.progress import watched_by
from support import aged, command, dispersal, interrupt, interval, rectangle, warned, write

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
    whole = popfem.run(tmp_path / "c.toml").summary
    assert resumed["total"] == pytest.approx(whole["total"], rel=1e-9)
    assert (resumed["steps"], resumed["warnings"]) == (40, whole["warnings"])


#: A uniform population, which dies at the rate that MODULE's function gives: 3 · 0.5 · 0.4 · 1 · 1 = 0.6.
DECAY = dispersal(
    interval(cells=4), {"diffusion": 2}, initial={"u": 5}, time={"end": 1}, output={"checkpoint_seconds": 0}
)
MODULE = """
import functools, types
import numpy as np
LEVEL, SETTINGS = 3, types.SimpleNamespace(table=np.array([1.0]))
def helper(t):
    return 0.5 + 0 * t
def make(share):
    def deaths(t, scale=1):
        return LEVEL * helper(t) * share * scale * float(SETTINGS.table[0]) + 0
    return deaths
rate = make(0.4)
"""


def decaying(folder, source):
    namespace = runpy.run_path(str(write(folder / "rates.py", source)))
    return DECAY | {"rates": {"diffusion": 2, "mortality": namespace["rate"]}}


@pytest.mark.parallel
def test_a_changed_python_rate_does_not_resume(folder):
    interrupt(decaying(folder, MODULE), folder / "checkpoint")
    changes = {"* share": "/ share", "+ 0\n": "+ 1e-12\n", "scale=1": "scale=2", "(0.4)": "(0.3)", "= 3,": "= 4,"}
    for old, new in (changes | {"0.5 +": "0.6 +", "[1.0]": "[2.0]"}).items():
        with pytest.raises(popfem.InputError, match=r"function of rates\.mortality differs"):
            popfem.run(decaying(folder, MODULE.replace(old, new)), checkpoint=folder / "checkpoint", resume=True)


@pytest.mark.parametrize("ending", ["", "rate = functools.partial(rate, scale=1)"], ids=["function", "partial"])
def test_an_unchanged_python_rate_resumes_in_a_new_process(tmp_path, ending):
    interrupt(decaying(tmp_path, MODULE + ending), tmp_path / "checkpoint")
    code = f"""# It has moved down a line.{MODULE}{ending}
import json, popfem
case = {DECAY!r} | {{"rates": {{"diffusion": 2, "mortality": rate}}}}
print(json.dumps(popfem.run(case, checkpoint="checkpoint", resume=True).summary))"""
    summary = json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path))
    assert (summary["total"], summary["warnings"]) == (pytest.approx(5 * math.exp(-0.6), rel=1e-4), [])


@pytest.mark.parallel
def test_a_checkpoint_that_holds_only_a_function_s_name_resumes_with_a_warning(folder):
    case, path = decaying(folder, MODULE), folder / "checkpoint" / "checkpoint.json"
    interrupt(case, path.parent)

    def forget_sources():
        path.write_text(json.dumps({k: v for k, v in json.loads(path.read_text()).items() if k != "sources"}))

    on_root(forget_sources)
    seen = []
    with watched_by(lambda _, done: seen.append(done)):
        summary = popfem.run(case, checkpoint=path.parent, resume=True).summary
    assert min(filter(None, seen)) > 0.3
    assert summary["total"] == pytest.approx(5 * math.exp(-0.6), rel=1e-4)
    assert warned(summary, "cannot show a change in the Python function of rates.mortality")


def included_script(folder):
    write(folder / "size.geo", "L = 2;\n")
    square = 'Include "size.geo";\nSetFactory("OpenCASCADE");\nRectangle(1) = {0, 0, 0, L, 1};\n'
    mesh = {"file": write(folder / "plot.geo", square), "size": 0.5}
    return DECAY | {"mesh": mesh}, lambda: write(folder / "size.geo", "L = 3;\n"), "read with mesh.file"


def shapefile(folder):
    def draw(kinds):
        shapes = shapely.to_wkb([shapely.box(5e5 + x, 6e6, 5e5 + x + 1, 6e6 + 1) for x in (0, 1)])
        names = [np.array(kinds, dtype=object)]
        pyogrio.raw.write(folder / "map.shp", shapes, names, ["kind"], geometry_type="Polygon", crs="EPSG:32633")

    draw(["wood", "moor"])
    mesh = {"file": folder / "map.shp", "habitat_by": "kind", "size": 0.5, "units": "m"}
    return DECAY | {"mesh": mesh}, lambda: draw(["moor", "wood"]), "read with mesh.file"


def life_table(folder):
    table = {"file": write(folder / "deaths.csv", "age,rate\n0,0.1\n1,0.2\n"), "age": "age", "value": "rate"}
    tables = {"model": "age-dispersal", "mesh": interval(cells=4), "output": {"checkpoint_seconds": 0, "error": False}}
    case = aged(2, 10, {"diffusion": 2, "mortality": table}, 1, 2) | tables
    return case, lambda: write(folder / "deaths.csv", "age,rate\n0,0.1\n1,0.3\n"), "rates.mortality.file"


@pytest.mark.parametrize("files", [included_script, shapefile, life_table])
def test_a_change_in_any_file_that_is_read_does_not_resume(tmp_path, files):
    case, change, words = files(tmp_path)
    interrupt(case, tmp_path / "checkpoint")
    assert Checkpoints(tmp_path / "checkpoint", popfem.load(case), resume=True).most_halvings() == 0
    change()
    with pytest.raises(popfem.InputError, match=f"{words} differs"):
        popfem.run(case, checkpoint=tmp_path / "checkpoint", resume=True)
