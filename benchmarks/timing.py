"""Timing, for all the benchmarks."""

import time
from collections.abc import Callable


def best_time(work: Callable[[], object], repeats: int) -> float:
    """The shortest of several timings."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)
