"""Split many small systems M X′ + L X = P into their differential and algebraic parts at once.

This is the quasi-Weierstrass form, found by Wong's sequences of subspaces (Berger, Ilchmann and Trenn).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .systems import distinct

_RANK_TOLERANCE = 1e-11


class SingularPencilError(Exception):
    """The system at `index` in the stack does not determine its solution."""

    def __init__(self, index: int) -> None:
        super().__init__(index)
        self.index = index


class Split(NamedTuple):
    """X/scales = Y + Σᵢ algebraic[i] P⁽ⁱ⁾, where Y′ + rates Y = gains P, and Y starts at projector X/scales."""

    scales: np.ndarray
    projector: np.ndarray
    rates: np.ndarray
    gains: np.ndarray
    algebraic: list[np.ndarray]
    error: float  # The worst relative residual of the resolvent that these parts give.


def split(mass: np.ndarray, stiffness: np.ndarray) -> Split:
    """Split a stack of square systems."""
    row_scales, scales, time_scales = _balance(mass, stiffness)
    mass, stiffness = (row_scales[:, :, None] * matrix * scales[:, None, :] for matrix in (mass, stiffness))
    identity = np.broadcast_to(np.eye(mass.shape[-1], dtype=mass.dtype), mass.shape)
    unit_mass, unit_stiffness = _normalize(mass), _normalize(stiffness)

    differential, _ = _limit(unit_stiffness, unit_mass, identity)
    algebraic, index = _limit(unit_mass, unit_stiffness, 0 * identity)
    differential = differential[:, :, ::-1]  # Moves the zero padding to where `algebraic` has its columns.
    variables = differential + algebraic
    equations = mass @ differential + time_scales[:, None, None] * stiffness @ algebraic
    singular = (_dimension(differential) + _dimension(algebraic) != mass.shape[-1]) | _is_singular(variables)
    singular |= _is_singular(equations)
    if singular.any():
        raise SingularPencilError(int(np.argmax(singular)))

    unconstrained = _dimension(algebraic) == 0
    variables[unconstrained] = differential[unconstrained] = identity[unconstrained]
    equations[unconstrained] = mass[unconstrained]
    solve = np.linalg.inv(equations)
    projector, gains = differential @ np.linalg.inv(variables), differential @ solve
    responses = [time_scales[:, None, None] * algebraic @ solve][:index]
    while len(responses) < index:
        responses.append(-responses[0] @ mass @ responses[-1])
    rates = gains @ stiffness @ projector

    z = np.exp(1j) / time_scales[:, None, None]
    pencil = z * mass + stiffness
    resolvent = np.linalg.solve(z * identity + rates, gains) + sum(z**i * x for i, x in enumerate(responses))
    residuals = _largest(pencil @ resolvent - identity) / (_largest(pencil) * _largest(resolvent))
    error = float(residuals.max(initial=0))
    unscale = row_scales[:, None, :]
    return Split(scales, projector, rates, gains * unscale, [x * unscale for x in responses], error)


def _balance(mass: np.ndarray, stiffness: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Powers of two for the equations, the variables and the time that bring all entries as near to 1 as possible."""
    count, n, _ = mass.shape
    entries = np.abs(np.stack([mass, stiffness], axis=1)).reshape(count, 2 * n * n)
    which, row, column = np.unravel_index(np.arange(2 * n * n), (2, n, n))
    incidence = np.hstack([np.eye(n)[row], np.eye(n)[column], which[:, None]])
    exponents = np.zeros((count, 2 * n + 1))
    examples, patterns = distinct(list(entries.T > 0), count)
    for pattern, example in enumerate(examples):
        present, members = entries[example] > 0, patterns == pattern
        if present.any():
            exponents[members] = -np.log2(entries[members][:, present]) @ np.linalg.pinv(incidence[present]).T
    factors = np.exp2(np.round(exponents))
    return factors[:, :n], factors[:, n:-1], factors[:, -1]


def _largest(matrices: np.ndarray) -> np.ndarray:
    return np.abs(matrices).max(axis=(1, 2), keepdims=True, initial=0)


def _normalize(matrices: np.ndarray) -> np.ndarray:
    norms = _largest(matrices)
    return matrices / np.where(norms > 0, norms, 1)


def _dimension(basis: np.ndarray) -> np.ndarray:
    return basis.any(axis=1).sum(axis=1)


def _is_singular(matrices: np.ndarray) -> np.ndarray:
    values = np.linalg.svd(matrices, compute_uv=False)
    return values[:, -1] <= 1e-14 * values[:, 0]


def _limit(a: np.ndarray, b: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, int]:
    """Iterate S ← {x : a x ∈ b S} until it settles, and count the changes. A basis is padded with leading zeros."""
    changes = 0
    while True:
        left, values, _ = np.linalg.svd(b @ basis)
        complement = left * (values <= _RANK_TOLERANCE)[:, None, :]
        _, values, right = np.linalg.svd(complement.conj().swapaxes(1, 2) @ a)
        preimage = right.conj().swapaxes(1, 2) * (values <= _RANK_TOLERANCE)[:, None, :]
        if changes > a.shape[-1] or np.array_equal(_dimension(preimage), _dimension(basis)):
            return preimage, changes
        basis, changes = preimage, changes + 1
