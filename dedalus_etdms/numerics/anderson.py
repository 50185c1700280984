"""Anderson mixing, which speeds up a fixed-point iteration v ← g(v) as GMRES speeds up a linear one."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..machine.jit import Kernel, summing_kernel, uint
from ..machine.memory import streaming_zeros
from ..machine.ranks import Ranks

#: The numbers of one variable in a vector that is viewed as real, and the factor that makes them comparable to the others.
_PART = np.dtype([("start", uint), ("stop", uint), ("scale", float)])
#: The kernels work through the vectors in pieces of this many numbers, which stay in the first-level cache.
_PIECE = 256
#: Differences of residuals that are this close to dependent do not get large coefficients.
_RIDGE = 1e-10


class Progress(NamedTuple):
    """Scaled L² norms at one iterate v."""

    residual: float  # Of g(v) − v.
    distance: float  # Of v − the first iterate.


class Anderson:
    """The next iterate is the mix of the latest values of g whose mixed residual is least.

    The coefficients are real, so a mix of real fields is real, and it conserves whatever linear quantity g conserves.
    """

    def __init__(self, places: list[slice], dtype: type, window: int, ranks: Ranks) -> None:
        numbers = np.dtype(dtype).itemsize // 8
        self._parts = np.array([(numbers * x.start, numbers * x.stop, 1.0) for x in places], _PART)
        self._window, self._ranks, self._count = window, ranks, 0
        size = numbers * places[-1].stop
        self._first, image, residual = streaming_zeros((3, size), float)
        image_changes, residual_changes = streaming_zeros((2, window, size), float)
        # All sums lie in one array, so that one reduction over the ranks serves an iteration.
        self._sums = np.zeros(2 * window + 2)
        with_newest, with_residual, self._squares = np.split(self._sums, [window, 2 * window])
        gram, factor, coefficients = np.zeros((window, window)), np.zeros((window, window)), np.zeros(window)
        memory = self._parts, self._first, image, residual, image_changes, residual_changes
        self._record = _record.bind(*memory, with_newest, with_residual, self._squares, then=(0, image, image, image))
        self._solve = _solve.bind(gram, factor, with_newest, with_residual, coefficients, then=(0,))
        self._mix = _mix.bind(image, image_changes, coefficients, then=(0, image))

    def start(self, iterate: np.ndarray, scales: np.ndarray) -> None:
        """Begin at this iterate, with a factor for each variable's residual."""
        self._first[:], self._parts["scale"], self._count = iterate.view(float), scales, 0

    def record(self, iterate: np.ndarray, fixed: np.ndarray, varying: np.ndarray) -> Progress:
        """Take note that g(iterate) = fixed + varying. Collective."""
        self._record(self._count, iterate.view(float), fixed.view(float), varying.view(float))
        self._ranks.sum(self._sums)
        return Progress(*map(math.sqrt, self._squares.tolist()))

    def mix(self, out: np.ndarray) -> None:
        """Write the next iterate. Call it once after each `record`."""
        self._solve(self._count)
        self._mix(self._count, out.view(float))
        self._count += 1


@summing_kernel
def _record(
    parts: np.ndarray,
    first: np.ndarray,
    image: np.ndarray,
    residual: np.ndarray,
    image_changes: np.ndarray,
    residual_changes: np.ndarray,
    with_newest: np.ndarray,
    with_residual: np.ndarray,
    squares: np.ndarray,
    count: int,
    iterate: np.ndarray,
    fixed: np.ndarray,
    varying: np.ndarray,
) -> None:
    """In one pass: g, the residual, their changes, and the products of the residual's changes that the mix needs."""
    window = len(image_changes)
    image_change, newest = image_changes[(count - 1) % window], residual_changes[(count - 1) % window]
    for j in range(window):
        with_newest[j] = with_residual[j] = 0.0
    of_residual = of_distance = 0.0
    for n in range(len(parts)):
        scale = parts[n].scale
        for start in range(parts[n].start, parts[n].stop, uint(_PIECE)):
            stop = min(start + uint(_PIECE), parts[n].stop)
            for i in range(start, stop):
                value = fixed[i] + varying[i]
                image_change[i] = value - image[i]
                image[i] = value
            for i in range(start, stop):
                value, moved = scale * (image[i] - iterate[i]), scale * (iterate[i] - first[i])
                newest[i] = value - residual[i]
                residual[i] = value
                of_residual += value * value
                of_distance += moved * moved
            for j in range(min(count, window)):
                change, a, b = residual_changes[j], 0.0, 0.0
                for i in range(start, stop):
                    a += change[i] * newest[i]
                    b += change[i] * residual[i]
                with_newest[j] += a
                with_residual[j] += b
    squares[0], squares[1] = of_residual, of_distance


@Kernel
def _solve(
    gram: np.ndarray,
    factor: np.ndarray,
    with_newest: np.ndarray,
    with_residual: np.ndarray,
    coefficients: np.ndarray,
    count: int,
) -> None:
    """The least-squares coefficients, by Cholesky's factorization of the normal equations."""
    used, newest = min(count, len(gram)), (count - 1) % len(gram)
    for j in range(used):
        gram[j, newest] = gram[newest, j] = with_newest[j]
    for i in range(used):
        for j in range(i + 1):
            entry = gram[i, j]
            for m in range(j):
                entry -= factor[i, m] * factor[j, m]
            factor[i, j] = entry / factor[j, j] if j < i else math.sqrt(max(entry, 0.0) + _RIDGE * gram[i, i] + 1e-300)
        entry = with_residual[i]
        for m in range(i):
            entry -= factor[i, m] * coefficients[m]
        coefficients[i] = entry / factor[i, i]
    for i in range(used - 1, -1, -1):
        for m in range(i + 1, used):
            coefficients[i] -= factor[m, i] * coefficients[m]
        coefficients[i] /= factor[i, i]


@Kernel
def _mix(image: np.ndarray, image_changes: np.ndarray, coefficients: np.ndarray, count: int, out: np.ndarray) -> None:
    for start in range(uint(0), uint(out.size), uint(_PIECE)):
        stop = min(start + uint(_PIECE), uint(out.size))
        for i in range(start, stop):
            out[i] = image[i]
        for j in range(min(count, len(image_changes))):
            change, coefficient = image_changes[j], coefficients[j]
            for i in range(start, stop):
                out[i] -= coefficient * change[i]
