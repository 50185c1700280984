"""Anderson mixing, which speeds up a fixed-point iteration v ← g(v) as GMRES speeds up a linear one."""

from __future__ import annotations

import math

import numpy as np

from ..jit.kernels import Kernel, summing_kernel, uint
from ..parallel.memory import streaming_zeros
from ..parallel.ranks import Ranks

#: The numbers of one variable in a vector that is viewed as real, and the factor that makes them comparable to the others.
_PART = np.dtype([("start", uint), ("stop", uint), ("scale", float)])
#: The kernels work through the vectors in pieces of this many numbers, which stay in the first-level cache.
_PIECE = 512
#: This keeps the coefficients small when the differences of the residuals are almost linearly dependent.
_RIDGE = 1e-10


class Anderson:
    """The next iterate is the mix of the latest values of g whose mixed residual is least.

    The coefficients are real, so a mix of real fields is real, and it conserves whatever linear quantity g conserves.
    """

    def __init__(self, places: list[slice], dtype: type, window: int, ranks: Ranks) -> None:
        numbers = np.dtype(dtype).itemsize // 8
        self._parts = np.array([(numbers * x.start, numbers * x.stop, 1.0) for x in places], _PART)
        self._ranks, self._count = ranks, 0
        images, residuals = streaming_zeros((2, window + 1, numbers * places[-1].stop), float)
        self._images, self._real_images = list(images.view(dtype)), list(images)
        # All sums lie in one array, so that one reduction over the ranks serves an iteration.
        self._sums = np.zeros(2 * window + 1)
        with_newest, with_residual, self._square = np.split(self._sums, [window, 2 * window])
        gram, factor, coefficients = np.zeros((window, window)), np.zeros((window, window)), np.zeros(window)
        sums, vector = (with_newest, with_residual, self._square), images[0]
        self._record = _record.bind(self._parts, residuals, *sums, then=(0, vector, vector))
        self._solve = _solve.bind(gram, factor, with_newest, with_residual, coefficients, then=(0,))
        self._mix = _mix.bind(images, coefficients, then=(0, vector))

    def start(self, scales: np.ndarray) -> None:
        """Begin a new iteration, with a factor for each variable's residual."""
        self._parts["scale"], self._count = scales, 0

    @property
    def image(self) -> np.ndarray:
        """Where the caller writes g of the present iterate."""
        return self._images[self._count % len(self._images)]

    def residual(self, iterate: np.ndarray) -> float:
        """The scaled L² norm of `image` − iterate. Collective."""
        self._record(self._count, iterate.view(float), self._real_images[self._count % len(self._images)])
        self._ranks.sum(self._sums)
        return math.sqrt(self._square[0])

    def mix(self, out: np.ndarray) -> None:
        """Write the next iterate. Call it once after each `residual`."""
        self._solve(self._count)
        self._mix(self._count, out.view(float))
        self._count += 1


@summing_kernel
def _record(
    parts: np.ndarray,
    residuals: np.ndarray,
    with_newest: np.ndarray,
    with_residual: np.ndarray,
    square: np.ndarray,
    count: int,
    iterate: np.ndarray,
    image: np.ndarray,
) -> None:
    """In one pass: the residual, and its products and those of its latest change with all its changes.

    The change from iterate n to the next has the place n mod the window. Forming the changes before the products keeps
    the digits of a slow mode, whose residual hardly changes.
    """
    window, rows = len(with_newest), len(residuals)
    residual, previous = residuals[count % rows], residuals[(count - 1) % rows]
    for j in range(window):
        with_newest[j] = with_residual[j] = 0.0
    total = 0.0
    for n in range(len(parts)):
        scale = parts[n].scale
        for start in range(parts[n].start, parts[n].stop, uint(_PIECE)):
            stop = min(start + uint(_PIECE), parts[n].stop)
            for i in range(start, stop):
                value = scale * (image[i] - iterate[i])
                residual[i] = value
                total += value * value
            for j in range(max(count - window, 0), count):
                before, after, a, b = residuals[j % rows], residuals[(j + 1) % rows], 0.0, 0.0
                for i in range(start, stop):
                    change = after[i] - before[i]
                    a += change * (residual[i] - previous[i])
                    b += change * residual[i]
                with_newest[j % window] += a
                with_residual[j % window] += b
    square[0] = total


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
def _mix(images: np.ndarray, coefficients: np.ndarray, count: int, out: np.ndarray) -> None:
    window, rows = len(coefficients), len(images)
    for start in range(uint(0), uint(out.size), uint(_PIECE)):
        stop, newest = min(start + uint(_PIECE), uint(out.size)), images[count % rows]
        for i in range(start, stop):
            out[i] = newest[i]
        for j in range(max(count - window, 0), count):
            before, after, coefficient = images[j % rows], images[(j + 1) % rows], coefficients[j % window]
            for i in range(start, stop):
                out[i] -= coefficient * (after[i] - before[i])
