"""Multidimensional transforms in pieces that stay in the processor's cache.

Modes go to the grid in two passes. The first takes a *chunk* of wavenumbers of the first axis, and transforms the other
axes. The second takes a *batch* of the resulting columns, and transforms the first axis. A batch is worked on and
transformed back at once, so no whole field is ever on the grid. Rows that hold only zero padding are never transformed.
The geometry says how modes and grid points are divided among the ranks. A no-flux axis uses the same
transforms, with the steps of `folding.py` around them.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pyfftw

from ...parallel.memory import streaming_zeros
from ...parallel.windows import SharedArray
from ..geometry.axes import Axis, Band, Transform
from ..geometry.base import Geometry
from .columns import ColumnTransforms
from .exchange import Exchange, Region, RowExchange
from .folding import Action, RowPairs, clear, fold

_CHUNK_MODES = 4096
_BATCH_POINTS = 8192

#: Modes that follow one another along the last axis, both in the vector and in a chunk's buffer. A mode kernel loops over
#: a table of these runs. Three nested loops would take twice as long to compile.
_RUN = np.dtype(
    [
        ("mode", np.uint64),  # The first one's place in a component of the vector,
        *((name, np.uint32) for name in ("i", "j", "m")),  # among this rank's wavenumbers of each axis,
        *((name, np.uint32) for name in ("row", "line", "column")),  # and in the buffer.
        ("length", np.uint64),
    ],
    align=True,
)


class Chunk(NamedTuple):
    """Some wavenumbers of the first axis, in `buffer`, and the transforms to run after filling or before reading it."""

    runs: np.ndarray
    buffer: np.ndarray
    actions: list[Action]


class ColumnBatch(NamedTuple):
    """Some columns of the grid, and their transforms along the first axis."""

    offset: int  # Where its points start among this rank's, and how many there are.
    points: int
    to_grid: list[Action]
    from_grid: list[Action]


class Transforms:
    """The buffers and plans for transforms to the grid and from it. `backward` and `forward` list their parities."""

    def __init__(self, box: Geometry, backward: list[int], forward: list[int], planning_flag: str) -> None:
        self._planning_flag = planning_flag
        self._box, self._parities = box, {True: backward, False: forward}
        self._counts = {True: len(backward), False: len(forward)}
        # Paired rows are complex, so their transforms need both signs of every periodic wavenumber.
        self._axes = [box.axes[0], *(axis.with_both_signs() for axis in box.axes[1:])]
        x, y, z = self._axes
        self._pairs = RowPairs(box) if box.real and x.mirrored else None
        self._row_bands = self._pairs.bands if self._pairs else x.bands
        # A distributed middle axis is padded only by the exchange.
        self._line_bands = [band._replace(padded_start=band.start) if y.comm else band for band in y.bands]
        self._depth = z.grid_range[1] - z.grid_range[0] if y.comm else z.grid_size
        self._all_columns = y.grid_size * self._depth
        self._my_columns = self._column_range()
        self.columns = box.columns
        self._column_transforms = _column_transforms_for(box)
        self._width = max(1, min(self.columns, max(8, _BATCH_POINTS // x.grid_size // 4 * 4)))
        #: The distance between the slots of the grid buffer. Few values occur, so kernels are shared across sizes.
        self.stride = max(_BATCH_POINTS, 1 << (min(8, self._all_columns) * x.grid_size - 1).bit_length()) + 40

        slots, rows = max(self._counts.values()), x.grid_size // 2 + 1 if box.real else x.grid_size
        if self._pairs:
            self._folded, rows = self._allocate(slots, rows, _pitch(self._width)), self._pairs.count
        # Between the passes the data is indexed by slot, wavenumber and column. The first pass sees it as `_rows`, the
        # second as `_spectra`. They are one array, unless the ranks exchange messages, which the first pass then fills.
        self._shared = SharedArray.if_possible(x.comm, (slots, rows, _pitch(self._all_columns))) if x.comm else None
        if self._shared:
            self._rows, self._spectra = self._shared.array, self._shared.array[:, :, slice(*self._my_columns)]
        else:
            self._rows = self._spectra = self._allocate(slots, rows, _pitch(self.columns) if z.grid_size > 1 else 1)
        self._messages = None
        if x.comm and not self._shared:
            self._messages = RowExchange(x.comm, self._row_bands, self._my_columns, self._spectra)
        # FFTW reads the zero padding and destroys it. The column transforms never touch it.
        padded = 0 if self._column_transforms or x.mirrored else len(backward)
        self._padding = self._spectra[:padded, x.highest + 1 : rows if box.real else rows - x.highest]

    @staticmethod
    def _allocate(*shape: int) -> np.ndarray:
        return streaming_zeros(shape, complex)

    def _column_range(self) -> tuple[int, int]:
        x, y, z = self._axes
        if not x.comm:
            return 0, self._all_columns
        return z.grid_range if y.grid_size == 1 else (y.grid_range[0] * self._depth, y.grid_range[1] * self._depth)

    def _fftw(
        self, modes: np.ndarray, grid: np.ndarray, axis: int, to_grid: bool, keep_input: bool = False
    ) -> list[Action]:
        if not grid.size:
            return []
        source, target = (modes, grid) if to_grid else (grid, modes)
        flags = [self._planning_flag] + ([] if keep_input else ["FFTW_DESTROY_INPUT"])
        direction = "FFTW_BACKWARD" if to_grid else "FFTW_FORWARD"
        plan = pyfftw.FFTW(source, target, axes=(axis,), direction=direction, flags=flags)
        source[...] = target[...] = 0  # Planning writes to both.
        return [plan.execute]

    def _odd(self, place: int, to_grid: bool) -> list[bool]:
        return [bool(parity >> place & 1) for parity in self._parities[to_grid]]

    def _transform(self, place: int, modes: np.ndarray, grid: np.ndarray, along: int, to_grid: bool) -> list[Action]:
        """One of the first pass's transforms, in the order that leads to the grid. It keeps the zero padding."""
        axis = self._axes[place]
        if axis.transform is Transform.PROFILE:
            source, target = (modes, grid) if to_grid else (grid, modes)
            return [partial(np.copyto, target, source)]
        actions = self._fftw(modes, grid, along, to_grid, keep_input=to_grid)
        if actions and axis.mirrored:
            actions.insert(0, fold(axis, modes, along, self._odd(place, to_grid), to_grid))
        return actions

    def chunks(self, to_grid: bool) -> list[Chunk]:
        """The first pass, or its inverse."""
        (_, y, z), count = self._axes, self._counts[to_grid]
        if z.grid_size == 1:
            buffer = self._spectra[:, :, :, None]
            return [
                chunk for band in self._row_bands for chunk in self._fill(band, buffer, self._room(buffer), [], to_grid)
            ]
        height = max(1, self._box.shape[0] if y.comm else _CHUNK_MODES // self._all_columns)
        if y.comm:
            modes = self._allocate(count, height, len(y.indices), z.grid_size)
            halfway = self._allocate(count, height, y.grid_size, self._depth)
        elif y.grid_size > 1:
            modes, halfway = (self._allocate(count, height, y.grid_size, _pitch(z.grid_size)) for _ in range(2))
        else:
            modes = halfway = self._allocate(count, height, 1, z.grid_size)
        room = self._room(modes)
        lines = self._allocate(count, height if self._messages else 0, self._all_columns)
        chunks = []
        for piece in _pieces(self._row_bands, height):
            rows = piece.stop - piece.start
            destination = lines if self._messages else self._rows[:count, piece.padded_start :]
            destination = destination[:, :rows, : self._all_columns].reshape(count, rows, y.grid_size, self._depth)
            actions = self._across_ranks(modes, halfway, rows, to_grid) if y.comm else []
            for band in z.bands if y.grid_size > 1 and not y.comm else ():
                columns = np.s_[:, :rows, :, band.padded_start : band.padded_stop]
                actions += self._transform(1, modes[columns], halfway[columns], 2, to_grid)
            place, along = (1, 2) if y.comm else (2, 3)
            actions += self._transform(place, halfway[:, :rows, :, : self._depth], destination, along, to_grid)
            actions += self._messages.cut(lines, piece, to_grid) if self._messages else []
            chunks += self._fill(piece._replace(padded_start=0), modes, room, actions, to_grid)
        return chunks

    def _room(self, buffer: np.ndarray) -> np.ndarray:
        """Two arrays like the buffer, which hold the first and the second row of each pair before they are paired."""
        return streaming_zeros((2 if self._pairs else 0, *buffer.shape), self._box.dtype)

    def _fill(
        self, band: Band, buffer: np.ndarray, room: np.ndarray, actions: list[Action], to_grid: bool
    ) -> list[Chunk]:
        """The chunks whose rows make up this band of the buffer. `actions` lead from the buffer toward the grid."""
        if not self._pairs:
            return [Chunk(self._runs(band), buffer, actions if to_grid else actions[::-1])]
        (first, second), height = self._pairs.rows(band), band.stop - band.start
        actions = [self._pairs.pair(room, buffer, (self._line_bands, self._axes[2].bands), to_grid), *actions]
        unpaired = room[1, :, second.stop - second.start : height]
        lists = ([], clear(unpaired) + actions) if to_grid else (actions[::-1], [])
        return [Chunk(self._runs(rows), part, x) for rows, part, x in zip((first, second), room, lists)]

    def _across_ranks(self, modes: np.ndarray, halfway: np.ndarray, rows: int, to_grid: bool) -> list[Action]:
        """With a 2D process mesh: transform the last axis, then exchange data so that the middle axis is local."""
        _, y, z = self._axes
        transformed = self._allocate(*modes.shape)
        actions = self._transform(2, modes[:, :rows], transformed[:, :rows], 3, to_grid)
        return [
            *actions,
            _exchange(y, ((0, len(modes)), (0, rows)), z.grid_range, transformed, halfway, to_grid),
        ]

    def _runs(self, rows: Band) -> np.ndarray:
        box = self._box
        if box.only_first_axis:
            return np.array([(rows.start, rows.start, 0, 0, rows.padded_start, 0, 0, rows.stop - rows.start)], _RUN)
        transformed = zip((self._line_bands, self._axes[2].bands), box.axes[1:])
        middle, last = (bands[:1] if axis.halved else bands for bands, axis in transformed)
        lines = [(j, j - band.start + band.padded_start) for band in middle for j in range(band.start, band.stop)]
        runs = np.zeros((rows.stop - rows.start, len(lines), len(last)), _RUN)
        runs["i"] = i = np.arange(rows.start, rows.stop)[:, None, None]
        runs["row"] = i - rows.start + rows.padded_start
        runs["j"], runs["line"] = np.reshape(lines, (-1, 2)).T[:, :, None]
        runs["m"], runs["column"] = [band.start for band in last], [band.padded_start for band in last]
        runs["length"] = [band.stop - band.start for band in last]
        runs["mode"] = (i * box.shape[1] + runs["j"]) * box.shape[2] + runs["m"]
        return runs.ravel()

    def between_passes(self, to_grid: bool) -> list[Action]:
        """What must run between the two passes: clearing the zero padding, and the exchange among ranks."""
        actions = clear(self._padding) if to_grid else []
        if self._messages:
            actions.append(self._messages.transfer(self._counts[to_grid], to_grid))
        elif self._shared:
            actions.append(self._shared.synchronize)
        return actions

    def finish_planning(self) -> None:
        """FFTW's planning writes to the array that the ranks may share, so none may use it before all are done."""
        if self._shared:
            self._shared.synchronize()

    def batches(self, grid: np.ndarray, first_output: int) -> Iterator[ColumnBatch]:
        """The second pass and its inverse.

        Backward transforms write the first slots of `grid`, and forward ones read the slots from `first_output` on.
        """
        length, slots = self._axes[0].grid_size, grid.reshape(-1, self.stride)
        ranges = [range(first, min(first + self._width, self.columns)) for first in range(0, self.columns, self._width)]
        for columns, folding, unfolding in zip(ranges, self._folds(ranges, True), self._folds(ranges, False)):
            to_grid, from_grid = (
                self._first_axis(columns, slots, 0, True),
                self._first_axis(columns, slots, first_output, False),
            )
            yield ColumnBatch(columns.start * length, len(columns) * length, folding + to_grid, from_grid + unfolding)

    def _folds(self, ranges: list[range], to_grid: bool) -> list[list[Action]]:
        x, odd = self._axes[0], self._odd(0, to_grid)
        if not (x.mirrored and odd):
            return [[] for _ in ranges]
        if self._pairs:
            return [[action] for action in self._pairs.folds(self._spectra, self._folded, ranges, odd, to_grid)]
        return [[fold(x, self._spectra[: len(odd), :, part.start : part.stop], 1, odd, to_grid)] for part in ranges]

    def _first_axis(self, columns: range, slots: np.ndarray, first_slot: int, to_grid: bool) -> list[Action]:
        length, count = self._axes[0].grid_size, self._counts[to_grid]
        spectra, columns = (self._folded, range(len(columns))) if self._pairs else (self._spectra, columns)
        if self._column_transforms and count:
            return [self._column_transforms.action(spectra[:count], columns, slots, first_slot, to_grid)]
        points = slots[first_slot : first_slot + count, : len(columns) * length].reshape(count, len(columns), length)
        return self._fftw(spectra[:count, :, columns.start : columns.stop], points.swapaxes(1, 2), 1, to_grid)


def _column_transforms_for(box: Geometry) -> ColumnTransforms | None:
    x = box.axes[0]
    return (
        ColumnTransforms.if_possible(x.grid_size, box.columns, x.grid_size // 2 if x.mirrored else x.highest)
        if box.real
        else None
    )


def in_batch_order(box: Geometry, values: np.ndarray) -> np.ndarray:
    """Values on this rank's grid, in the order in which the batches hold them."""
    by_column = np.broadcast_to(values, box.local_grid).reshape(-1, box.columns).T
    transforms = _column_transforms_for(box)
    return (transforms.arrange(by_column) if transforms else by_column).ravel()


def _pitch(columns: int) -> int:
    """The padded length of a row. Rows that lie a power of two apart would evict one another from the cache."""
    return (columns + 3) // 8 * 8 + 4


def _pieces(bands: list[Band], height: int) -> Iterator[Band]:
    """The bands, cut into pieces of at most `height` wavenumbers."""
    for band in bands:
        for start in range(band.start, band.stop, height):
            yield Band(start, min(start + height, band.stop), band.padded_start + start - band.start)


def _exchange(
    axis: Axis,
    outer: Region,
    my_points: tuple[int, int],
    divided: np.ndarray,
    whole: np.ndarray,
    to_grid: bool,
) -> Exchange:
    """The transpose between two distributions of an array, in the direction that `to_grid` gives.

    `divided` has this rank's wavenumbers of `axis` and all points of the next axis. `whole` has all wavenumbers of
    `axis`, zero-padded, and this rank's points of the next.
    """
    assert axis.comm is not None
    bands = axis.bands
    peers = axis.comm.allgather((bands, my_points))
    mine = (0, my_points[1] - my_points[0])
    in_divided = [[(*outer, (band.start, band.stop), points) for band in bands] for _, points in peers]
    in_whole = [[(*outer, (band.padded_start, band.padded_stop), mine) for band in theirs] for theirs, _ in peers]
    if to_grid:
        return Exchange(axis.comm, divided, in_divided, whole, in_whole)
    return Exchange(axis.comm, whole, in_whole, divided, in_divided)
