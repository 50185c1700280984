"""Linear maps across a layer, applied along the last axis of complex modes."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pyfftw

from ...jit.kernels import Kernel, helper, uint
from ...jit.simd import load, store, times
from ...parallel.memory import streaming_zeros
from ..geometry.across import Across, ChebyshevMap

#: This many complex numbers are transformed at once, so that they stay in the processor's L1 cache.
_BATCH_POINTS = 1536


class AcrossLayer:
    """Applies a map to every line of modes. The source may be the target."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._lines, self._points = shape[0] * shape[1], shape[2]
        self._tables: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def __call__(self, across: Across, source: np.ndarray, target: np.ndarray) -> None:
        source, target = (x.reshape(self._lines, self._points) for x in (source, target))
        if isinstance(across, ChebyshevMap):
            self._transform(across, source, target)
        elif across.shape == (1, 1):
            target[:] = across * source[:, :1]
        else:
            self._multiply(across, source, target)

    @cached_property
    def _room(self) -> np.ndarray:
        return np.zeros((2, 2 * self._lines * self._points))

    def _multiply(self, matrix: np.ndarray, source: np.ndarray, target: np.ndarray) -> None:
        """The matrix is real, so multiplying the real and the imaginary parts separately halves the arithmetic."""
        (rows, columns), lines = matrix.shape, self._lines
        parts = self._room[0, : 2 * lines * columns].reshape(2, lines, columns)
        results = self._room[1, : 2 * lines * rows].reshape(2, lines, rows)
        source, target = source[:, :columns], target[:, :rows] if rows > 1 else target
        parts[0], parts[1] = source.real, source.imag
        with np.errstate(all="ignore"):  # An overflow is reported later, as a state that is not finite.
            np.matmul(parts.reshape(2 * lines, columns), matrix.T, out=results.reshape(2 * lines, rows))
        target.real, target.imag = results

    @cached_property
    def _cosine(self) -> _CosineTransform:
        return _CosineTransform(max(1, min(self._lines, _BATCH_POINTS // self._points)), self._points)

    def _transform(self, across: ChebyshevMap, source: np.ndarray, target: np.ndarray) -> None:
        if id(across) not in self._tables:  # The id stays valid, because the plan keeps its maps alive.
            shifts = np.array([x.shift for x in across.recurrences], uint)
            factors = np.reshape([x[1:] for x in across.recurrences], (len(shifts), 3, across.size))
            self._tables[id(across)] = shifts, np.ascontiguousarray(factors.swapaxes(1, 2))
        self._cosine(across, *self._tables[id(across)], source, target)


class _CosineTransform:
    """One complex FFT of reordered points is a cosine transform (Makhoul, 1980). It serves both directions."""

    def __init__(self, height: int, points: int) -> None:
        self._height, n = height, np.arange(points)
        before, after = streaming_zeros((2, height, points), complex)
        # Measuring plans would take as long as hundreds of steps, and gains little on lines that are contiguous.
        self._fft = pyfftw.FFTW(before, after, direction="FFTW_BACKWARD", flags=["FFTW_ESTIMATE"]).execute
        # The polynomials are orthonormal, and the grid runs from −1 to 1.
        twiddles = np.sqrt(np.where(n, 2, 1) / np.pi) * (-1.0) ** n * np.exp(0.5j * np.pi * n / points) / 2
        series = np.zeros((2, 2 * points + 4), complex)  # Padded with zeros, which shifted recurrences read.
        self._first = _reorder.bind(before, then=(before, 0, True))
        self._last = _reorder.bind(after, then=(before, 0, False))
        examples = np.zeros(0, uint), np.zeros((0, 0, 3)), before, before, 0, True, True
        self._between = _between.bind(twiddles, series, after, before, then=examples)

    def __call__(
        self, across: ChebyshevMap, shifts: np.ndarray, factors: np.ndarray, source: np.ndarray, target: np.ndarray
    ) -> None:
        for first in range(0, len(source), self._height):
            if across.from_grid:
                self._first(source, first, True)
                self._fft()
            self._between(shifts, factors, source, target, first, across.from_grid, across.to_grid)
            if across.to_grid:
                self._fft()
                self._last(target, first, False)


@Kernel
def _reorder(batch: np.ndarray, lines: np.ndarray, first: int, into_batch: bool) -> None:
    """The batch holds the even points in order, and then the odd ones backwards."""
    points = uint(batch.shape[1])
    for i in range(min(len(batch), len(lines) - first)):
        reordered, line = batch[i], lines[first + i]
        for odd in range(2):
            for m in range((points + uint(1 - odd)) >> uint(1)):
                here, there = points - uint(1) - m if odd else m, uint(2) * m + uint(odd)
                if into_batch:
                    store(reordered, here, load(line, there))
                else:
                    store(line, there, load(reordered, here))


@helper
def _recur(shift: np.uint64, factors: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    next_but_one = following = load(y, len(factors))
    for i in range(uint(len(factors))):
        n = uint(len(factors) - 1) - i
        value = factors[n, 0] * load(x, n + shift) + factors[n, 1] * load(x, n + shift + uint(2))
        next_but_one, following = following, value + factors[n, 2] * next_but_one
        store(y, n, following)


@Kernel
def _between(
    twiddles: np.ndarray,
    series: np.ndarray,
    transformed: np.ndarray,
    to_transform: np.ndarray,
    shifts: np.ndarray,
    factors: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    first: int,
    from_grid: bool,
    to_grid: bool,
) -> None:
    """All the work on a batch's coefficients, which come from the source or an FFT, and go to the target or an FFT."""
    points, count, one = uint(len(twiddles)), uint(factors.shape[1]), uint(1)
    for i in range(min(len(transformed), len(source) - first)):
        x, y = series[0], series[1]
        if from_grid:
            line, weight = transformed[i], np.pi / points
            store(x, 0, 2 * weight * times(twiddles[0], load(line, 0)))
            for n in range(one, count):
                value = times(twiddles[n], load(line, n)) + times(twiddles[n].conjugate(), load(line, points - n))
                store(x, n, weight * value)
        else:
            line = source[first + i]
            for n in range(count):
                store(x, n, load(line, n))
        for k in range(len(shifts)):
            _recur(shifts[k], factors[k], x, y)
            x, y = y, x
        if to_grid:
            line = to_transform[i]
            store(line, 0, 2.0 * times(twiddles[0], load(x, 0)))
            for n in range(one, points):
                far = points - n
                store(line, n, times(twiddles[n], load(x, n)) + times(twiddles[far].conjugate(), load(x, far)))
        else:
            line = target[first + i]
            for n in range(count):
                store(line, n, load(x, n))
