"""Transposes between ranks, by messages that hold only the modes.

Dedalus's FFTW transposes need contiguous arrays without padding, and take three times as long as these messages.
"""

from __future__ import annotations

import weakref
from functools import partial
from itertools import zip_longest

import numpy as np
from mpi4py import MPI

from ...jit.kernels import Kernel, uint
from ...jit.simd import address
from ...parallel.memory import streaming_zeros
from ..geometry.axes import Band
from .folding import Action

#: (start, stop) along each axis.
Region = tuple[tuple[int, int], ...]


class RowExchange:
    """The transpose between this rank's rows, which are its `bands` of the first axis, and its `columns` of all rows.

    `spectra` holds the columns, indexed by slot, row and column. Rows are cut up for their receivers a few at a time,
    while they are in the processor's cache, and in the receiver's own layout. So every message is contiguous at both
    ends, and `spectra` is sent and received in place. The rank's own block is no message.
    """

    def __init__(self, comm: MPI.Intracomm, bands: list[Band], columns: tuple[int, int], spectra: np.ndarray) -> None:
        self._comm, self._columns, self._spectra = comm, columns, spectra
        slots, rows, pitch = spectra.shape
        own_pitch = pitch if columns[1] > columns[0] else 0
        all_bands, all_columns, all_pitches = zip(*comm.allgather((bands, columns, own_pitch)))
        others = np.arange(comm.size) != comm.rank
        pitches, (first, last) = others * all_pitches, np.transpose(all_columns)
        blocks = max((band.stop for band in bands), default=0) * pitches
        offsets = np.cumsum(blocks) - blocks
        self._parcels = streaming_zeros((slots, int(blocks.sum())), complex)
        self._cuts = 2 * np.column_stack([first, last - first, offsets, pitches])[others].astype(uint, order="C")
        # For each slot and each band: where its messages lie in the parcels, and where in the spectra.
        self._messages: list[list[tuple[list[object], list[object]]]] = [[] for _ in range(slots)]
        for band in zip_longest(*all_bands, fillvalue=Band(0, 0, 0)):
            starts, stops, places = np.transpose(band)
            heights = stops - starts
            in_parcels = (heights[comm.rank] * pitches).tolist(), (offsets + starts[comm.rank] * pitches).tolist()
            in_spectra = (others * heights * own_pitch).tolist(), (places * own_pitch).tolist()
            for messages, parcels, whole in zip(self._messages, self._parcels, spectra.reshape(slots, rows * pitch)):
                messages.append(
                    ([parcels, in_parcels, MPI.C_DOUBLE_COMPLEX], [whole, in_spectra, MPI.C_DOUBLE_COMPLEX])
                )

    def cut(self, lines: np.ndarray, piece: Band, to_grid: bool) -> list[Action]:
        """Copy the rows of `piece` from the start of `lines` into the messages, or back if not `to_grid`."""
        rows, (first, last) = piece.stop - piece.start, self._columns
        own = self._spectra[: len(lines), piece.padded_start : piece.padded_stop, : last - first]
        part = lines[:, :rows, first:last]
        arguments = lines.view(float), self._parcels.view(float), self._cuts, uint(piece.start), uint(rows), to_grid
        return [partial(np.copyto, *((own, part) if to_grid else (part, own))), partial(_copy_parcels, *arguments)]

    def transfer(self, slots: int, to_grid: bool) -> Action:
        """The collective call that sends and receives the messages of the first slots."""
        pairs = [pair if to_grid else pair[::-1] for messages in self._messages[:slots] for pair in messages]
        return lambda: MPI.Request.Waitall([self._comm.Ialltoallv(*pair) for pair in pairs])


@Kernel
def _copy_parcels(lines: np.ndarray, parcels: np.ndarray, cuts: np.ndarray, start: int, rows: int, pack: bool) -> None:
    for slot in range(len(lines)):
        for row in range(rows):
            for peer in range(len(cuts)):
                line = address(lines, (slot, row, cuts[peer, 0]))
                parcel = address(parcels, (slot, cuts[peer, 2] + (start + uint(row)) * cuts[peer, 3]))
                source, target = (line, parcel) if pack else (parcel, line)
                for i in range(cuts[peer, 1]):
                    target[i] = source[i]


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
            types = [_datatype(array, parts) for parts in regions]
            self._messages.append((array, [1] * comm.size, [0] * comm.size, types))
            weakref.finalize(self, _free, types)

    def __call__(self) -> None:
        self._comm.Alltoallw(*self._messages)


def _datatype(array: np.ndarray, regions: list[Region]) -> MPI.Datatype:
    number = MPI.C_DOUBLE_COMPLEX if np.iscomplexobj(array) else MPI.DOUBLE
    parts = [
        number.Create_subarray(array.shape, [stop - start for start, stop in region], [a for a, _ in region])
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
