"""Timing, and the release to compare with, for all the benchmarks."""

import subprocess
import time
from collections.abc import Callable
from pathlib import Path

FIRST_RELEASE = "de879f3"


def best_time(work: Callable[[], object], repeats: int) -> float:
    """The shortest of several timings."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def unpack_first_release(folder: Path) -> None:
    """Make ``folder``/popfem that release's package, from this clone's history."""
    clone = Path(__file__).parents[1]
    archive = subprocess.run(["git", "archive", FIRST_RELEASE], cwd=clone, check=True, capture_output=True)
    (package := folder / "popfem").mkdir()
    subprocess.run(["tar", "-x", "-C", package], input=archive.stdout, check=True)
    for public in (package / "api").iterdir():
        public.rename(package / public.name)
