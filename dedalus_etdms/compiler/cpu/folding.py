"""Cosine and sine transforms at the cost of one Fourier transform of the same length, after Makhoul (1980).

Every other point of the mirrored grid makes a periodic grid of M points, shifted by a quarter of its spacing. It holds
each physical point once, itself or as its image, and that is all that pointwise work needs. On it the modes k and k − M
coincide, so its Fourier modes are V[k] = t[k] (a[k] ∓ i a[M − k]), where a holds the amplitudes of the cosines (−) or
the sines (+). *Folding* is this map, and its adjoint undoes it.

Along the first axis of a real box the amplitudes are real. Two rows of them then go through the transforms of the other
axes as the real and the imaginary part of one: they are *paired*.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from math import sqrt

import numpy as np

from ...jit.kernels import Kernel, uint
from ...jit.simd import conjugate, imaginary_parts, load, load_two, real_parts, store, times, times_i
from ..geometry.axes import Axis, Band
from ..geometry.base import Geometry

Action = Callable[[], object]
#: Where a buffer holds a mode and the mode of the opposite wavenumber, and a factor for both.
_PLACE = np.dtype([("own", uint), ("opposite", uint), ("scale", float)])


def _twiddles(points: int, odd: Sequence[bool]) -> np.ndarray:
    """t[k] for each slot. At k = 0, V is t a."""
    plain = np.exp(0.5j * np.pi * np.arange(points) / points) / sqrt(2)
    even, sine = np.append(1, plain[1:]), np.append(0, -1j * plain[1:])
    return np.array([sine if x else even for x in odd], complex).reshape(len(odd), points)


def fold(axis: Axis, array: np.ndarray, along: int, odd: Sequence[bool], to_grid: bool) -> Action:
    """Fold or unfold complex amplitudes in place. The array's first index is the slot."""
    view = np.moveaxis(array, along, -1)
    view = view[:, None] if view.ndim == 3 else view
    twiddles, signs = _twiddles(axis.grid_size, odd), np.where(odd, 1.0, -1.0)
    if to_grid:
        return _fold.bind(view, twiddles, signs, axis.highest + 1)
    return _unfold.bind(view, twiddles.conj(), -signs, axis.highest + 1)


@Kernel
def _fold(array: np.ndarray, twiddles: np.ndarray, signs: np.ndarray, count: int) -> None:
    points = array.shape[3]
    for slot in range(len(array)):
        t, sign = twiddles[slot], signs[slot]
        for i in range(array.shape[1]):
            for j in range(array.shape[2]):
                line = array[slot, i, j]
                store(line, (0,), times(t[0], load(line, (0,))))
                for k in range(uint(1), uint(min(points - count + 1, count))):
                    low, far = load(line, (k,)), uint(points) - k
                    store(line, (k,), times(t[k], low))
                    store(line, (far,), times(t[far], sign * times_i(low)))
                for k in range(count, points - count + 1):
                    line[k] = 0
                for k in range(uint(points - count + 1), uint(points // 2 + 1)):
                    far = uint(points) - k
                    low, high = load(line, (k,)), load(line, (far,))
                    store(line, (k,), times(t[k], low + sign * times_i(high)))
                    store(line, (far,), times(t[far], high + sign * times_i(low)))


@Kernel
def _unfold(array: np.ndarray, twiddles: np.ndarray, signs: np.ndarray, count: int) -> None:
    points = array.shape[3]
    for slot in range(len(array)):
        t, sign = twiddles[slot], signs[slot]
        for i in range(array.shape[1]):
            for j in range(array.shape[2]):
                line = array[slot, i, j]
                store(line, (0,), times(t[0], load(line, (0,))))
                for k in range(uint(1), uint(min(points // 2 + 1, count))):
                    far = uint(points) - k
                    low, high = times(t[k], load(line, (k,))), times(t[far], load(line, (far,)))
                    store(line, (k,), low + sign * times_i(high))
                    store(line, (far,), high + sign * times_i(low))


class RowPairs:
    """Pairs the first half of each rank's rows with the second half. The pairs of all ranks are numbered in a row."""

    def __init__(self, box: Geometry) -> None:
        self._box, x = box, box.axes[0]
        counts = np.array(x.comm.allgather(box.shape[0]) if x.comm else [box.shape[0]])
        halves = (counts + 1) // 2
        firsts, rank = np.cumsum(halves) - halves, x.comm.rank if x.comm else 0
        self._half, self.count = int(halves[rank]), int(halves.sum())
        self.bands = [Band(0, self._half, int(firsts[rank]))] if self._half else []
        places = [divmod(row, half)[::-1] for count, half in zip(counts, halves) for row in range(count)]
        #: For each wavenumber, its pair and whether it is the imaginary part.
        self._pairs, self._parts = np.transpose(places)
        self._pairs += firsts.repeat(counts)

    def rows(self, pairs: Band) -> list[Band]:
        """The rows of this rank's modes that are the real parts of these pairs, and those that are the imaginary ones."""
        start, stop = (min(self._half + x, self._box.shape[0]) for x in (pairs.start, pairs.stop))
        return [Band(pairs.start, pairs.stop, 0), Band(start, stop, 0)]

    def pair(self, rows: np.ndarray, paired: np.ndarray, bands: Sequence[list[Band]], to_grid: bool) -> Action:
        """The action between two arrays of rows and `paired`. `bands` places the modes of the other two axes in them.

        With a periodic axis the rows are complex, and are told apart by the symmetry of a real function's modes.
        """
        axes = self._box.axes[1:]
        if self._box.dtype is float:
            counts = (uint(len(axis.indices)) for axis in axes)
            return (_interleave if to_grid else _separate).bind(rows[0], rows[1], paired.view(float), *counts)
        tables = [_places(axis, of_axis, 1 / sqrt(2) if to_grid else sqrt(2)) for axis, of_axis in zip(axes, bands)]
        return (_pair if to_grid else _unpair).bind(rows[0], rows[1], paired, *tables)

    def folds(
        self, paired: np.ndarray, folded: np.ndarray, ranges: list[range], odd: Sequence[bool], to_grid: bool
    ) -> list[Action]:
        """For each range of columns, the action between those of `paired` and the first ones of `folded`."""
        points, count = self._box.axes[0].grid_size, len(self._pairs)
        k = np.arange(count)
        rows = np.minimum(k, points - k)
        # The amplitude a[k] adds this much to V at its row, and at M/2 it does so twice.
        twiddles, turn = _twiddles(points, odd)[:, rows], np.where(odd, 1j, -1j)[:, None]
        shares = twiddles * ((2 * k <= points) + turn * (2 * k >= points))
        if to_grid:
            sources, weights = (
                np.zeros((folded.shape[1], 2), uint),
                np.zeros((len(odd), folded.shape[1], 2, 2), complex),
            )
            sides = (2 * k > points).astype(int)
            sources[rows, sides], weights[:, rows, sides, self._parts] = self._pairs, shares
        else:
            sources, weights = np.zeros((self.count, 2), uint), np.zeros((len(odd), self.count, 2, 2), complex)
            shares *= np.where((k == 0) | (2 * k == points), 1, 2)
            sources[self._pairs, self._parts] = rows
            weights[:, self._pairs, self._parts] = np.stack([shares.real, shares.imag], -1) * 1j ** self._parts[:, None]
        weights = weights.reshape(len(odd), -1, 4).repeat(2, axis=2)

        def action(columns: range) -> Action:
            ends = ((paired, uint(columns.start)), (folded, uint(0)))
            source, target = ends if to_grid else ends[::-1]
            return _mix_rows.bind(*source, *target, uint(len(columns)), sources, weights)

        return [action(columns) for columns in ranges]


def clear(array: np.ndarray) -> list[Action]:
    return [partial(array.fill, 0)] if array.size else []


def _places(axis: Axis, bands: list[Band], scale: float) -> np.ndarray:
    """A `_PLACE` for each transformed mode that the axis holds. `scale` undoes the √2 of a halved axis, or applies it."""
    whole = axis.with_both_signs()
    places, table = np.zeros(len(whole.indices), uint), np.zeros(len(axis.indices), _PLACE)
    for band in bands:
        places[band.start : band.stop] = range(band.padded_start, band.padded_stop)
    table["own"], table["opposite"] = places[: len(table)], places[whole.opposites][: len(table)]
    table["scale"] = np.where(axis.halved & (axis.indices > 0), scale, 1)
    return table[axis.carried]


@Kernel
def _interleave(first: np.ndarray, second: np.ndarray, paired: np.ndarray, lines: int, columns: int) -> None:
    for slot in range(len(paired)):
        for row in range(paired.shape[1]):
            for j in range(lines):
                for m in range(columns):
                    paired[slot, row, j, uint(2) * m] = first[slot, row, j, m]
                    paired[slot, row, j, uint(2) * m + uint(1)] = second[slot, row, j, m]


@Kernel
def _separate(first: np.ndarray, second: np.ndarray, paired: np.ndarray, lines: int, columns: int) -> None:
    for slot in range(len(paired)):
        for row in range(paired.shape[1]):
            for j in range(lines):
                for m in range(columns):
                    first[slot, row, j, m] = paired[slot, row, j, uint(2) * m]
                    second[slot, row, j, m] = paired[slot, row, j, uint(2) * m + uint(1)]


@Kernel
def _pair(first: np.ndarray, second: np.ndarray, paired: np.ndarray, lines: np.ndarray, columns: np.ndarray) -> None:
    for slot in range(len(paired)):
        for row in range(paired.shape[1]):
            for j in range(len(lines)):
                line, opposite, factor = lines[j].own, lines[j].opposite, lines[j].scale
                for m in range(len(columns)):
                    place, scale = (slot, row, line, columns[m].own), factor * columns[m].scale
                    a, b = scale * load(first, place), scale * times_i(load(second, place))
                    store(paired, place, a + b)
                    store(paired, (slot, row, opposite, columns[m].opposite), conjugate(a - b))


@Kernel
def _unpair(first: np.ndarray, second: np.ndarray, paired: np.ndarray, lines: np.ndarray, columns: np.ndarray) -> None:
    for slot in range(len(paired)):
        for row in range(paired.shape[1]):
            for j in range(len(lines)):
                line, opposite, factor = lines[j].own, lines[j].opposite, 0.5 * lines[j].scale
                for m in range(len(columns)):
                    place, scale = (slot, row, line, columns[m].own), factor * columns[m].scale
                    here, there = load(paired, place), load(paired, (slot, row, opposite, columns[m].opposite))
                    store(first, place, scale * (here + conjugate(there)))
                    store(second, place, scale * times_i(conjugate(there) - here))


@Kernel
def _mix_rows(
    source: np.ndarray,
    read: int,
    target: np.ndarray,
    write: int,
    width: int,
    rows: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Each row of the target is a weighted sum of the real and imaginary parts of two rows. Each weight is stored twice."""
    for slot in range(len(weights)):
        for row in range(len(rows)):
            a, b = rows[row, 0], rows[row, 1]
            w0, w1 = load_two(weights, (slot, row, 0)), load_two(weights, (slot, row, 2))
            w2, w3 = load_two(weights, (slot, row, 4)), load_two(weights, (slot, row, 6))
            for m in range(width // uint(2)):
                x, y = load_two(source, (slot, a, read + uint(2) * m)), load_two(source, (slot, b, read + uint(2) * m))
                total = w0 * real_parts(x, x) + w1 * imaginary_parts(x, x)
                store(
                    target, (slot, row, write + uint(2) * m), total + w2 * real_parts(y, y) + w3 * imaginary_parts(y, y)
                )
            if width % uint(2):
                last, w = width - uint(1), weights[slot, row]
                p, q = source[slot, a, read + last], source[slot, b, read + last]
                target[slot, row, write + last] = w[0] * p.real + w[2] * p.imag + w[4] * q.real + w[6] * q.imag
