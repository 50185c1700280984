"""Conversion between cosine/sine coefficients and the complex Fourier modes of a real field.

Coefficients alternate cos(kx), −sin(kx) along each axis. Modes keep k ≥ 0 along the first axis. Along the others, the
wavenumbers a … b of this rank are stored as +a … +b, −b … −a, and the place of −0 holds zero. The arrays are indexed
by component and three axes, of which a 2D box leaves out the middle one and a 1D box the last two. `origin` tells for
each axis whether this rank's wavenumbers start at 0.
"""

from __future__ import annotations

import numpy as np

from ...jit.kernels import Kernel, Variants, helper
from ...jit.simd import Vector, conjugate, imaginary_parts, load, parts, real_parts, store, times_i

Origin = tuple[bool, ...]


@helper
def _split(cosine: Vector, sine: Vector, at_zero: bool) -> tuple[Vector, Vector]:
    """The amplitudes of exp(+ikx) and exp(−ikx)."""
    rotated = times_i(sine)
    return (cosine, parts(0.0, 0.0)) if at_zero else (0.5 * (cosine + rotated), 0.5 * (cosine - rotated))


@helper
def _load(data: np.ndarray, place: tuple[int, ...], x0: bool) -> Vector:
    c, i, j, m = place
    cosine = load(data, place)
    return parts(cosine, 0.0) if x0 else 0.5 * parts(cosine, load(data, (c, i + 1, j, m)))


@Kernel
def _to_modes_1d(data: np.ndarray, modes: np.ndarray, origin: Origin) -> None:
    for c in range(modes.shape[0]):
        for i in range(modes.shape[1]):
            store(modes, (c, i, 0, 0), _load(data, (c, 2 * i, 0, 0), origin[0] and i == 0))


@Kernel
def _to_modes_2d(data: np.ndarray, modes: np.ndarray, origin: Origin) -> None:
    components, n0, _, n2 = modes.shape
    for c in range(components):
        for i in range(n0):
            x0 = origin[0] and i == 0
            for m in range(n2 >> 1):
                cosine, sine = _load(data, (c, 2 * i, 0, 2 * m), x0), _load(data, (c, 2 * i, 0, 2 * m + 1), x0)
                up, down = _split(cosine, sine, origin[2] and m == 0)
                store(modes, (c, i, 0, m), up)
                store(modes, (c, i, 0, n2 - 1 - m), down)


@Kernel
def _to_modes_3d(data: np.ndarray, modes: np.ndarray, origin: Origin) -> None:
    components, n0, n1, n2 = modes.shape
    for c in range(components):
        for i in range(n0):
            x0 = origin[0] and i == 0
            for j in range(n1 >> 1):
                y0, minus = origin[1] and j == 0, n1 - 1 - j
                for m in range(n2 >> 1):
                    z0, far, x, y, z = origin[2] and m == 0, n2 - 1 - m, 2 * i, 2 * j, 2 * m
                    up, down = _split(_load(data, (c, x, y, z), x0), _load(data, (c, x, y, z + 1), x0), z0)
                    sines = _split(_load(data, (c, x, y + 1, z), x0), _load(data, (c, x, y + 1, z + 1), x0), z0)
                    up, other_up = _split(up, sines[0], y0)
                    down, other_down = _split(down, sines[1], y0)
                    store(modes, (c, i, minus, m), other_up)
                    store(modes, (c, i, minus, far), other_down)
                    store(modes, (c, i, j, m), up)
                    store(modes, (c, i, j, far), down)


def _dimension(shape: tuple[int, ...]) -> int:
    """The box's dimension. Each dimension has its own kernels, so that a run compiles only what it needs."""
    return 1 if shape[3] == 1 else 2 if shape[2] == 1 else 3


def to_modes(data: np.ndarray, modes: np.ndarray, origin: Origin) -> None:
    (_to_modes_1d, _to_modes_2d, _to_modes_3d)[_dimension(modes.shape) - 1](data, modes, origin)


@helper
def _join(plus: Vector, minus: Vector, at_zero: bool) -> tuple[Vector, Vector]:
    """The inverse of `_split`."""
    return (plus, parts(0.0, 0.0)) if at_zero else (plus + minus, times_i(minus - plus))


@helper
def _store(up: Vector, down: Vector, data: np.ndarray, place: int, plane: int, x0: bool, z0: bool) -> None:
    """Write the four real coefficients that belong to the modes ±k along the last axis.

    Those of cos(kx) go to `place` in `data`, and those of sin(kx) go `plane` entries further.
    """
    cosine, sine = _join(up, down, z0)
    store(data, place, (1.0 if x0 else 2.0) * real_parts(cosine, sine))
    store(data, place + plane, parts(0.0, 0.0) if x0 else 2.0 * imaginary_parts(cosine, sine))


@helper
def _symmetrize(modes: np.ndarray, first: int, n1: int, n2: int, origin: Origin) -> None:
    """Make each mode of one plane the conjugate of its mirror image. The places of −0 are left alone."""
    for j in range(n1):
        for m in range((n2 + 1) >> 1):
            mirror_j = 0 if origin[1] and j == 0 else n1 - 1 - j
            mirror_m = 0 if origin[2] and m == 0 else n2 - 1 - m
            if not (origin[1] and 0 < j == n1 - 1):
                here, there = first + j * n2 + m, first + mirror_j * n2 + mirror_m
                mean = 0.5 * (load(modes, here) + conjugate(load(modes, there)))
                store(modes, there, conjugate(mean))
                store(modes, here, mean)


@Kernel
def _from_modes_1d(shape: tuple[int, ...], origin: Origin, first: int, modes: np.ndarray, data: np.ndarray) -> None:
    components, n0, _, _ = shape
    for c in range(components):
        for i in range(c * n0, (c + 1) * n0):
            store(data, 2 * i, 2.0 * load(modes, first + i))
        if origin[0]:
            data_place, place = 2 * c * n0, first + c * n0
            store(modes, place, 0.5 * (load(modes, place) + conjugate(load(modes, place))))
            store(data, data_place, load(modes, place))


@Kernel
def _from_modes_2d(shape: tuple[int, ...], origin: Origin, first: int, modes: np.ndarray, data: np.ndarray) -> None:
    components, n0, n1, n2 = shape
    for c in range(components):
        if origin[0]:
            _symmetrize(modes, first + c * n0 * n2, n1, n2, origin)
        for i in range(n0):
            source, target, x0 = first + (c * n0 + i) * n2, 2 * (c * n0 + i) * n2, origin[0] and i == 0
            for m in range(n2 >> 1):
                up, down = load(modes, source + m), load(modes, source + n2 - 1 - m)
                _store(up, down, data, target + 2 * m, n2, x0, origin[2] and m == 0)


@Kernel
def _from_modes_3d(shape: tuple[int, ...], origin: Origin, first: int, modes: np.ndarray, data: np.ndarray) -> None:
    components, n0, n1, n2 = shape
    plane = n1 * n2
    for c in range(components):
        if origin[0]:
            _symmetrize(modes, first + c * n0 * plane, n1, n2, origin)
        for i in range(n0):
            source, target = first + (c * n0 + i) * plane, 2 * (c * n0 + i) * plane
            x0 = origin[0] and i == 0
            for j in range(n1 >> 1):
                y0, plus, minus = origin[1] and j == 0, source + j * n2, source + (n1 - 1 - j) * n2
                for m in range(n2 >> 1):
                    z0, far, place = origin[2] and m == 0, n2 - 1 - m, target + 2 * (j * n2 + m)
                    up, sine_up = _join(load(modes, plus + m), load(modes, minus + m), y0)
                    down, sine_down = _join(load(modes, plus + far), load(modes, minus + far), y0)
                    _store(up, down, data, place, plane, x0, z0)
                    _store(sine_up, sine_down, data, place + n2, plane, x0, z0)


def to_coefficients(shape: tuple[int, ...], origin: Origin, first: int) -> Variants[None]:
    """The inverse of `to_modes`, for modes of this shape from `first` on. It takes the modes and the data, both as flat.

    At kx = 0 the modes +k and −k are both stored, and should be conjugates. Round-off that breaks this symmetry does not
    show in the data and could grow unnoticed, so it also restores the symmetry in the modes.
    """
    return (_from_modes_1d, _from_modes_2d, _from_modes_3d)[_dimension(shape) - 1].variants(shape, origin, first)
