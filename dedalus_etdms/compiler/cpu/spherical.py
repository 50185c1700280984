"""Transforms between the coefficients of tensors on a sphere and their azimuthal modes, by ducc0.

It computes the harmonics as it goes. Without radii to share them, that is quicker than to fetch matrices from memory.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from ducc0 import sht
from scipy import sparse


class SphericalGrid(NamedTuple):
    """This rank's part of a sphere's coefficients, and the grid along the colatitude."""

    orders: np.ndarray  # This rank's m, in order.
    #: By m and ℓ ≥ m: where the real part of that coefficient lies in a component. The imaginary part lies `stride`
    #: further on, and a component has `size` numbers.
    places: np.ndarray
    stride: int
    size: int
    colatitudes: np.ndarray
    weights: np.ndarray


class SphericalTensor(NamedTuple):
    """A tensor whose components have the modes from `first_slot` on."""

    #: The spin of each spin component. Read backwards, the list has their conjugates.
    spins: list[int]
    #: The unitary matrix from the tensor's components to its spin components.
    recombination: np.ndarray
    first_slot: int


class SphericalHarmonics:
    """As `Harmonics`. ducc0 takes a spin component and its conjugate as two real fields, Q ± iU."""

    def __init__(self, tensors: list[SphericalTensor], grid: SphericalGrid, to_modes: bool) -> None:
        highest = grid.places.shape[1] - 1
        orders = grid.orders[grid.orders <= highest]
        rows, degrees = np.nonzero(np.arange(highest + 1) >= orders[:, None])
        self._count, self._to_modes, self._has_mean = len(orders), to_modes, 0 in orders
        # ducc0 wants the place that ℓ = 0 would have for each m, which must not be negative.
        length, numbers = highest + len(rows), highest + np.arange(len(rows))
        starts = (numbers - degrees)[degrees == orders[rows]]
        scales = np.sqrt(2 * np.pi) * np.where(orders[rows] > 0, 0.5 if to_modes else 2.0, 1.0)
        pair = lambda first, distance: np.concatenate([first, first + distance])
        places = pair(2 * numbers, 1), pair(grid.places[rows, degrees], grid.stride)
        selection = sparse.csr_matrix((np.tile(scales, 2), places), (2 * length, grid.size))
        turned = sparse.kron(sparse.identity(length), [[0, -1], [1, 0]]) @ selection

        self.packed = np.zeros(2 * length * sum(len(x.spins) for x in tensors))
        series = self.packed.view(complex).reshape(-1, length)
        self._legs = np.zeros(
            (max((len(x.spins) for x in tensors), default=0), len(orders), len(grid.weights)), complex
        )
        self._weights = np.repeat(grid.weights, 2)
        settings = {"lmax": highest, "theta": grid.colatitudes, "nthreads": 1}
        settings |= {"mval": orders.astype(np.uintp), "mstart": starts.astype(np.uintp)}
        transform = partial(sht.alm2leg if to_modes else sht.leg2alm, **settings)
        blocks, self._tensors = [], []
        for tensor in tensors:
            spins, to_series, to_fields = zip(*_real_fields(tensor))
            mixing, ends = np.vstack(to_series), np.cumsum([0, *map(len, to_series)])
            blocks.append(sparse.kron(mixing.real, selection) + sparse.kron(mixing.imag, turned))
            calls = [
                partial(transform, alm=series[first:last], leg=self._legs[first:last].swapaxes(1, 2), spin=spin)
                for spin, (first, last) in zip(spins, pairwise(ends))
            ]
            self._tensors.append((tensor.first_slot, np.vstack(to_fields), calls))
            series = series[ends[-1] :]
        self._packing = sparse.block_diag([sparse.csr_matrix((0, 0)), *blocks], format="csr")
        self._packing.eliminate_zeros()

    def packing(self) -> sparse.csr_matrix:
        return self._packing

    def __call__(self, modes: np.ndarray) -> None:
        """From `packed` to the modes, which are indexed by slot, m and point; or back."""
        for first, matrix, calls in self._tensors if self._count else ():
            components = modes[first : first + len(matrix), : self._count]
            fields, flat = (x.view(float).reshape(len(matrix), -1) for x in (self._legs[: len(matrix)], components))
            with np.errstate(all="ignore"):  # An overflow is reported later, as a state that is not finite.
                if not self._to_modes:
                    np.matmul(matrix, flat, out=fields)
                    self._legs[: len(matrix)].view(float)[...] *= self._weights
                for call in calls:
                    call()
                if self._to_modes:
                    np.matmul(matrix.T, fields, out=flat)
                    components[:, : self._has_mean].imag = 0


def _real_fields(tensor: SphericalTensor) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For each of ducc0's transforms: its spin, its series from the spin components, and its fields from the components."""
    identity = np.eye(len(tensor.spins))
    if len(identity) == 1:
        yield 0, identity + 0j, identity
    for index, spin in enumerate(tensor.spins[: len(identity) // 2]):
        own, conjugate = (index, -1 - index) if spin >= 0 else (-1 - index, index)
        fields = np.sqrt(2) * np.array([tensor.recombination[own].real, tensor.recombination[own].imag])
        if spin:
            plus, minus = -identity[own], -((-1) ** abs(spin)) * identity[conjugate]  # The sign conventions differ.
            yield abs(spin), np.array([plus + minus, -1j * (plus - minus)]) / np.sqrt(2), fields
        else:
            yield 0, (identity[[own]] + identity[[conjugate]]) / np.sqrt(2) + 0j, fields[:1]
            yield 0, -1j * (identity[[own]] - identity[[conjugate]]) / np.sqrt(2), fields[1:]
