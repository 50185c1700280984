"""Conversion between the coefficients of several fields and the flat vector that the integrator works on."""

from __future__ import annotations

from itertools import accumulate, pairwise
from math import prod

import numpy as np

from ...jit.kernels import Variants
from ..lowering.periodic_box import PeriodicBox
from ..operators.mirror import own_parity
from ..symbolic.trees import coefficient_shape, tensor_shape
from ..types import Expression
from . import real_modes


class Packing:
    """The local coefficients of the operands, one after another."""

    def __init__(self, operands: list[Expression], dtype: type) -> None:
        self.operands = operands
        self.dtype = dtype
        self.shapes = [*map(coefficient_shape, operands)]
        ends = list(accumulate(self._sizes(), initial=0))
        self.slices = [slice(start, stop) for start, stop in pairwise(ends)]
        self.size = ends[-1]

    def _sizes(self) -> list[int]:
        return [prod(shape) for shape in self.shapes]

    def zeros(self) -> np.ndarray:
        return np.zeros(self.size, self.dtype)

    def pack(self, index: int, data: np.ndarray, vector: np.ndarray) -> None:
        """Copy the coefficients of one operand from `data` to their slice of `vector`."""
        vector[self.slices[index]] = data.ravel()

    def unpack(self, index: int, vector: np.ndarray, data: np.ndarray) -> None:
        """Copy the coefficients of one operand to `data`. This may also remove non-Hermitian round-off from `vector`."""
        data.ravel()[:] = vector[self.slices[index]]

    def coefficients(self, index: int, vector: np.ndarray) -> np.ndarray:
        data = np.zeros(self.shapes[index], self.operands[index].dtype)
        self.unpack(index, vector, data)
        return data

    def pack_valid(self, index: int, data: np.ndarray, vector: np.ndarray) -> None:
        """As `pack`, with zeros for the coefficients that the operand's bases do not use."""
        self.pack(index, data * self.operands[index].valid_modes, vector)

    def only_valid(self, vector: np.ndarray) -> np.ndarray:
        """A copy with such zeros."""
        valid = self.zeros()
        for index in range(len(self.operands)):
            self.pack_valid(index, self.coefficients(index, vector), valid)
        return valid

    def convert(self, other: Packing, vector: np.ndarray) -> np.ndarray:
        """The same operands, as `other` packs them."""
        converted = other.zeros()
        for index in range(len(self.operands)):
            other.pack(index, self.coefficients(index, vector), converted)
        return converted


class SymmetricPacking(Packing):
    """For a layer with no-flux axes. It clears the coefficients of the wrong parity, in which round-off could grow."""

    def __init__(self, operands: list[Expression], dtype: type) -> None:
        super().__init__(operands, dtype)
        self._kept = [own_parity(operand, shape).ravel() for operand, shape in zip(operands, self.shapes)]

    def pack(self, index: int, data: np.ndarray, vector: np.ndarray) -> None:
        np.multiply(data.ravel(), self._kept[index], out=vector[self.slices[index]])

    def unpack(self, index: int, vector: np.ndarray, data: np.ndarray) -> None:
        vector[self.slices[index]] *= self._kept[index]
        super().unpack(index, vector, data)


class ModePacking(Packing):
    """The complex Fourier modes of each component. An operand that lacks a basis is a full array with zeros."""

    def __init__(self, operands: list[Expression], box: PeriodicBox) -> None:
        self.box = box
        self.components = [prod(tensor_shape(operand)) for operand in operands]
        super().__init__(operands, np.dtype(box.dtype).type)
        self._mode_shapes = [(count, *box.shape) for count in self.components]
        self._data_shapes = [box.three_axes(np.empty(shape, bool)).shape for shape in self.shapes]
        self._missing = [
            [place for axis, place in box.places.items() if operand.domain.full_bases[axis] is None]
            for operand in operands
        ]
        self._to_coefficients = [
            real_modes.to_coefficients(shape, box.origin, part.start) if box.real and not missing else None
            for shape, part, missing in zip(self._mode_shapes, self.slices, self._missing)
        ]
        self._from_pairs: dict[int, Variants[None]] = {}

    def _sizes(self) -> list[int]:
        return [count * self.box.size for count in self.components]

    def _modes(self, index: int, vector: np.ndarray) -> np.ndarray:
        return vector[self.slices[index]].reshape(self._mode_shapes[index])

    def _views(self, index: int, data: np.ndarray, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and the modes, each by component and the box's three axes."""
        return self.box.arranged(data, self._data_shapes[index]), self._modes(index, vector)

    def pack(self, index: int, data: np.ndarray, vector: np.ndarray) -> None:
        data, modes = self._views(index, data, vector)
        if self._missing[index]:
            modes[:] = 0
        if not data.size:
            return
        if not self.box.real:
            modes[_corner(data.shape)] = data
        elif not self._missing[index]:
            real_modes.to_modes(data, modes, self.box.origin)
        else:
            paired_data, paired_modes, shared = self._paired(index)
            paired_data[_corner(data.shape)] = data
            real_modes.to_modes(paired_data, paired_modes, self.box.origin)
            modes[shared] = paired_modes[shared]

    def pack_valid(self, index: int, data: np.ndarray, vector: np.ndarray) -> None:
        super().pack_valid(index, data, vector)
        self._modes(index, vector)[:] *= self.box.carried()

    def unpack(self, index: int, vector: np.ndarray, data: np.ndarray) -> None:
        if not data.size:
            return
        if (convert := self._to_coefficients[index]) is not None:
            convert[data.ndim](vector, data)
            return
        data, modes = self._views(index, data, vector)
        if not self.box.real:
            data[:] = modes[_corner(data.shape)]
        else:
            paired_data, paired_modes, shared = self._paired(index)
            paired_modes[shared] = modes[shared]
            if index not in self._from_pairs:
                self._from_pairs[index] = real_modes.to_coefficients(paired_modes.shape, self.box.origin, 0)
            self._from_pairs[index][None](paired_modes, paired_data)
            data[:] = paired_data[_corner(data.shape)]
            modes[shared] = paired_modes[shared]  # With their symmetry restored.

    def mask(self, index: int, valid: np.ndarray) -> np.ndarray:
        """Which modes of an operand are valid, by component, given which of its coefficients are."""
        valid = valid.reshape(self._data_shapes[index])
        if self.box.real:
            valid = valid[:, ::2, ::2, ::2]
            for place in set(self.box.places.values()) - {0, *self._missing[index]}:
                valid = np.concatenate([valid, np.flip(valid, 1 + place)], axis=1 + place)
        modes = np.zeros(self._mode_shapes[index], bool)
        if valid.size:
            modes[_corner(valid.shape)] = valid
        if self.box.real:
            modes &= self.box.carried()
        return modes.reshape(self.components[index], self.box.size)

    def _paired(self, index: int) -> tuple[np.ndarray, np.ndarray, tuple[slice, ...]]:
        """Arrays for an operand in which each missing axis has the one cosine/sine pair of wavenumber 0."""
        data_shape, mode_shape = list(self._data_shapes[index]), list(self._mode_shapes[index])
        shared = [slice(None)] * 4
        for place in self._missing[index]:
            data_shape[1 + place], mode_shape[1 + place], shared[1 + place] = 2, 2 if place else 1, slice(1)
        return np.zeros(data_shape), np.zeros(mode_shape, complex), tuple(shared)


def _corner(shape: tuple[int, ...]) -> tuple[slice, ...]:
    return tuple(slice(size) for size in shape)
