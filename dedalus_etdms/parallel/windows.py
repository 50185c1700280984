"""Arrays that the ranks of one node share, in MPI windows.

Only all its ranks together can free a window, so the garbage collector cannot. Whenever the same ranks ask for a new
one, they free those that none of them uses any more.
"""

from __future__ import annotations

import os
import tempfile
import weakref
from collections import defaultdict
from contextlib import suppress
from math import prod

import numpy as np
from mpi4py import MPI

from . import memory

#: Each window takes one of MPI's communicators, of which MPICH has 2,048. Further arrays are not shared.
_MOST_WINDOWS = 256
_ALIGNMENT = 64
#: For each group of ranks, its windows in the order of their creation. Each has a weak reference that tells whether any
#: array still uses it.
_windows: dict[tuple[int, ...], list[tuple[MPI.Win, weakref.ref[np.ndarray]]]] = defaultdict(list)


class SharedArray:
    """Complex zeros that all ranks of a communicator see. Making one is collective."""

    def __init__(self, comm: MPI.Intracomm, shape: tuple[int, ...], window: MPI.Win, raw: np.ndarray) -> None:
        """`raw` is all bytes of the window."""
        size, self._comm, self._window = 16 * prod(shape), comm, window
        _windows[_members(comm)].append((window, weakref.ref(raw)))
        start = comm.bcast(-raw.ctypes.data % _ALIGNMENT)
        self.array = raw[start : start + size].view(complex).reshape(shape)
        self.array.reshape(-1)[comm.rank * self.array.size // comm.size :][: -(-self.array.size // comm.size)] = 0
        self.synchronize()

    @classmethod
    def if_possible(cls, comm: MPI.Intracomm, shape: tuple[int, ...]) -> SharedArray | None:
        """None if the ranks are on several nodes, or if shared memory is short, switched off or refused. Collective."""
        _free_unused(comm)
        node = memory.split_by_node(comm)
        possible = node.size == comm.size and prod(shape) > 0 and os.environ.get("DEDALUS_ETDMS_SHARED_MEMORY") != "0"
        node.Free()
        possible = possible and sum(map(len, _windows.values())) < _MOST_WINDOWS
        possible = possible and (comm.rank > 0 or _has_room(16 * prod(shape) + _ALIGNMENT))
        opened = _open_window(comm, 16 * prod(shape) + _ALIGNMENT) if comm.allreduce(possible, op=MPI.LAND) else None
        return opened and cls(comm, shape, *opened)

    def synchronize(self) -> None:
        """Wait for all ranks, and see what they wrote. A barrier alone need not order the accesses to memory."""
        self._window.Sync()
        self._comm.Barrier()
        self._window.Sync()


def _open_window(comm: MPI.Intracomm, size: int) -> tuple[MPI.Win, np.ndarray] | None:
    """A window and its bytes, or None on all ranks if MPI refuses any of them, as some of its transports do."""
    window = raw = None
    with suppress(MPI.Exception):
        window = MPI.Win.Allocate_shared(size if comm.rank == 0 else 0, comm=comm)
        # Before Python 3.12, types cannot say that a class is a buffer.
        raw = np.frombuffer(window.Shared_query(0)[0], np.uint8)  # type: ignore[call-overload]
    has_window, has_bytes = zip(*comm.allgather((window is not None, raw is not None and raw.size >= size)))
    if window is None or not all(has_window):  # Only all ranks together could free it.
        return None
    if raw is None or not all(has_bytes):
        window.Free()
        return None
    window.Lock_all(MPI.MODE_NOCHECK)
    return window, raw


def _members(comm: MPI.Intracomm) -> tuple[int, ...]:
    """Every solver has communicators of its own, so the ranks are known by their numbers in the world."""
    group, world = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    members = tuple(MPI.Group.Translate_ranks(group, list(range(comm.size)), world))
    group.Free()
    world.Free()
    return members


def _free_unused(comm: MPI.Intracomm) -> None:
    windows = _windows[_members(comm)]
    used = np.array([views() is not None for _, views in windows], np.intc)
    comm.Allreduce(MPI.IN_PLACE, used, op=MPI.MAX)
    for index in np.flatnonzero(used == 0)[::-1]:
        window, _ = windows.pop(index)
        window.Unlock_all()
        window.Free()


def _has_room(size: int) -> bool:
    """MPI does not reserve a window's pages, so a full /dev/shm would be a bus error at the first write."""
    with suppress(OSError, AttributeError), tempfile.TemporaryFile(dir="/dev/shm") as file:
        os.posix_fallocate(file.fileno(), 0, size + 2**16)  # MPI keeps a few pages of its own there.
        return True
    return False
