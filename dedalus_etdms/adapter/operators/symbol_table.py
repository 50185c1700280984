"""The values of a Fourier symbol on one rank's wavenumbers, and their symmetries."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter

#: Two values of a symbol count as equal if they differ by less than this part of the values around them.
_ROUND_OFF = 1e-12


@dataclass(frozen=True, eq=False)
class SymbolTable:
    """Along each axis, `values` belongs to the whole wavenumbers in `indices`, which `signed_indices` has made."""

    indices: tuple[np.ndarray, ...]
    values: np.ndarray

    def at(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        """The values on the outer product of these wavenumbers. One that the table lacks gets 0."""
        values = self.values
        for axis, (own, wanted) in enumerate(zip(self.indices, indices)):
            order = np.argsort(own)
            places = order[np.searchsorted(own, wanted, sorter=order) % len(own)]
            values = values.take(places, axis)
            np.moveaxis(values, axis, 0)[own[places] != wanted] = 0
        return values

    def reflected(self, axes: Iterable[int]) -> SymbolTable:
        """The symbol with the sign of these components of the wavenumber changed."""
        values = self.values
        for axis in axes:
            values = values.take(-np.arange(values.shape[axis]), axis)
        return replace(self, values=values)

    def part(self, axis: int, odd: bool) -> SymbolTable:
        """The part that is even or odd along an axis."""
        image = self.reflected([axis]).values
        return replace(self, values=(self.values - image if odd else self.values + image) / 2)

    def differs_from(self, values: np.ndarray) -> np.ndarray:
        """Where it differs by more than round-off. The neighbours give the scale, because a symbol may have zeros."""
        error = abs(self.values - values)
        return error > (_ROUND_OFF * maximum_filter(abs(self.values), 3, mode="wrap") if error.any() else 0)


def signed_indices(held: np.ndarray, highest: int) -> np.ndarray:
    """The wavenumbers on which a rank that holds these tabulates a symbol, in the order of an FFT.

    Every rank includes 0 and the highest, so that `k2[0, 0] = 1` and `kx.max()` in a symbol mean the same on all.
    """
    sizes = np.union1d(abs(held), [0, highest])
    return np.concatenate([sizes, -sizes[:0:-1]])
