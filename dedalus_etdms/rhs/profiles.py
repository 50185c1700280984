"""Products with a matrix across a layer."""

from __future__ import annotations

import numpy as np


class AcrossLayer:
    """Applies real matrices along the last axis of complex modes. Taking the two parts apart halves the arithmetic."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._lines, self._points = shape[0] * shape[1], shape[2]
        self._parts, self._results = np.zeros((2, 2 * self._lines * self._points))

    def __call__(self, matrix: np.ndarray, source: np.ndarray, target: np.ndarray) -> None:
        """It reads and writes only the first entries of each line, as many as the matrix has columns and rows."""
        (rows, columns), lines = matrix.shape, self._lines
        parts = self._parts[: 2 * lines * columns].reshape(2, lines, columns)
        results = self._results[: 2 * lines * rows].reshape(2, lines, rows)
        source, target = source.reshape(lines, self._points)[:, :columns], target.reshape(lines, self._points)[:, :rows]
        parts[0], parts[1] = source.real, source.imag
        with np.errstate(all="ignore"):  # An overflow is reported later, as a state that is not finite.
            np.matmul(parts.reshape(2 * lines, columns), matrix.T, out=results.reshape(2 * lines, rows))
        target.real, target.imag = results
