"""Packing on a box with no-flux axes, where each component keeps only the coefficients of its own parity.

Along such an axis the modes are the amplitudes of √2 cos(kx) or √2 sin(kx), or of 1. Along a halved axis behind it, those
with k > 0 are multiplied by √2. So each has the weight 1 in the norm. If all axes have walls, a real field has real modes.
A layer is packed in the same way, one axis after another.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...compiler.geometry.axes import Transform
from ...jit.kernels import Kernel, uint
from ...jit.simd import as_entry
from ..lowering.periodic_box import PeriodicBox
from ..symbolic.trees import tensor_shape
from ..types import Expression
from .coefficient_maps import SparseMap, coefficient_maps, constant_maps
from .packing import ModePacking


class _Component(NamedTuple):
    """Where a component's own coefficients lie in a field's data, and the maps along our three axes."""

    places: tuple[slice, ...]
    to_modes: tuple[SparseMap, ...]
    to_coefficients: tuple[SparseMap, ...]


class MirroredPacking(ModePacking):
    """`unpack` leaves the coefficients of the other parity as they are."""

    def __init__(self, operands: list[Expression], box: PeriodicBox) -> None:
        super().__init__(operands, box)
        self._components = [
            [self._component(missing, box.parity(operand, index)) for index in np.ndindex(tensor_shape(operand))]
            for operand, missing in zip(operands, self._missing)
        ]
        # Where a mode and its conjugate are both stored, round-off between them could grow unnoticed.
        self._plane = tuple(slice(int(origin)) if x.halved else slice(None) for x, origin in zip(box.axes, box.origin))
        self._opposites = [axis.opposites[part] for axis, part in zip(box.axes[1:], self._plane[1:])]
        self._has_conjugates = any(axis.halved for axis in box.axes)

    def _component(self, missing: list[int], parity: int) -> _Component:
        places, maps = [], []
        for place, axis in enumerate(self.box.axes):
            odd = parity >> place & 1
            places.append(slice(odd, None, 2) if axis.mirrored and place not in missing else slice(None))
            maps.append(constant_maps(axis) if place in missing else coefficient_maps(axis, place, bool(odd)))
        return _Component(tuple(places), *zip(*maps))

    def pack(self, index: int, data: np.ndarray, vector: np.ndarray) -> None:
        data, modes = self._views(index, data, vector)
        if not data.size:
            modes[:] = 0
            return
        for component, source, target in zip(self._components[index], data, modes):
            _apply(component.to_modes, source[component.places], target)

    def unpack(self, index: int, vector: np.ndarray, data: np.ndarray) -> None:
        if not data.size:
            return
        for component, target, source in zip(self._components[index], *self._views(index, data, vector)):
            if self._has_conjugates:
                _symmetrize(source[self._plane], *self._opposites)
            _apply(component.to_coefficients, source, target[component.places])

    def mask(self, index: int, valid: np.ndarray) -> np.ndarray:
        reached = np.zeros(self._mode_shapes[index])
        for component, source, target in zip(self._components[index], valid.reshape(self._data_shapes[index]), reached):
            if source.size:
                maps = tuple(x._replace(weights=abs(x.weights)) for x in component.to_modes)
                _apply(maps, source[component.places].astype(float), target)
        return (reached > 0).reshape(self.components[index], self.box.size)


def mode_packing(operands: list[Expression], box: PeriodicBox) -> ModePacking:
    periodic = box.places and all(axis.transform is Transform.FOURIER for axis in box.axes)
    return (ModePacking if periodic else MirroredPacking)(operands, box)


def _apply(maps: tuple[SparseMap, ...], source: np.ndarray, target: np.ndarray) -> None:
    x, y, z = maps
    if (
        source.shape == target.shape
        and z.weights.shape[1] == source.shape[2]
        and len(x.weights) == len(y.weights) == len(z.weights) == 1
    ):
        _scale(x.weights[0], y.weights[0], z.weights[0], source, target)
    else:
        _apply_three(*x, *y, *z, source, target)


@Kernel
def _scale(rows: np.ndarray, lines: np.ndarray, columns: np.ndarray, source: np.ndarray, target: np.ndarray) -> None:
    """For maps that are all diagonal."""
    for i in range(len(rows)):
        for j in range(len(lines)):
            for m in range(uint(len(columns))):
                target[i, j, m] = as_entry(target, rows[i] * lines[j] * columns[m] * source[i, j, m])


@Kernel
def _apply_three(
    rows: np.ndarray,
    row_weights: np.ndarray,
    lines: np.ndarray,
    line_weights: np.ndarray,
    columns: np.ndarray,
    column_weights: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
) -> None:
    """A map along each axis. A real target takes the real part, and entries beyond the last map stay as they are."""
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            out = target[i, j]
            for a in range(len(rows)):
                for b in range(len(lines)):
                    line, weight = source[rows[a, i], lines[b, j]], row_weights[a, i] * line_weights[b, j]
                    for c in range(len(columns)):
                        places, weights, first = columns[c], column_weights[c], a + b + c == 0
                        for m in range(uint(len(places))):
                            term = as_entry(out, weight * weights[m] * line[places[m]])
                            out[m] = term if first else out[m] + term


@Kernel
def _symmetrize(modes: np.ndarray, lines: np.ndarray, columns: np.ndarray) -> None:
    """Make the modes k and −k conjugates. `lines` and `columns` give the place of −k for each k."""
    for i in range(len(modes)):
        for j in range(len(lines)):
            here, there = modes[i, j], modes[i, lines[j]]
            if lines[j] >= j:
                for m in range(uint(len(columns))):
                    if lines[j] > j or columns[m] >= m:
                        mean = 0.5 * (here[m] + there[columns[m]].conjugate())
                        here[m], there[columns[m]] = mean, mean.conjugate()
