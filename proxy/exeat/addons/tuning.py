"""Settings of the collector, the allocator and the kernel that suit a process which only proxies."""

import asyncio
import contextlib
import ctypes
import gc
import mmap
import threading
from pathlib import Path

from mitmproxy import http

from exeat.engine.upkeep import Upkeep

_TRIM_SECONDS = 5
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_SETTLED_SECONDS = 2
_MADV_COLLAPSE = 25
_HUGE_PAGE = 2 << 20


def tune_process(upkeep: Upkeep) -> None:
    """For a process that does nothing but proxy. Call it once everything is loaded."""
    # What is loaded by now never becomes garbage, so the collector need not walk it again.
    gc.freeze()
    # Closed connections are cycles that hold TLS buffers, and only a full collection frees them.
    gc.set_threshold(5_000, 1, 1)
    # glibc would give a large body's pages back after each call, and fault them in again for the next.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 4 << 20)
        mallopt(_M_TRIM_THRESHOLD, 16 << 20)
    asyncio.get_running_loop().call_later(_SETTLED_SECONDS, threading.Thread(target=use_huge_pages, daemon=True).start)
    upkeep.every(_TRIM_SECONDS, _give_back_memory)
    # mitmproxy's debug-only type check raises and catches errors whose tracebacks pin each call's frames.
    http.MessageData.__post_init__ = lambda self: None  # type: ignore[method-assign]


async def _give_back_memory() -> None:
    """glibc keeps freed pages that lie between live ones, so the process would stay at its highest peak."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def use_huge_pages() -> None:
    """A call touches objects all over the heap, and in a virtual machine each small page is dear to look up.

    Only stretches that are nearly all in memory are joined, so the process hardly grows. It takes Linux 6.1, and is
    left out where the administrator has turned huge pages off.
    """
    with contextlib.suppress(OSError):
        if "[never]" in Path("/sys/kernel/mm/transparent_hugepage/enabled").read_text():
            return
        libc, size = ctypes.CDLL(None), ctypes.c_size_t(_HUGE_PAGE)
        resident = ctypes.create_string_buffer(_HUGE_PAGE // mmap.PAGESIZE)
        for line in Path("/proc/self/maps").read_bytes().splitlines():
            span, mode, _, _, _, *name = line.split()
            if mode != b"rw-p" or name not in ([], [b"[heap]"]):
                continue
            start, end = (int(address, 16) for address in span.split(b"-"))
            for page in map(ctypes.c_void_p, range(start + -start % _HUGE_PAGE, end - _HUGE_PAGE + 1, _HUGE_PAGE)):
                if libc.mincore(page, size, resident) == 0 and resident.raw.count(0) < len(resident) // 4:
                    libc.madvise(page, size, _MADV_COLLAPSE)
