"""Packing on a box with no-flux axes, where each component keeps only the coefficients of its own parity.

Along such an axis the modes are the amplitudes of √2 cos(kx) or √2 sin(kx), or of 1. Along a halved axis behind it, those
with k > 0 are multiplied by √2. So each has the weight 1 in the norm. If all axes have walls, a real field has real modes.
A layer is packed in the same way, one axis after another.
"""

from __future__ import annotations

from math import sqrt
from typing import NamedTuple

import numpy as np

from ..machine.jit import Kernel, uint
from ..machine.simd import as_entry
from .packing import ModePacking
from .periodic_box import Axis, PeriodicBox
from .trees import tensor_shape
from .types import Expression


class _Map(NamedTuple):
    """A sparse matrix along one axis. Entry i of its result is the sum over n of weights[n, i] x[sources[n, i]]."""

    sources: np.ndarray
    weights: np.ndarray


class _Component(NamedTuple):
    """Where a component's own coefficients lie in a field's data, and the maps along our three axes."""

    places: tuple[slice, ...]
    to_modes: tuple[_Map, ...]
    to_coefficients: tuple[_Map, ...]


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
            if place in missing:
                maps.append(_constant_maps(axis))
            elif axis.mirrored:
                maps.append(_cosine_maps(axis, bool(odd)))
            elif axis.polynomials:
                maps.append(_padding_maps(axis))
            elif self.box.real and axis.name:
                maps.append(_fourier_maps(axis, scale=sqrt(2) if place else 1))
            else:
                maps.append((_diagonal(np.ones(len(axis.indices))),) * 2)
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
    return (MirroredPacking if box.walls or box.axes[2].polynomials else ModePacking)(operands, box)


def _map(sources: list[np.ndarray], weights: list[np.ndarray]) -> _Map:
    return _Map(np.array(sources, uint), np.array(weights))


def _diagonal(weights: np.ndarray) -> _Map:
    return _map([np.arange(len(weights))], [weights])


def _constant_maps(axis: Axis) -> tuple[_Map, _Map]:
    """For an operand that lacks the axis's basis."""
    first = np.arange(len(axis.indices)) == 0
    return _map([0 * first], [1.0 * first]), _diagonal(np.ones(1))


def _padding_maps(axis: Axis) -> tuple[_Map, _Map]:
    """Across a layer the coefficients are the first entries."""
    held = axis.indices < axis.polynomials
    return _map([axis.indices * held], [1.0 * held]), _diagonal(np.ones(axis.polynomials))


def _cosine_maps(axis: Axis, odd: bool) -> tuple[_Map, _Map]:
    at_zero, sign = axis.indices == 0, -1 if odd else 1
    return _diagonal(np.where(at_zero, not odd, sign / sqrt(2))), _diagonal(np.where(at_zero, not odd, sign * sqrt(2)))


def _fourier_maps(axis: Axis, scale: float) -> tuple[_Map, _Map]:
    """Between pairs of cos(kx) and −sin(kx), and complex modes as `real_modes` orders them. `scale` is for a halved axis."""
    count = len(axis.indices) if axis.halved else len(axis.indices) // 2
    plus, at_zero = np.arange(count), axis.indices[:count] == 0
    interleave = lambda cosines, sines: np.stack([cosines, sines], axis=1).ravel()
    of_cosine, of_sine = np.where(at_zero, 1, 0.5), np.where(at_zero, 0, 0.5j)
    if axis.halved:  # The coefficients are the real parts of these.
        scales = np.where(at_zero, 1, scale)
        weights = interleave(1 / (scales * of_cosine), np.where(at_zero, 0, -2j / scale))
        return _map([2 * plus, 2 * plus + 1], [scales * of_cosine, scales * of_sine]), _map([plus.repeat(2)], [weights])
    pairs, live = np.append(plus, plus[::-1]), 1.0 * ~at_zero
    to_modes = [np.append(of_cosine, live[::-1] / 2), np.append(of_sine, -of_sine[::-1])]
    to_coefficients = [interleave(np.ones(count), -1j * live), interleave(live, 1j * live)]
    return _map([2 * pairs, 2 * pairs + 1], to_modes), _map(
        [plus.repeat(2), 2 * count - 1 - plus.repeat(2)], to_coefficients
    )


def _apply(maps: tuple[_Map, ...], source: np.ndarray, target: np.ndarray) -> None:
    x, y, z = maps
    if source.shape == target.shape and len(x.weights) == len(y.weights) == len(z.weights) == 1:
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
    """A map along each axis. A real target takes the real part."""
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            out = target[i, j]
            for a in range(len(rows)):
                for b in range(len(lines)):
                    line, weight = source[rows[a, i], lines[b, j]], row_weights[a, i] * line_weights[b, j]
                    for c in range(len(columns)):
                        places, weights, first = columns[c], column_weights[c], a + b + c == 0
                        for m in range(uint(len(out))):
                            term = as_entry(out, weight * weights[m] * line[places[m]])
                            out[m] = term if first else out[m] + term


@Kernel
def _symmetrize(modes: np.ndarray, lines: np.ndarray, columns: np.ndarray) -> None:
    """Make each mode the conjugate of the one that the opposite lines and columns name."""
    for i in range(len(modes)):
        for j in range(len(lines)):
            here, there = modes[i, j], modes[i, lines[j]]
            if lines[j] >= j:
                for m in range(uint(len(columns))):
                    if lines[j] > j or columns[m] >= m:
                        mean = 0.5 * (here[m] + there[columns[m]].conjugate())
                        here[m], there[columns[m]] = mean, mean.conjugate()
