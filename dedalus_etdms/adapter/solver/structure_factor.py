"""The structure factor of a state on a box, averaged over shells of |k|."""

from __future__ import annotations

import numpy as np

from ..lowering.periodic_box import PeriodicBox
from .connection import SolverAdapter


class StructureFactor:
    """S(k) = V ⟨|û|²⟩, summed over the fields, where û is a mode's amplitude and V the volume.

    White noise of strength a has S = a² with any walls. The shells are as wide as the lowest wavenumber.
    """

    def __init__(self, adapter: SolverAdapter, box: PeriodicBox) -> None:
        self._ranks, self._size = adapter.ranks, box.size
        longest = min((box.axes[place] for place in box.places.values()), key=lambda axis: axis.spacing)
        count = longest.highest
        #: The centres of the shells.
        self.wavenumbers = longest.spacing * np.arange(1, count + 1)
        wavenumbers = np.ix_(*(axis.wavenumbers.astype(float) for axis in box.axes))
        shells = np.rint(np.sqrt(sum(k**2 for k in wavenumbers)) / longest.spacing).astype(int)
        self._shells = np.where(box.carried() & (shells <= count), shells, 0).ravel()
        # A mode of a halved axis stands for two. Behind the first axis the packing has scaled it already.
        doubled = [np.broadcast_to(1.0 + (axis.halved & (k > 0)), box.shape) for axis, k in zip(box.axes, wavenumbers)]
        self._weights, self._count = box.domain.volume * doubled[0].ravel(), count
        self._modes = self._by_shell(np.prod(doubled, axis=0).ravel())

    def _by_shell(self, values: np.ndarray) -> np.ndarray:
        return self._ranks.sum(np.bincount(self._shells, values, self._count + 1).astype(float))[1:]

    def __call__(self, state: np.ndarray) -> np.ndarray:
        """Collective."""
        power = (state * state.conj()).real.reshape(-1, self._size).sum(axis=0) if self._size else state.real
        return self._by_shell(self._weights * power) / self._modes
