"""Batch systems, limits on memory, file systems without locks, and caches that the ranks do not share."""

import errno
import json
import os
import resource
import subprocess
import sys

import netCDF4
import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse

import popfem
from popfem.cases.limits import cgroup_limits
from popfem.examples import EXAMPLES
from popfem.runtime.parallel import world
from popfem.runtime.stack import launched_rank, launched_ranks, load_mpi
from popfem.solvers.linear_solver import LinearSolver
from support import assert_told, command, dispersal, interval, solve

DISC = EXAMPLES["disc"]
FOREIGN = "PMI_SIZE" if load_mpi().get_vendor()[0] == "Open MPI" else "OMPI_COMM_WORLD_SIZE"


@pytest.mark.parametrize("size", [FOREIGN, "SLURM_STEP_NUM_TASKS"])
def test_a_launcher_of_another_mpi_is_noticed(tmp_path, size):
    assert_told(command("run", DISC, cwd=tmp_path, env={size: "2"}), "another MPI")


@pytest.mark.parametrize(
    ("variables", "launch"),
    [
        ({"SLURM_NTASKS": 8, "SLURM_PROCID": 0}, (1, 0)),
        ({"SLURM_STEP_NUM_TASKS": 8, "SLURM_PROCID": 5}, (8, 5)),
        ({"SLURM_STEP_NUM_TASKS": 8, "SLURM_PROCID": 0, "SLURM_PTY_PORT": 4000}, (1, 0)),
        ({"SLURM_STEP_NUM_TASKS": 2, "SLURM_PROCID": 1, "PMI_SIZE": 8, "PMI_RANK": 6}, (8, 6)),
    ],
    ids=["batch script", "srun", "interactive shell", "mpirun in a job"],
)
def test_slurm_s_variables_are_understood(monkeypatch, variables, launch):
    for name, value in variables.items():
        monkeypatch.setenv(name, str(value))
    assert (launched_ranks(), launched_rank()) == launch


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/slurm/job/step",
            {
                "slurm/memory.max": 9000,
                "slurm/job/memory.max": 700,
                "slurm/job/step/memory.max": "max",
            },
        ),
        (
            "5:cpu:/\n4:memory:/slurm/job",
            {"memory/memory.limit_in_bytes": 2**63, "memory/slurm/job/memory.limit_in_bytes": 700},
        ),
        ("4:memory:/docker/abc", {"memory/memory.limit_in_bytes": 700}),
        ("0::/", {"memory.max": 700}),
    ],
    ids=["nested", "version 1", "container of version 1", "container"],
)
def test_the_tightest_control_group_limits_the_memory(tmp_path, membership, files):
    files = {"proc/self/cgroup": membership} | {f"sys/fs/cgroup/{name}": limit for name, limit in files.items()}
    for name, contents in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{contents}\n")
    assert min(cgroup_limits(tmp_path)) == 700


@pytest.mark.skipif(sys.platform != "linux", reason="macOS does not limit addresses")
@pytest.mark.parametrize("size", [0.06, 0.0015])
def test_ulimit_refuses_what_cannot_fit_and_nothing_else(tmp_path, size):
    arguments = [sys.executable, "-m", "popfem", "run", DISC, "--no-plots", f"--set=mesh.size={size}"]

    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))

    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, timeout=120, preexec_fn=limit)
    if size < 0.01:
        assert_told(done, "there are 3.0 GB")
    else:
        assert "74.95" in done.stdout, done.stderr


@pytest.mark.parametrize("ranks", [1, 2])
def test_mumps_out_of_memory_does_not_blame_the_model(tmp_path, ranks):
    options = ["-pc_type", "lu", "-mat_mumps_icntl_23", "1"]  # one megabyte
    done = command("run", DISC, "--set=mesh.size=0.03", *options, cwd=tmp_path, ranks=ranks)
    assert_told(done, "MUMPS, ran out of memory", status=3)


def test_mumps_gets_more_work_space_when_pivoting_needs_it():
    """With so weak a diagonal most pivots are delayed, which the analysis does not foresee."""
    line = sparse.diags([-1.3, 1e-4, 1.3], [-1, 0, 1], shape=(60, 60))
    entries = sparse.kronsum(line, 2 * line.T).tocsr()
    matrix = PETSc.Mat().createAIJ(entries.shape, csr=(entries.indptr, entries.indices, entries.data))
    exact = np.cos(np.arange(entries.shape[0]))
    with LinearSolver(matrix) as solver:
        solver.fall_back()
        assert solver.solve(entries @ exact) == pytest.approx(exact, abs=1e-7)
        assert solver.ksp.getPC().getFactorMatrix().getMumpsIcntl(14) >= 100


@pytest.mark.parallel
def test_factors_are_freed_although_one_rank_still_refers_to_them():
    matrix = PETSc.Mat().createAIJ((6, 6), nnz=1, comm=world())
    matrix.assemblyBegin(), matrix.assemblyEnd(), matrix.shift(4.0)
    with LinearSolver(matrix) as solver:
        assert solver.solve(np.ones(matrix.getLocalSize()[0])) == pytest.approx(0.25)
        garbage = PETSc.PC() if world().rank else solver.ksp.getPC()
    assert world().allgather(bool(garbage))[0]
    garbage.destroy()
    matrix.destroy()


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK], ids=["ENOSYS", "ENOLCK"])
def test_a_file_system_without_locks_serves_after_one_with_them(tmp_path, code):
    source = f"#include <errno.h>\nint flock(int file, int how) {{ errno = {code}; return -1; }}"
    subprocess.run(["cc", "-shared", "-fPIC", "-xc", "-", "-o", tmp_path / "no.so"], input=source.encode(), check=True)
    with netCDF4.Dataset(tmp_path / "food.nc", "w") as file:
        for axis in "xy":
            file.createDimension(axis, 2)
            file.createVariable(axis, "f8", axis)[:] = [0.5, 1.5]
        file.createVariable("food", "f8", ("y", "x"))[:] = 6
    (tmp_path / "c.toml").write_text("""
model = "dispersal"
mesh = {shape = "rectangle", x = [0, 2], y = [0, 2], cells = 4}
raster.food = {file = "food.nc", crs = "none"}
rates = {diffusion = 2, mortality = 3, source = "food"}
output.error = false
""")
    for machine in ({}, {"LD_PRELOAD": str(tmp_path / "no.so")}):
        done = command("run", "c.toml", "--no-plots", "--json", cwd=tmp_path, env=machine)
        assert json.loads(done.stdout)["total"] == pytest.approx(8), done.stderr


def test_a_lease_that_a_killed_run_left_is_taken_over(tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    code = "import filelock, os\nwith filelock.SoftFileLease('.popfem-lease', lease_duration=15): os._exit(0)"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    monkeypatch.setattr("fcntl.flock", no_locks)
    popfem.run(dispersal(interval())).save(tmp_path, plots=False)
    assert popfem.open_result(tmp_path).at([0.5]) == pytest.approx(2)


@pytest.mark.parallel
def test_each_rank_may_have_a_cache_of_its_own(folder, monkeypatch):
    monkeypatch.setenv("POPFEM_CACHE", str(folder / str(world().rank)))
    assert solve(interval())["total"] == pytest.approx(2)
