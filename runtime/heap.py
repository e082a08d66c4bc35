"""Settings of glibc's allocator that spare a solve the cost of touching fresh pages."""

import ctypes
import mmap
import resource
from contextlib import suppress
from pathlib import Path

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_MMAP_MAX = -1, -3, -4
_RESERVE = (2 << 30) - (64 << 20)  # bytes of addresses; memory is taken only as they are used
_REUSED = 3 << 20  # larger arrays that do not fit there are given back when freed, as they would leave holes


def tune_heap() -> None:
    """Have freed arrays reused, from a stretch of the heap with huge pages where Linux allows that."""
    libc = ctypes.CDLL(None)
    if not hasattr(libc, "mallopt"):
        return
    libc.mallopt(_M_TRIM_THRESHOLD, 256 << 20)
    with suppress(OSError, AttributeError):
        is_strict = Path("/proc/sys/vm/overcommit_memory").read_text().strip() == "2"
        if not is_strict and resource.getrlimit(resource.RLIMIT_AS)[0] == resource.RLIM_INFINITY:  # addresses are free
            _reserve(libc)
    libc.mallopt(_M_MMAP_THRESHOLD, _REUSED)


def _reserve(libc: ctypes.CDLL) -> None:
    libc.malloc.restype = ctypes.c_void_p
    libc.mallopt(_M_MMAP_MAX, 0)
    block = libc.malloc(ctypes.c_size_t(_RESERVE))
    libc.mallopt(_M_MMAP_MAX, 65536)  # its default
    if block:
        page = block - block % mmap.PAGESIZE
        libc.madvise(ctypes.c_void_p(page), ctypes.c_size_t(_RESERVE), mmap.MADV_HUGEPAGE)
        libc.mallopt(_M_TRIM_THRESHOLD, (2 << 30) - 1)
        libc.free(ctypes.c_void_p(block))
