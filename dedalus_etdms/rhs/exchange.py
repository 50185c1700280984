"""A transpose between ranks that moves only the modes, straight from one array to its place in another."""

from __future__ import annotations

import weakref
from typing import Any

import numpy as np
from mpi4py import MPI

#: (start, stop) along each axis.
Region = tuple[tuple[int, int], ...]


class Exchange:
    """Sends each peer its regions of `source`, and receives that peer's data in its regions of `target`."""

    def __init__(
        self, comm: Any, source: np.ndarray, sent: list[list[Region]], target: np.ndarray, received: list[list[Region]]
    ) -> None:
        self._comm = comm
        self._messages = []
        for array, regions in ((source, sent), (target, received)):
            types = [_datatype(array.shape, parts) for parts in regions]
            self._messages.append([array, [1] * comm.size, [0] * comm.size, types])
            weakref.finalize(self, _free, types)

    def __call__(self) -> None:
        self._comm.Alltoallw(*self._messages)


def _datatype(shape: tuple[int, ...], regions: list[Region]) -> Any:
    parts = [
        MPI.C_DOUBLE_COMPLEX.Create_subarray(shape, [stop - start for start, stop in region], [a for a, _ in region])
        for region in regions
        if all(stop > start for start, stop in region)
    ]
    whole = MPI.Datatype.Create_struct([1] * len(parts), [0] * len(parts), parts).Commit()
    _free(parts)
    return whole


def _free(types: list[Any]) -> None:
    if not MPI.Is_finalized():
        for datatype in types:
            datatype.Free()
