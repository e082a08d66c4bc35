"""The commands, run as a user runs them."""

import json
import subprocess
import sys

import pytest

from popfem.cli.petsc import split_petsc_options
from popfem.examples import EXAMPLES
from support import ROOT, command, launch, numbers

DISC = EXAMPLES["disc"]


def test_new_then_check_then_run(tmp_path):
    assert all(name in command("new", cwd=tmp_path).stdout for name in EXAMPLES)
    assert command("new", "disc", cwd=tmp_path).returncode == 0
    assert "The case is valid" in command("check", "disc.toml", cwd=tmp_path).stdout
    assert "74.95" in command("run", "disc.toml", "--no-plots", cwd=tmp_path).stdout
    assert json.loads((tmp_path / "out/disc/summary.json").read_text())["persists"]
    (tmp_path / "disc.toml").write_text("edited")
    assert command("new", "disc", cwd=tmp_path).returncode == 2
    assert (tmp_path / "disc.toml").read_text() == "edited"


def test_the_script_solves_the_invasion_on_two_ranks(tmp_path):
    arguments = launch([sys.executable, ROOT / "scripts/run.py"], 2)
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, timeout=300, check=True)
    assert done.stdout.count("edge forest 50") == 1
    assert json.loads((tmp_path / "out/invasion/summary.json").read_text())["ranks"] == 2
    assert (tmp_path / "out/invasion/density.png").exists()


def test_the_numbers_are_the_same_on_one_two_and_three_ranks(tmp_path):
    settings = [
        "mesh.size=1.5",
        "point_source=[{at=[5,5],rate=3}]",
        "line_source=[{points=[[2,2],[28,4]],rate=1}]",
        "habitat.west={where='x<9',diffusion=9}",
        "boundary.left.u=0",
        "output.growth_rate=true",
    ]
    arguments = ["run", EXAMPLES["invasion"], "--json", "--no-plots", *(f"--set={s}" for s in settings)]
    one, two, three = (json.loads(command(*arguments, cwd=tmp_path, ranks=n).stdout) for n in (1, 2, 3))
    assert (one["ranks"], two["ranks"], three["ranks"]) == (1, 2, 3)
    for other in (two, three):
        assert numbers(other) == pytest.approx(numbers(one), rel=1e-9, abs=1e-10)
        assert other["warnings"] == one["warnings"]


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["--set", "rates.growht=6"], 2, "Did you mean 'growth'"),
        (["--set", "boundary.coast.u=0"], 2, "rim"),
        (["--set", "boundary.rim.u=log(x)"], 2, "boundary.rim.u"),
        (["--set", "rates={diffusion=1, growth=20, source=1}"], 3, "no stable steady state"),
        (["--out", DISC], 2, "is a file"),
        (["--levels", "3"], 2, "No such option"),
        (["-ksp_type", "nonsense"], 2, "nonsense"),
    ],
    ids=["key", "edge", "edge-value", "solver", "folder", "option", "petsc"],
)
def test_a_failure_is_told_once(tmp_path, ranks, arguments, status, words):
    done = command("run", DISC, "--json", *arguments, cwd=tmp_path, ranks=ranks)
    assert (done.returncode, done.stdout, done.stderr.count("Error:")) == (status, "", 1)
    assert words in done.stderr
    assert not (tmp_path / "out").exists()


def test_petsc_options_pass_through_and_json_stays_clean(tmp_path):
    options = ["-snes_monitor", "-ksp_type", "gmres", "-pc_type", "ilu", "-snes_monitr", "-log_view"]
    done = command("run", DISC, *options, "--json", "--no-plots", cwd=tmp_path)
    summary = json.loads(done.stdout)
    assert "SNES Function norm" in done.stderr
    assert summary["total"] == pytest.approx(74.95414, rel=1e-5)
    assert summary["warnings"] == ["PETSc did not use the option -snes_monitr. Check its spelling."]


def test_petsc_options_are_told_from_ours():
    words = ["run", "-snes_view", "a.toml", "-eps_target", "-1e-3", "-h", "--out", "b"]
    assert split_petsc_options(words) == (
        ["run", "a.toml", "-h", "--out", "b"],
        {"snes_view": None, "eps_target": "-1e-3"},
    )


def test_the_answer_is_printed_before_the_pictures_are_drawn(tmp_path):
    with subprocess.Popen([sys.executable, "-m", "popfem", "run", DISC], cwd=tmp_path, stdout=subprocess.PIPE) as run:
        drawn = next(list(tmp_path.glob("out/disc/*.png")) for line in run.stdout if b"74.95" in line)
        run.stdout.read()
    assert (drawn, run.returncode) == ([], 0)
    assert (tmp_path / "out/disc/density.png").exists()


def test_loading_a_case_imports_no_finite_elements():
    code = f"import popfem, sys; popfem.load({str(DISC)!r}); print({{'dolfinx', 'gmsh', 'mpi4py'}} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "set()\n"
