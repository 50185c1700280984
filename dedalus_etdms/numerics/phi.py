"""The functions φ₀(z) = exp(z), φⱼ₊₁(z) = (φⱼ(z) − 1/j!)/z, of numbers and of matrices."""

from __future__ import annotations

import math

import numpy as np

from ..jit.kernels import Kernel

_SERIES_TERMS = 200
_RECIPROCALS = 1 / np.arange(1.0, 2 * _SERIES_TERMS)
_INVERSE_FACTORIALS = np.array([1 / math.factorial(j) for j in range(_SERIES_TERMS)])


def phi(z: np.ndarray, highest: int) -> np.ndarray:
    """φ₀ to φ_highest of each real or complex number in `z`, along a new first axis."""
    flat = (z if z.dtype.kind in "fc" else z.astype(float)).ravel()
    values = np.empty((highest + 1, flat.size), flat.dtype)
    np.exp(flat, out=values[0])
    if highest:
        np.expm1(flat, out=values[1])
        _recur(flat, values)
    return values.reshape(highest + 1, *z.shape)


@Kernel
def _recur(z: np.ndarray, values: np.ndarray) -> None:
    """Complete `values`, whose row 1 holds exp(z) − 1.

    The recurrence is stable upward while j ≤ |z|, and downward, from a series for the highest φ, while j > |z|.
    """
    highest = values.shape[0] - 1
    for n in range(z.size):
        x = z[n]
        square = x.real * x.real + x.imag * x.imag
        j = 1
        if not square < 1:
            inverse = 1 / x
            value = values[1, n] * inverse
            values[1, n] = value
            j = 2
            while j <= highest and not square < j * j:
                value = (value - _INVERSE_FACTORIALS[j - 1]) * inverse
                values[j, n] = value
                j += 1
        if j <= highest:
            term = value = _INVERSE_FACTORIALS[highest] + 0 * x
            negligible = 1e-17 * _INVERSE_FACTORIALS[highest]
            for m in range(highest, highest + _SERIES_TERMS):
                term *= _RECIPROCALS[m] * x
                value += term
                if abs(term.real) + abs(term.imag) < negligible:
                    break
            values[highest, n] = value
            for i in range(highest - 1, j - 1, -1):
                value = value * x + _INVERSE_FACTORIALS[i]
                values[i, n] = value


def matrix_phi(z: np.ndarray, highest: int) -> np.ndarray:
    """φ₀ to φ_highest of each matrix in the stack `z`, along a new first axis. Defective matrices are fine.

    Each matrix is scaled to a norm of at most 1/4 for the series, and doubled back. The doubling carries exp(z) − I,
    which keeps the slow modes of a stiff matrix accurate.
    """
    norms = np.abs(z).sum(axis=-2).max(axis=-1, initial=0)
    doublings = np.maximum(np.frexp(4 * norms)[1], 0)
    small = z * np.ldexp(1.0, -doublings)[:, None, None]
    identity = np.eye(z.shape[-1])

    values = np.empty((highest + 1, *z.shape), small.dtype)
    partial = np.broadcast_to(identity * _INVERSE_FACTORIALS[highest + 13], z.shape)
    for j in range(highest + 12, 0, -1):
        partial = small @ partial + identity * _INVERSE_FACTORIALS[j]
        if j <= highest:
            values[j] = partial
    values[0] = small @ partial

    for level in range(doublings.max(initial=0)):
        active = doublings > level
        old = values[:, active]
        new = old[0] @ old + old
        new[0] += old[0]
        for j in range(1, highest + 1):
            new[j] += sum(old[i] * _INVERSE_FACTORIALS[j - i] for i in range(1, j + 1))
            new[j] *= 0.5**j
        values[:, active] = new
    values[0] += identity
    return values
