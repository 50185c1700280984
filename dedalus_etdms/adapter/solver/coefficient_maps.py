"""How Dedalus stores the coefficients along each kind of axis, as sparse maps to the compiler's modes and back."""

from __future__ import annotations

from math import sqrt
from typing import NamedTuple

import numpy as np

from ...compiler.geometry.axes import Axis, CosineAxis, JacobiAxis, RealFourierAxis
from ...jit.kernels import uint


class SparseMap(NamedTuple):
    """A sparse matrix along one axis. Entry i of its result is the sum over n of weights[n, i] x[sources[n, i]]."""

    sources: np.ndarray
    weights: np.ndarray


def coefficient_maps(axis: Axis, place: int, odd: bool) -> tuple[SparseMap, SparseMap]:
    """From Dedalus's coefficients to modes, and back. `odd` is a component's parity about no-flux walls."""
    if isinstance(axis, RealFourierAxis):
        return _real_fourier_maps(axis, place)
    if isinstance(axis, CosineAxis):
        at_zero, sign = axis.indices == 0, -1 if odd else 1
        to_modes, to_coefficients = (np.where(at_zero, not odd, x) for x in (sign / sqrt(2), sign * sqrt(2)))
        return _diagonal(to_modes), _diagonal(to_coefficients)
    identity = _diagonal(np.ones(axis.coefficient_count if isinstance(axis, JacobiAxis) else len(axis.indices)))
    return identity, identity


def constant_maps(axis: Axis) -> tuple[SparseMap, SparseMap]:
    """The same for an operand that lacks this axis's basis, and so has one coefficient along it."""
    single = _diagonal(np.ones(1))
    if isinstance(axis, JacobiAxis):
        return single, single
    first = np.arange(len(axis.indices)) == 0
    return _map([0 * first], [1.0 * first]), single


def _real_fourier_maps(axis: Axis, place: int) -> tuple[SparseMap, SparseMap]:
    """Dedalus stores pairs of cos(kx) and −sin(kx). The modes are complex, in the order of `real_modes.py`."""
    count = len(axis.indices) if axis.halved else len(axis.indices) // 2
    plus, at_zero = np.arange(count), axis.indices[:count] == 0
    interleave = lambda cosines, sines: np.stack([cosines, sines], axis=1).ravel()
    of_cosine, of_sine = np.where(at_zero, 1, 0.5), np.where(at_zero, 0, 0.5j)
    if axis.halved:  # The map back gives complex numbers, whose real parts are the coefficients.
        scale = sqrt(2) if place else 1
        scales = np.where(at_zero, 1, scale)
        weights = interleave(1 / (scales * of_cosine), np.where(at_zero, 0, -2j / scale))
        to_modes = [scales * of_cosine, scales * of_sine]
        return _map([2 * plus, 2 * plus + 1], to_modes), _map([plus.repeat(2)], [weights])
    pairs, live = np.append(plus, plus[::-1]), 1.0 * ~at_zero
    to_modes = [np.append(of_cosine, live[::-1] / 2), np.append(of_sine, -of_sine[::-1])]
    to_coefficients = [interleave(np.ones(count), -1j * live), interleave(live, 1j * live)]
    sources = [plus.repeat(2), 2 * count - 1 - plus.repeat(2)]
    return _map([2 * pairs, 2 * pairs + 1], to_modes), _map(sources, to_coefficients)


def _map(sources: list[np.ndarray], weights: list[np.ndarray]) -> SparseMap:
    return SparseMap(np.array(sources, uint), np.array(weights))


def _diagonal(weights: np.ndarray) -> SparseMap:
    return _map([np.arange(len(weights))], [weights])
