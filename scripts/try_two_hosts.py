"""Run popfem across two hosts, and compare its answers with those on one. It needs root, Linux and iproute2.

The hosts are network namespaces on this machine, joined by a virtual cable. Each has its own temporary folder. The
compile caches are first separate, and then shared. Run it as ``sudo .venv/bin/python scripts/try_two_hosts.py``.
"""

import json
import math
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from subprocess import Popen

ROOT, BIN = Path(__file__).resolve().parents[1], Path(sys.executable).parent
HOSTS = ("10.213.0.1", "10.213.0.2")  # each is also the name of its namespace, from which no route leads out
ENDS = ("popfem-a", "popfem-b")  # of the cable
PATIENCE = 120  # seconds for each run
CASES = {
    "steady, by multigrid": ["run", ROOT / "benchmarks/invasion.toml", "--set=mesh.cells=[256,128]"],
    "a raster": ["run", ROOT / "examples/woodland.toml"],
    "a sweep": ["sweep", ROOT / "examples/disc.toml", "--values=rates.growth=10,15,20,25"],
    "a march": ["run", ROOT / "examples/fisher.toml", "--set=output.checkpoint_seconds=0", "--set=mesh.size=2"],
}
#: It stands in for ssh: it drops the flags, and runs the rest as a command line on the host that is named first.
REMOTE_SHELL = """#!/bin/sh
while [ "${1#-}" != "$1" ]; do shift; done
host=$1
shift
export TMPDIR="$(dirname "$0")/$host" FI_PROVIDER=tcp OMPI_MCA_pml=ob1 OMPI_MCA_btl=self,tcp
export POPFEM_CACHE="${SHARED_CACHE:-$TMPDIR/cache}"
exec ip netns exec "$host" sh -c "$*"
"""


def ip(words: str) -> None:
    """Run one command of iproute2."""
    subprocess.run(["ip", *words.split()], check=True)


@contextmanager
def two_hosts(folder: Path) -> Iterator[list[str]]:
    """The words that start a program with one rank on each host, while the hosts exist."""
    with ExitStack() as made:
        for host in HOSTS:
            ip(f"netns add {host}")
            made.callback(ip, f"netns delete {host}")
            (folder / host).mkdir()
        ip(f"link add {ENDS[0]} type veth peer name {ENDS[1]}")
        for host, end in zip(HOSTS, ENDS, strict=True):
            ip(f"link set {end} netns {host}")
            ip(f"-n {host} address add {host}/24 dev {end}")
            ip(f"-n {host} link set {end} up")
            ip(f"-n {host} link set lo up")
        (shell := folder / "remote-shell").write_text(REMOTE_SHELL)
        shell.chmod(0o755)
        if (BIN / "ompi_info").exists():
            # The hosts share a name and their cores, which misleads the hierarchical collectives and the binding.
            options = f"--allow-run-as-root --mca coll ^han --bind-to none --prtemca plm_ssh_agent {shell} --host"
        else:
            options = f"-genvnone -launcher ssh -launcher-exec {shell} -iface {ENDS[0]} -hosts"
        yield [str(shell), HOSTS[0], str(BIN / "mpirun"), *options.split(), ",".join(HOSTS), "-n", "2"]


@contextmanager
def running(launcher: list[str], case: str, caches: dict[str, str], out: Path, *more: str) -> Iterator[Popen[bytes]]:
    """One of the cases. If it still runs when the block ends, it is ended as a batch system ends a job."""
    words = [*launcher, BIN / "popfem", *CASES[case], "--out", out, "--json", *more]
    with Popen(words, cwd=out.parent, env=os.environ | caches, stdout=subprocess.PIPE, process_group=0) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGTERM)
                process.communicate()


def totals(launcher: list[str], case: str, caches: dict[str, str], out: Path) -> list[float]:
    """The totals of a case. A march is stopped at its first checkpoint, and resumed."""
    if is_march := case == "a march":
        with running(launcher, case, caches, out):
            deadline = time.monotonic() + PATIENCE
            while not (out / "checkpoint/checkpoint.json").exists() and time.monotonic() < deadline:
                time.sleep(0.05)
    with running(launcher, case, caches, out, *["--resume"] * is_march) as process:
        summary = json.loads(process.communicate(timeout=PATIENCE)[0])
    return [run["total"] for run in summary.get("rows", [summary])]


def main() -> None:
    """Print the difference of each answer, and fail if one is more than the solvers' tolerances explain."""
    with tempfile.TemporaryDirectory(dir=ROOT / "build") as name, two_hosts(folder := Path(name)) as launcher:
        kinds = {"separate": {}, "shared": {"SHARED_CACHE": str(folder / "cache")}}
        for number, case in enumerate(CASES):
            alone = totals([], case, {}, folder / f"one-{number}")
            for kind, caches in kinds.items():
                across = totals(launcher, case, caches, folder / f"{kind}-{number}")
                gap = max(abs(ours / theirs - 1) for ours, theirs in zip(across, alone, strict=True))
                print(f"{case}, with {kind} caches: the totals differ by {gap:.1e}", flush=True)
                if not math.isclose(gap, 0, abs_tol=1e-6):
                    sys.exit("That is too much.")
        if not all(any((folder / host).glob("cache/*")) for host in HOSTS):
            sys.exit("One of the hosts compiled nothing, so the ranks did not run apart.")


if __name__ == "__main__":
    main()
