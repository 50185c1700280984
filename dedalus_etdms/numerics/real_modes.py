"""Between cosine/sine coefficients and the complex Fourier modes of a real field.

Coefficients alternate cos(kx), −sin(kx) along each axis. Modes keep k ≥ 0 along the first axis. Along the others, the
wavenumbers a … b of this rank are stored as +a … +b, −b … −a, and the place of −0 holds zero. The arrays are indexed
by component and three axes, of which a 2D box leaves out the middle one and a 1D box the last two. `origin` tells for
each axis whether this rank's wavenumbers start at 0.
"""

from __future__ import annotations

import numpy as np

from .jit import Kernel, inline, times, uint

Origin = tuple[bool, bool, bool]


@inline
def _split(cosine: complex, sine: complex, at_zero: bool) -> tuple[complex, complex]:
    """The amplitudes of exp(+ikx) and exp(−ikx)."""
    if at_zero:
        return cosine, 0j
    rotated = complex(-sine.imag, sine.real)
    return times(0.5, cosine + rotated), times(0.5, cosine - rotated)


@inline
def _join(plus: complex, minus: complex, at_zero: bool) -> tuple[complex, complex]:
    """The inverse of `_split`."""
    if at_zero:
        return plus, 0j
    return plus + minus, complex(plus.imag - minus.imag, minus.real - plus.real)


@inline
def _load(data: np.ndarray, c: int, i: int, j: int, m: int, at_zero: bool) -> complex:
    if at_zero:
        return complex(data[c, 2 * i, j, m], 0.0)
    return complex(0.5 * data[c, 2 * i, j, m], 0.5 * data[c, 2 * i + 1, j, m])


@inline
def _store(value: complex, data: np.ndarray, c: int, i: int, j: int, m: int, at_zero: bool) -> None:
    data[c, uint(2 * i), uint(j), uint(m)] = (1.0 if at_zero else 2.0) * value.real
    data[c, uint(2 * i + 1), uint(j), uint(m)] = 0.0 if at_zero else 2.0 * value.imag


@Kernel
def to_modes(data: np.ndarray, modes: np.ndarray, origin: Origin, rows: int) -> None:
    """Convert the first `rows` wavenumbers of the first axis."""
    components, _, n1, n2 = modes.shape
    for c in range(components):
        for i in range(rows):
            x0 = origin[0] and i == 0
            if n2 == 1:
                modes[c, i, 0, 0] = _load(data, c, i, 0, 0, x0)
            for j in range((n1 + 1) // 2):
                y0 = origin[1] and j == 0
                for m in range(n2 // 2):
                    z0 = origin[2] and m == 0
                    up, down = _split(_load(data, c, i, 2 * j, 2 * m, x0), _load(data, c, i, 2 * j, 2 * m + 1, x0), z0)
                    if n1 == 1:
                        modes[c, i, 0, m], modes[c, i, 0, n2 - 1 - m] = up, down
                        continue
                    sine = _load(data, c, i, 2 * j + 1, 2 * m, x0)
                    sine_up, sine_down = _split(sine, _load(data, c, i, 2 * j + 1, 2 * m + 1, x0), z0)
                    modes[c, i, j, m], modes[c, i, n1 - 1 - j, m] = _split(up, sine_up, y0)
                    modes[c, i, j, n2 - 1 - m], modes[c, i, n1 - 1 - j, n2 - 1 - m] = _split(down, sine_down, y0)


@inline
def _store_pair(
    up: complex, down: complex, data: np.ndarray, c: int, i: int, j: int, m: int, x0: bool, z0: bool
) -> None:
    cosine, sine = _join(up, down, z0)
    _store(cosine, data, c, i, j, 2 * m, x0)
    _store(sine, data, c, i, j, 2 * m + 1, x0)


@Kernel
def to_coefficients(modes: np.ndarray, data: np.ndarray, origin: Origin) -> None:
    """The inverse of `to_modes`."""
    components, n0, n1, n2 = modes.shape
    for c in range(components):
        for i in range(n0 if n2 == 1 else 0):
            _store(modes[c, i, 0, 0], data, c, i, 0, 0, origin[0] and i == 0)
        for i in range(n0 if n2 > 1 else 0):
            x0 = origin[0] and i == 0
            if n1 == 1:
                for m in range(n2 // 2):
                    up, down = modes[c, i, 0, uint(m)], modes[c, i, 0, uint(n2 - 1 - m)]
                    _store_pair(up, down, data, c, i, 0, m, x0, origin[2] and m == 0)
            for j in range(n1 // 2):
                y0 = origin[1] and j == 0
                for m in range(n2 // 2):
                    z0 = origin[2] and m == 0
                    near, far = uint(m), uint(n2 - 1 - m)
                    up, sine_up = _join(modes[c, i, j, near], modes[c, i, n1 - 1 - j, near], y0)
                    down, sine_down = _join(modes[c, i, j, far], modes[c, i, n1 - 1 - j, far], y0)
                    _store_pair(up, down, data, c, i, 2 * j, m, x0, z0)
                    _store_pair(sine_up, sine_down, data, c, i, 2 * j + 1, m, x0, z0)
