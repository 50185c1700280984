"""Transposes between ranks: by messages that hold only the modes, or within one node by sharing the array.

Dedalus's FFTW transposes need contiguous arrays without padding, and take three times as long as these messages.
"""

from __future__ import annotations

import mmap
import os
import tempfile
import weakref
from contextlib import ExitStack, suppress
from math import prod

import numpy as np
from mpi4py import MPI

#: (start, stop) along each axis.
Region = tuple[tuple[int, int], ...]


def shared_zeros(comm: MPI.Intracomm, shape: tuple[int, ...]) -> np.ndarray | None:
    """One complex array that all ranks see, or None if they are on several nodes or shared memory is short."""
    size = 16 * prod(shape)
    if not size or os.environ.get("DEDALUS_ETDMS_SHARED_MEMORY") == "0":
        return None
    # A mapped file, because an MPI window could only be freed by all ranks together, and not by garbage collection.
    memory = path = None
    with ExitStack() as files:
        if comm.rank == 0:
            with suppress(OSError, AttributeError):
                file = files.enter_context(tempfile.NamedTemporaryFile(dir="/dev/shm", prefix="dedalus_etdms_"))
                os.posix_fallocate(file.fileno(), 0, size)  # A full /dev/shm fails here, not at a later write.
                path = file.name
        if path := comm.bcast(path):
            with suppress(OSError), open(path, "r+b") as opened:
                memory = mmap.mmap(opened.fileno(), size)
        everywhere = comm.allreduce(memory is not None, op=MPI.LAND)
    return np.frombuffer(memory, complex).reshape(shape) if everywhere and memory else None


class Exchange:
    """Sends each peer its regions of `source`, and receives that peer's data in its regions of `target`."""

    def __init__(
        self,
        comm: MPI.Intracomm,
        source: np.ndarray,
        sent: list[list[Region]],
        target: np.ndarray,
        received: list[list[Region]],
    ) -> None:
        self._comm = comm
        self._messages: list[tuple[np.ndarray, list[int], list[int], list[MPI.Datatype]]] = []
        for array, regions in ((source, sent), (target, received)):
            types = [_datatype(array.shape, parts) for parts in regions]
            self._messages.append((array, [1] * comm.size, [0] * comm.size, types))
            weakref.finalize(self, _free, types)

    def __call__(self) -> None:
        self._comm.Alltoallw(*self._messages)


def _datatype(shape: tuple[int, ...], regions: list[Region]) -> MPI.Datatype:
    parts = [
        MPI.C_DOUBLE_COMPLEX.Create_subarray(shape, [stop - start for start, stop in region], [a for a, _ in region])
        for region in regions
        if all(stop > start for start, stop in region)
    ]
    whole = MPI.Datatype.Create_struct([1] * len(parts), [0] * len(parts), parts).Commit()
    _free(parts)
    return whole


def _free(types: list[MPI.Datatype]) -> None:
    if not MPI.Is_finalized():
        for datatype in types:
            datatype.Free()
