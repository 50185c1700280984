"""Large arrays, and how much memory a rank may still take."""

from __future__ import annotations

import math
import mmap
import os
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from ..errors import require_number
from .cgroups import room_in_cgroups

_HUGE_PAGE, _CACHE_LINE = 2**21, 64


def staggered_zeros(count: int, size: int, dtype: DTypeLike, lines: int) -> np.ndarray:
    """Rows of zeros, each of which starts after a gap of so many cache lines.

    Where a kernel reads dozens of arrays side by side, those a power of two apart would evict one another.
    """
    gap = lines * _CACHE_LINE // np.dtype(dtype).itemsize
    return streaming_zeros((count, gap + size), dtype)[:, gap:]


def streaming_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Zeros for an array that every time step reads or writes in full.

    It is aligned to a cache line. A large one is put on huge pages, where a pass over it is twice as fast.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size >= _HUGE_PAGE // 2 and hasattr(mmap, "MADV_HUGEPAGE"):
        pages = mmap.mmap(-1, size + 2 * _HUGE_PAGE, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
        with suppress(OSError):
            pages.madvise(mmap.MADV_HUGEPAGE)
        raw, alignment = np.frombuffer(pages, np.uint8), _HUGE_PAGE
    else:
        raw, alignment = np.zeros(size + _CACHE_LINE, np.uint8), _CACHE_LINE
    start = -raw.ctypes.data % alignment
    return raw[start : start + size].view(dtype).reshape(shape)


def split_by_node(comm: MPI.Intracomm) -> MPI.Intracomm:
    """The ranks that can share memory with this one. Collective, and the caller frees the result."""
    return MPI.Intracomm(comm.Split_type(MPI.COMM_TYPE_SHARED))


def available_bytes(comm: MPI.Intracomm) -> float:
    """This rank's share of the memory left to its node and its job, or what DEDALUS_ETDMS_MEMORY_MB grants it. Collective."""
    rooms = {"node": _free_on_node(), **room_in_cgroups()}
    node = split_by_node(comm)
    sharers = Counter(name for names in node.allgather(list(rooms)) for name in names)
    node.Free()
    if granted := os.environ.get("DEDALUS_ETDMS_MEMORY_MB"):
        with suppress(ValueError):
            return 2**20 * require_number("", float(granted), 0)
        raise ValueError(f"DEDALUS_ETDMS_MEMORY_MB must be a number of megabytes, not {granted!r}.")
    return min(room / sharers[name] for name, room in rooms.items())


def _free_on_node() -> float:
    free = math.inf
    with suppress(OSError, ValueError):
        free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        lines = dict(line.split(":") for line in Path("/proc/meminfo").read_text().splitlines())
        free = 1024 * int(lines.get("MemAvailable", lines["MemFree"]).split()[0])
    return free
