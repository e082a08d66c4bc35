"""Kills, full disks and broken machines end in a right answer or one clear message, and harm no earlier result."""

import json
import os
import resource
import signal
import subprocess
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

import pytest

import popfem
from popfem.examples import EXAMPLES
from popfem.runtime.child import Child
from support import assert_told, command, dispersal, interval, launch

DISC = EXAMPLES["disc"]
#: It has few forms to compile. Its total is 2.
SMALL = (
    'model = "dispersal"\nmesh = {shape = "interval", x = [0, 1]}\nrates = {diffusion = 2, mortality = 3, source = 6}'
)


@pytest.fixture
def small(tmp_path):
    (tmp_path / "c.toml").write_text(SMALL)
    return ["run", "c.toml", "--no-plots", "--json"]


def start(arguments, cwd, ranks=1, env=None, **keys):
    words = launch([sys.executable, "-m", "popfem", *arguments], ranks)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(words, cwd=cwd, env={**os.environ, **(env or {})}, text=True, **pipes, **keys)


def wait_for(process, folder, pattern):
    while process.poll() is None and not any(folder.glob(pattern)):
        time.sleep(0.002)


@pytest.mark.parametrize(
    ("compiler", "ranks", "words"), [("no-such-cc", 1, "apt-get install gcc"), ("false", 2, "'false' failed")]
)
def test_a_missing_or_broken_compiler_is_named(tmp_path, small, compiler, ranks, words):
    machine = {"CC": compiler, "POPFEM_CACHE": str(tmp_path / "cache")}
    assert_told(command(*small, cwd=tmp_path, ranks=ranks, env=machine), words)


@pytest.mark.parametrize(("ranks", "how"), [(1, signal.SIGKILL), (2, signal.SIGINT)], ids=["kill", "ctrl-c"])
def test_a_run_stopped_while_compiling_leaves_a_cache_that_two_runs_can_share(tmp_path, small, ranks, how):
    cache = {"POPFEM_CACHE": str(tmp_path / "cache")}
    process = start(small, tmp_path, ranks, cache)
    wait_for(process, tmp_path, "cache/*/*.c")
    process.send_signal(how)
    assert "Traceback" not in process.communicate(timeout=60)[1]
    assert not (tmp_path / "out").exists()
    both = [start(small, tmp_path, env=cache) for _ in range(2)]  # into one folder, too
    assert [json.loads(run.communicate(timeout=120)[0])["total"] for run in both] == pytest.approx([2, 2])
    assert popfem.open_result(tmp_path / "out/c").at([0.5]) == pytest.approx(2)


def test_ctrl_c_while_solving_leaves_the_earlier_result(tmp_path, small):
    popfem.run(tmp_path / "c.toml").save(tmp_path / "out/c", plots=False)
    process = start([*small, "--set=time={end=1e5, step=0.1}", "--set=output.checkpoint_seconds=0"], tmp_path)
    wait_for(process, tmp_path, "out/c/checkpoint/checkpoint.json")
    process.send_signal(signal.SIGINT)
    assert (process.communicate(timeout=60)[1].splitlines()[-1], process.returncode) == ("Interrupted.", 130)
    assert popfem.open_result(tmp_path / "out/c").at([0.5]) == pytest.approx(2)
    assert command(*small, cwd=tmp_path).returncode == 0


def test_a_kill_at_any_moment_of_saving_leaves_one_whole_result(tmp_path, monkeypatch):
    earlier = popfem.run(dispersal(interval(1)))
    later = popfem.run(dispersal(interval(3), output={"probes": [2]}))
    rename, totals, left = Path.replace, [], 0

    def rename_or_die(*paths):
        nonlocal left
        if (left := left - 1) < 0:
            raise KeyboardInterrupt
        return rename(*paths)

    for allowed in range(100):
        earlier.save(tmp_path, plots=False)
        with monkeypatch.context() as patch, suppress(KeyboardInterrupt):
            left, killed = allowed, True
            patch.setattr(Path, "replace", rename_or_die)
            killed = not later.save(tmp_path, plots=False)
        saved = popfem.open_result(tmp_path)
        totals.append(round(saved.summary["total"]))
        assert {path.name for path in tmp_path.glob("[!.]*")} == set(saved.summary["files"])
        assert saved.case["mesh"]["x"][1] == saved._state[1]["nodes"].max() == totals[-1] / 2
        if not killed:
            break
    assert totals[0] == 2
    assert totals[1:] == [6] * allowed
    assert allowed > 8


@pytest.mark.parametrize(
    ("cold", "words"), [(False, "Free some space"), (True, "Set POPFEM_CACHE")], ids=["out", "cache"]
)
def test_a_disk_that_fills_is_named(tmp_path, small, cold, words):
    popfem.run(tmp_path / "c.toml").save(tmp_path / "out/c", plots=False)
    # MPI needs files of its own to start.
    code = (
        "import resource, sys; from mpi4py import MPI; from popfem.cli.main import main; "
        f"resource.setrlimit({resource.RLIMIT_FSIZE}, (2000, 2000)); main(sys.argv[1:])"
    )
    env = os.environ | ({"POPFEM_CACHE": str(tmp_path / "cache")} if cold else {})
    arguments = [sys.executable, "-B", "-c", code, *small, "--set=rates.source=9"]
    assert_told(subprocess.run(arguments, cwd=tmp_path, env=env, capture_output=True, text=True, timeout=60), words)
    assert popfem.open_result(tmp_path / "out/c").at([0.5]) == pytest.approx(2)


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_results_are_saved_when_the_reader_of_the_answer_has_gone(tmp_path, small, flags):
    with start([*small[:-1], *flags], tmp_path) as process:
        process.stdout.close()
        assert (process.stderr.read().count("Error"), process.wait(60)) == (0, 0)
    assert popfem.open_result(tmp_path / "out/c").at([0.5]) == pytest.approx(2)


def test_a_folder_that_cannot_be_written_is_refused_before_solving(tmp_path, small):
    assert_told(command(*small, "--out", "/proc/popfem", cwd=tmp_path), "--out /proc/popfem: cannot be written")


@pytest.mark.parametrize(
    ("error", "status", "words"), [("OSError(28, 'No space')", 2, "No space"), ("KeyError(7)", 1, "POPFEM_DEBUG")]
)
def test_an_error_on_one_rank_alone_ends_the_run(tmp_path, small, error, status, words):
    code = f"""
import sys
from mpi4py import MPI
from popfem.cli.main import main
from popfem.results import vtk
def fail(*_):
    raise {error}
if MPI.COMM_WORLD.rank == 1:
    vtk.write_piece = fail
main(sys.argv[1:])
"""
    arguments = launch([sys.executable, "-c", code, *small], 2)
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert (done.returncode, "Traceback" in done.stderr, words in done.stderr) == (status, False, True)
    assert not (tmp_path / "out/c/summary.json").exists()


def test_the_run_is_not_ended_before_a_slow_launcher_has_read_why(tmp_path):
    code = """
import os, threading
from mpi4py import MPI
from popfem.cli.main import commands, main
def fail(*_, **__):
    reader, writer = os.pipe()
    os.dup2(writer, 2)
    threading.Timer(1, os.splice, (reader, os.open("heard", os.O_WRONLY | os.O_CREAT), 1000)).start()
    raise KeyError(7)
if MPI.COMM_WORLD.rank == 0:
    MPI.COMM_WORLD.barrier()
commands.main = fail
main([])
"""
    done = subprocess.run(launch([sys.executable, "-c", code], 2), cwd=tmp_path, capture_output=True, timeout=60)
    assert (done.returncode, (tmp_path / "heard").read_text().count("KeyError: 7")) == (1, 1)


@pytest.mark.parametrize(("given", "threads"), [({}, "1"), ({"OMP_NUM_THREADS": "3"}, "3")])
def test_the_threads_are_chosen_before_blas_is_loaded(given, threads):
    code = """
import os, sys
from popfem.cli.main import commands, main
commands.main = lambda *_, **__: print(os.environ["OMP_NUM_THREADS"], "numpy" in sys.modules)
main([])
"""
    env = {name: value for name, value in os.environ.items() if name != "OMP_NUM_THREADS"} | given
    done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True, timeout=60)
    assert done.stdout.split() == [threads, "False"]


def test_a_child_process_that_crashes_is_replaced():
    with closing(Child()) as child:
        first = child(os.getpid)
        assert child(os.getpid) == first != os.getpid()
        assert child(os._exit, 3) is None
        assert child(os.getpid) not in (first, None)


def test_a_child_process_that_dies_before_it_has_read_the_call_harms_nobody(monkeypatch):
    monkeypatch.setattr("sys.executable", "false")
    earlier = signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    try:
        assert Child()(len, bytes(10**7)) is None
    finally:
        signal.signal(signal.SIGPIPE, signal.SIG_IGN if earlier is None else earlier)


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("ending", ["ctypes.CDLL(None).exit(1)", "os.kill(os.getpid(), 9)"], ids=["exit", "kill"])
def test_a_library_that_ends_the_process_leaves_a_message(tmp_path, small, ending, ranks):
    code = f"""
import ctypes, os, sys
from popfem.cli.main import main
from popfem.runtime import stack
stack._start_petsc = lambda: {ending} if stack.launched_rank() == {ranks - 1} else stack.load_mpi().COMM_WORLD.barrier()
main(sys.argv[1:])
"""
    arguments = launch([sys.executable, "-c", code, *small], ranks)
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert done.returncode != 0
    assert "ended before it had finished" in done.stderr


@pytest.mark.parametrize("lost", ["*.c", "*.so", "*.cached"])
def test_a_cache_that_has_lost_files_is_mended(tmp_path, small, lost):
    cache = {"POPFEM_CACHE": str(tmp_path / "cache")}
    small.append("--set=output.error=false")
    command(*small, cwd=tmp_path, env=cache)
    next(tmp_path.glob(f"cache/*/{lost}")).unlink()
    assert json.loads(command(*small, cwd=tmp_path, env=cache).stdout)["total"] == pytest.approx(2)
