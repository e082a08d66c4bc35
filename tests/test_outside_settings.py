"""PETSc options, option files and the compile cache: nothing outside the case changes the answer."""

import json
import math
import os
import subprocess
import sys

import numpy as np
import pytest
from petsc4py import PETSc
from scipy.special import jn_zeros

import popfem
from popfem.cli.petsc import petsc_options, split_petsc_options
from popfem.examples import EXAMPLES
from popfem.runtime.cache import private_entry
from popfem.runtime.parallel import on_root, world
from popfem.solvers import linear_solver, residuals
from popfem.solvers.linear_solver import LinearSolver
from support import aged, command, dispersal, interval, warned

DISC = EXAMPLES["disc"]
ONE_SOLVE = {"output.error": False}
#: The disc's total, by shooting on the radial equation, and its growth rate, 20 − j₀². The mesh leaves 1e-4 of each.
TOTAL, GROWTH_RATE = 74.954, 20 - jn_zeros(0, 1)[0] ** 2


def under(options, case=DISC, settings=ONE_SOLVE):
    with petsc_options(split_petsc_options(options.split())[1], []):
        return popfem.run(case, settings).summary


def assert_is_the_disc(summary):
    assert (summary["total"], summary["growth_rate"]) == pytest.approx((TOTAL, GROWTH_RATE), rel=2e-4)


@pytest.fixture(scope="module")
def plain():
    assert_is_the_disc(summary := under(""))
    assert summary["petsc_options"] == {}
    return pytest.approx((summary["total"], summary["growth_rate"]), rel=1e-8)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options",
    [
        "-pc_type ilu -st_pc_type ilu",
        "-pc_type jacobi -ksp_type preonly -st_pc_type sor -st_ksp_type preonly",
        "-pc_type sor -ksp_type richardson -ksp_rtol 0.9",
        "-pc_type jacobi -ksp_atol 1e10 -st_pc_type jacobi -st_ksp_rtol 0.5",
        "-snes_rtol 0.5 -snes_atol 1e5 -snes_stol 0.5",
        "-eps_tol 0.5 -eps_target 50 -eps_largest_magnitude",
    ],
)
def test_options_do_not_change_the_answer(plain, options):
    summary = under(options)
    assert (summary["total"], summary["growth_rate"]) == plain
    assert (summary["warnings"], summary["petsc_options"]) == ([], split_petsc_options(options.split())[1])


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options",
    [
        "-pc_type none -ksp_type richardson",
        "-st_pc_type jacobi -st_ksp_max_it 1",
        "-eps_max_it 1 -eps_ncv 2",
        "-st_type shift",
        "-snes_type newtontr",
    ],
)
def test_a_method_that_fails_is_set_aside_with_a_warning(plain, options):
    summary = under(options)
    assert (summary["total"], summary["growth_rate"]) == plain
    assert warned(summary, options.split()[0])


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "nonlinear"),
    [
        ("-snes_type ksponly", "newton"),
        ("-snes_max_it 1", "newton"),
        ("-snes_convergence_test skip -snes_max_it 3", "newton"),
        ("-pc_type jacobi -ksp_max_it 2", "newton"),
        ("-pc_type jacobi -ksp_max_it 2", "picard"),
        ("-picard_snes_convergence_test skip -picard_snes_max_it 3", "picard"),
    ],
)
def test_a_solve_that_the_options_stop_short_fails(options, nonlinear):
    with pytest.raises(popfem.SolverError, match=f"residual .* too large.*{options.split()[0]}"):
        under(options, settings=ONE_SOLVE | {"method.nonlinear": nonlinear})


@pytest.mark.parallel
@pytest.mark.parametrize("options", ["-eps_type nonsense", "-pc_type nonsense", "-ksp_diagonal_scale", "-snes_mf"])
def test_an_option_that_cannot_be_used_is_named(options):
    with pytest.raises(popfem.InputError, match=options.split()[0]):
        under(options)


@pytest.mark.parallel
def test_multigrid_is_checked_too(plain, monkeypatch):
    monkeypatch.setattr(linear_solver, "MULTIGRID_FROM", {False: 0, True: 0})
    summary = under("-ksp_atol 1e10 -st_ksp_rtol 0.5")
    assert (summary["total"], summary["growth_rate"]) == plain
    assert (summary["linear_solver"], list(summary["petsc_options"])) == ("multigrid", ["ksp_atol", "st_ksp_rtol"])


@pytest.mark.parallel
def test_a_march_and_its_projection_are_checked():
    """A cosine decays at the rate 2π² + 3, and the mean stays at 2."""
    case = dispersal(interval(), initial={"u": "2 + cos(pi*x)"}, time={"end": 0.05}, output={"probes": [0]})
    summary = under("-pc_type jacobi -ksp_type preonly -mass_pc_type jacobi -mass_ksp_type preonly", case)
    assert summary["total"] == pytest.approx(2, rel=1e-9)
    assert summary["probes"] == pytest.approx([2 + math.exp(-0.05 * (2 * math.pi**2 + 3))], rel=1e-4)


@pytest.mark.parallel
def test_crowded_ages_are_checked():
    """With no births and mortality P/2, the total falls as 1/(1/P₀ + t/2) while nobody reaches the last age."""
    case = aged(2, 20, {"mortality": "0.5*P"}, "max(0, 1 - a)", 0.5)
    assert under("-pc_type jacobi -ksp_type preonly -snes_rtol 0.5", case)["total"] == pytest.approx(4 / 9, rel=1e-6)
    with pytest.raises(popfem.SolverError, match="residual"):
        under("-snes_type ksponly", case)


def matrix_of(rows, comm):
    matrix = PETSc.Mat().createAIJ(rows.shape, comm=comm)
    for row in range(*matrix.getOwnershipRange()):
        matrix.setValues(row, range(len(rows)), rows[row])
    matrix.assemble()
    return matrix


@pytest.mark.parallel
@pytest.mark.parametrize("prefix", ["auxiliary_", "mass_"])
def test_rows_of_any_scale_are_solved_to_full_accuracy(prefix):
    rows = 1e-12 * (2 * np.eye(30) - np.eye(30, k=1) - np.eye(30, k=-1))
    rows[0], truth = np.eye(30)[0], np.cos(np.arange(30))
    matrix = matrix_of(rows, world())
    mine = slice(*matrix.getOwnershipRange())
    options = {f"{prefix}pc_type": "jacobi", f"{prefix}ksp_rtol": "0.1"}
    with petsc_options(options, []), LinearSolver(matrix, prefix=prefix) as solver:
        assert solver.solve((rows @ truth)[mine]) == pytest.approx(truth[mine], abs=1e-7)
    matrix.destroy()


def test_the_default_solver_checks_each_matrix_once_and_pivots_if_it_must(monkeypatch):
    products, product = [], residuals.ResidualCheck._residual
    monkeypatch.setattr(residuals.ResidualCheck, "_residual", lambda *given: products.append(product(*given)))
    matrix = matrix_of(np.array([[1e-20, 1], [1, 1]]), PETSc.COMM_SELF)
    with LinearSolver(matrix, ordering="natural") as solver:
        for scale in range(1, 10):
            assert solver.solve(scale * np.array([3.0, 5.0])) == pytest.approx([2 * scale, 3 * scale])
    assert len(products) == 2  # the one that failed, and the one with pivoting


def plant_option_files(folder):
    (folder / "thesis.txt").write_text("mine")
    (folder / ".petscrc").write_text("-snes_type ksponly\n-snes_view :thesis.txt\n")
    (folder / "petscrc").write_text("-eps_view :thesis.txt\n")
    (folder / "ffcx_options.json").write_text('{"table_atol": 0.3}')
    (folder / "dolfinx_jit_options.json").write_text("{damaged")


@pytest.mark.parametrize("ranks", [1, 2])
def test_option_files_in_the_folder_are_ignored_and_named_ones_are_recorded(tmp_path, ranks):
    plant_option_files(tmp_path)
    (tmp_path / "petscrc").write_text("-history thesis.txt\n-log_view :thesis.txt\n")
    (tmp_path / "my.yaml").write_text("st:\n  pc_type: jacobi\n")
    env = {"PETSC_OPTIONS": "-pc_type ilu -options_file_yaml my.yaml"}
    arguments = ["run", DISC, "--no-plots", "--set=output.error=false", "-ksp_rtol", "0.1"]
    assert command(*arguments, cwd=tmp_path, ranks=ranks, env=env).returncode == 0
    assert_is_the_disc(summary := json.loads((tmp_path / "out/disc/summary.json").read_text()))
    assert summary["petsc_options"] == {"ksp_rtol": "0.1", "pc_type": "ilu", "st_pc_type": "jacobi"}
    assert (tmp_path / "thesis.txt").read_text() == "mine"


def test_drawing_a_mesh_ignores_option_files(tmp_path):
    (tmp_path / ".petscrc").write_text("-history log.txt")
    assert command("mesh", EXAMPLES["unbounded-mortality"], cwd=tmp_path).returncode == 0
    assert {path.name for path in tmp_path.iterdir()} == {".petscrc", "out"}


def test_option_files_are_ignored_where_the_program_has_started_petsc(tmp_path):
    plant_option_files(tmp_path)
    code = f"""
from mpi4py import MPI
from petsc4py import PETSc
import json, popfem
summary = popfem.run({str(DISC)!r}, {ONE_SOLVE}).summary
print(json.dumps([summary, PETSc.Options().getString("snes_type")]))"""
    output = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    summary, afterwards = json.loads(output.splitlines()[0])
    assert_is_the_disc(summary)
    assert (summary["petsc_options"], afterwards, (tmp_path / "thesis.txt").read_text()) == ({}, "ksponly", "mine")


def test_an_options_file_that_is_missing_is_told(tmp_path):
    done = command("run", DISC, cwd=tmp_path, env={"PETSC_OPTIONS": "-options_file missing.txt"})
    assert (done.returncode, "Check PETSC_OPTIONS" in done.stderr) == (2, True)


@pytest.mark.parallel
def test_a_cache_that_others_can_write_to_is_refused(folder, monkeypatch):
    on_root(lambda: folder.chmod(0o1777))
    monkeypatch.setenv("POPFEM_CACHE", str(folder))
    with pytest.raises(popfem.InputError, match=r"Other users can write .* Set POPFEM_CACHE"):
        popfem.run(DISC)
    assert not any(folder.iterdir())


@pytest.mark.parametrize("opened", ["above", "above/cache", "above/cache/form", "above/cache/form/library.so"])
def test_every_part_of_the_cache_must_be_private(tmp_path, monkeypatch, opened):
    monkeypatch.setenv("POPFEM_CACHE", str(tmp_path / "above/cache"))
    mask = os.umask(0)
    try:
        entry = private_entry("form")
    finally:
        os.umask(mask)
    entry.mkdir(0o755)
    (entry / "library.so").touch(0o755)
    assert private_entry("form") == entry
    (tmp_path / opened).chmod(0o777)
    with pytest.raises(popfem.InputError, match=f"write to {tmp_path / opened},"):
        private_entry("form")


def test_another_user_s_cache_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("POPFEM_CACHE", str(tmp_path))
    if os.geteuid() == 0:
        os.chown(tmp_path, 4321, -1)
    monkeypatch.setattr(os, "geteuid", lambda: tmp_path.stat().st_uid + 1)
    with pytest.raises(popfem.InputError, match="Other users"):
        private_entry("form")
