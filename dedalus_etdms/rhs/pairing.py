"""Two neighbouring real columns a and b as the one complex column a + ib.

FFTW's complex transforms of contiguous data take half the time of its real ones across rows. `spectra` is indexed by
slot, wavenumber k ≥ 0 and column, and `pairs` by slot, pair of columns and wavenumber of either sign.
"""

from __future__ import annotations

import numpy as np

from ..machine.jit import Kernel
from ..machine.lanes import conjugate, load, parts, real_parts, store, times_i

#: Taking this many wavenumbers at a time uses whole cache lines of both arrays.
_TILE = 4


@Kernel
def pair_columns(spectra: np.ndarray, pairs: np.ndarray, first: int, count: int, highest: int) -> None:
    """Fill `count` pairs from the columns that start at `first`. Wavenumbers above `highest` become zero."""
    slots, _, length = pairs.shape
    for slot in range(slots):
        for pair in range(count):
            column = first + 2 * pair
            store(
                pairs,
                (slot, pair, 0),
                real_parts(load(spectra, (slot, 0, column)), load(spectra, (slot, 0, column + 1))),
            )
            for k in range(highest + 1, length - highest):
                store(pairs, (slot, pair, k), parts(0.0, 0.0))
        for lowest in range(1, highest + 1, _TILE):
            for pair in range(count):
                for offset in range(_TILE):
                    k, column = min(lowest + offset, highest), first + 2 * pair
                    a, ib = load(spectra, (slot, k, column)), times_i(load(spectra, (slot, k, column + 1)))
                    store(pairs, (slot, pair, k), a + ib)
                    store(pairs, (slot, pair, length - k), conjugate(a - ib))


@Kernel
def unpair_columns(spectra: np.ndarray, pairs: np.ndarray, first: int, count: int, highest: int) -> None:
    """The inverse of `pair_columns`."""
    slots, _, length = pairs.shape
    for slot in range(slots):
        for pair in range(count):
            spectra[slot, 0, first + 2 * pair] = pairs[slot, pair, 0].real
            spectra[slot, 0, first + 2 * pair + 1] = pairs[slot, pair, 0].imag
        for lowest in range(1, highest + 1, _TILE):
            for pair in range(count):
                for offset in range(_TILE):
                    k, column = min(lowest + offset, highest), first + 2 * pair
                    plus, minus = load(pairs, (slot, pair, k)), conjugate(load(pairs, (slot, pair, length - k)))
                    store(spectra, (slot, k, column), 0.5 * (plus + minus))
                    store(spectra, (slot, k, column + 1), 0.5 * times_i(minus - plus))
