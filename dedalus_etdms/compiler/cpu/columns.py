"""Real transforms along the first axis, of four neighbouring columns at a time.

FFTW vectorizes within one transform, and is slow for real ones across rows. These give each column a SIMD lane instead.
They leave the points in digit-reversed order, which makes no difference to pointwise work. A real transform of length 2n
is a complex one of length n, of the even points plus i times the odd ones, done in place one radix after another.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from math import prod

import numpy as np

from ...jit import simd
from ...jit.kernels import Kernel, uint
from ...jit.simd import address, conjugate, load_four, load_split, prefetch, store, store_four, times, times_i
from .butterflies import pass_in_frequency, pass_in_time

#: Below this length the time saved is not worth the time to compile.
_SHORTEST = 32
#: The processor cannot prefetch so many rows by itself, so the kernels prefetch each this many bytes ahead.
_AHEAD = 128


class ColumnTransforms:
    """Transforms between an array `spectra` and rows of grid points, with one row (a slot) for each field.

    `spectra` is indexed by slot, wavenumber and column. Wavenumbers above `highest` are neither read nor written.
    """

    def __init__(self, radices: list[int], highest: int) -> None:
        self._radices, self._highest = radices, highest
        self._length = 2 * prod(radices)
        self._roots = _roots_of_unity(self._length)
        radices = [*radices[:-2], 16] if radices[-2:] == [4, 4] else radices
        self._passes = np.array([(radix, prod(radices[:i]), prod(radices[i + 1 :])) for i, radix in enumerate(radices)])

    @classmethod
    @cache
    def if_possible(cls, length: int, columns: int, highest: int) -> ColumnTransforms | None:
        if length < _SHORTEST or length % 2 or not columns or columns % 4:
            return None
        radices, rest = [], length // 2
        for radix in (5, 3, 4):
            while rest % radix == 0 and rest != 8:
                radices.append(radix)
                rest //= radix
        return cls(radices + [rest] * (rest > 1), highest) if rest in (1, 2, 8) else None

    def action(
        self, spectra: np.ndarray, columns: range, slots: np.ndarray, first_slot: int, to_grid: bool
    ) -> Callable[[], None]:
        """A call that transforms these columns to or from `slots[first_slot:]`. Both directions overwrite those slots."""
        stride = slots.shape[1]
        where = first_slot * stride, stride, columns.start, len(columns), self._highest
        return partial(_to_grid if to_grid else _to_spectra, spectra, slots, self._roots, self._passes, *where)

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """Reorder values, which are indexed by column and point, as the transforms hold them."""
        scrambled = np.arange(self._length // 2).reshape(self._radices[::-1]).T.ravel()
        by_lane = values.reshape(-1, 4, self._length // 2, 2)[:, simd.ORDER_OF_FOUR]
        return by_lane[:, :, scrambled].transpose(0, 2, 3, 1)


def _roots_of_unity(count: int) -> np.ndarray:
    """Multiples of π/2 are removed from each angle exactly, because larger angles have more round-off."""
    quarters = np.rint(4 * np.arange(count) / count).astype(int)
    rest = (4 * np.arange(count) - quarters * count) / count
    return np.array([1, 1j, -1, -1j])[quarters % 4] * np.exp(0.5j * np.pi * rest)


@Kernel
def _to_grid(
    spectra: np.ndarray,
    grid: np.ndarray,
    roots: np.ndarray,
    passes: np.ndarray,
    start: int,
    stride: int,
    first: int,
    width: int,
    highest: int,
) -> None:
    half = len(roots) >> 1
    for slot in range(len(spectra)):
        for column in range(first, first + width, 4):
            base = start + slot * stride + (column - first) * len(roots)
            mean = load_four(spectra, (slot, 0, column))
            mean = 0.5 * (mean + conjugate(mean))
            last = load_four(spectra, (slot, half, column)) if highest == half else 0.0 * mean
            last = 0.5 * (last + conjugate(last))
            store(grid, base, mean + last + times_i(mean - last))
            for k in range(1, (half >> 1) + 1):
                low = high = 0.0 * mean
                if k <= highest:
                    prefetch(spectra, (slot, k, column), _AHEAD)
                    low = load_four(spectra, (slot, k, column))
                if half - k <= highest:
                    prefetch(spectra, (slot, half - k, column), _AHEAD)
                    high = conjugate(load_four(spectra, (slot, half - k, column)))
                odd = times_i(times(roots[uint(k)], low - high))
                store(grid, base + 8 * k, low + high + odd)
                store(grid, base + 8 * (half - k), conjugate(low + high - odd))
            for n in range(len(passes)):
                pass_in_frequency(address(grid, base), address(roots, 0), (passes[n, 0], passes[n, 1], passes[n, 2]))


@Kernel
def _to_spectra(
    spectra: np.ndarray,
    grid: np.ndarray,
    roots: np.ndarray,
    passes: np.ndarray,
    start: int,
    stride: int,
    first: int,
    width: int,
    highest: int,
) -> None:
    """Both directions use the butterflies with exp(+2πijk/n), so this finds the wavenumber k at index −k."""
    half = len(roots) >> 1
    for slot in range(len(spectra)):
        for column in range(first, first + width, 4):
            base = start + slot * stride + (column - first) * len(roots)
            for n in range(len(passes) - 1, -1, -1):
                pass_in_time(address(grid, base), address(roots, 0), (passes[n, 0], passes[n, 1], passes[n, 2]))
            mean = load_split(grid, base)
            last, mean = mean + times_i(mean), mean - times_i(mean)
            if highest == half:
                store_four(spectra, (slot, half, column), 0.5 * (last + conjugate(last)))
            store_four(spectra, (slot, 0, column), 0.5 * (mean + conjugate(mean)))
            for k in range(1, min(half >> 1, highest) + 1):
                low, high = load_split(grid, base + 8 * (half - k)), conjugate(load_split(grid, base + 8 * k))
                even, odd = low + high, times_i(times(roots[uint(len(roots) - k)], high - low))
                store_four(spectra, (slot, k, column), 0.5 * (even + odd))
                if half - k <= highest:
                    store_four(spectra, (slot, half - k, column), 0.5 * conjugate(even - odd))
