"""Split many small systems M X′ + L X = P into their differential and algebraic parts at once.

This is the quasi-Weierstrass form, found by Wong's sequences of subspaces (Berger, Ilchmann and Trenn).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...jit.kernels import Kernel
from ..systems import distinct

_RANK_TOLERANCE = 1e-11
#: In a balanced matrix, entries below this part of the largest are round-off.
ROUND_OFF = 1e-14


class SingularPencilError(Exception):
    """The system at `index` in the stack does not determine its solution."""

    def __init__(self, index: int) -> None:
        super().__init__(index)
        self.index = index


class Split(NamedTuple):
    """X = basis Y + Σᵢ algebraic[i] P⁽ⁱ⁾, where Y′ + rates Y = gains P, and Y starts at coordinates X."""

    basis: np.ndarray
    coordinates: np.ndarray
    gains: np.ndarray
    rates: np.ndarray
    algebraic: np.ndarray
    #: The natural size of each variable.
    scales: np.ndarray

    def select(self, kept: np.ndarray) -> Split:
        return Split(*(matrices[kept] for matrices in self))

    def in_basis(self, vectors: np.ndarray, inverse: np.ndarray) -> Split:
        """The same, with the coefficients of these vectors for Y."""
        coordinates, gains, rates = (inverse @ x for x in (self.coordinates, self.gains, self.rates @ vectors))
        basis, coordinates, gains = map(_without_stray_parts, (self.basis @ vectors, coordinates, gains))
        return self._replace(basis=basis, coordinates=coordinates, gains=gains, rates=rates)


def split(mass: np.ndarray, stiffness: np.ndarray) -> Iterator[tuple[np.ndarray, Split, float]]:
    """Split a stack of square systems.

    For each number of unknowns in Y it gives a mask of the systems, their parts, and the worst relative residual of the
    resolvent that these parts make.
    """
    row_scales, scales, time_scales = _balance(mass, stiffness)
    dtype, n = np.result_type(mass, stiffness), mass.shape[-1]
    mass, stiffness = ((row_scales * matrix * scales).astype(dtype) for matrix in (mass, time_scales * stiffness))
    identity = np.broadcast_to(np.eye(n, dtype=dtype), mass.shape)
    unit_mass, unit_stiffness = normalized(mass), normalized(stiffness)
    differential, _ = _limit(unit_stiffness, unit_mass, identity)
    algebraic, index = _limit(unit_mass, unit_stiffness, 0 * identity)
    differential = differential[:, :, ::-1]  # Moves the zero padding to where `algebraic` has its columns.
    equations, dimensions = mass @ differential + stiffness @ algebraic, _dimension(differential)
    singular = (dimensions + _dimension(algebraic) != n) | ~(condition(equations) < 1 / ROUND_OFF)
    if singular.any():
        raise SingularPencilError(int(np.argmax(singular)))

    for d in np.unique(dimensions):
        kept = dimensions == d
        solve = np.linalg.inv(equations[kept])
        basis, gains = _cleaned(differential[kept, :, :d]), _cleaned(solve[:, :d])
        responses = np.zeros((len(solve), index, n, n), dtype)
        for i in range(index):
            response = -responses[:, 0] @ mass[kept] @ responses[:, i - 1] if i else algebraic[kept] @ solve
            responses[:, i] = response * (abs(response) > ROUND_OFF * largest(responses[:, 0] if i else response))
        coordinates, rates = _cleaned(gains @ mass[kept]), gains @ stiffness[kept] @ basis
        parts = Split(basis, coordinates, gains, rates, responses, scales[kept, 0])
        error = _residual(parts, mass[kept], stiffness[kept])
        yield kept, _unbalanced(parts, row_scales[kept].swapaxes(1, 2), time_scales[kept]), error


def _residual(parts: Split, mass: np.ndarray, stiffness: np.ndarray) -> float:
    z, (_, n, d) = np.exp(1j), parts.basis.shape
    pencil = z * mass + stiffness
    resolvent = parts.basis @ np.linalg.solve(z * np.eye(d) + parts.rates, parts.gains)
    resolvent += np.einsum("i,bijk->bjk", z ** np.arange(parts.algebraic.shape[1]), parts.algebraic)
    scales = np.maximum(largest(pencil) * largest(resolvent), 1e-300)
    return float(np.max(largest(pencil @ resolvent - np.eye(n)) / scales))


def _unbalanced(parts: Split, row_scales: np.ndarray, time_scales: np.ndarray) -> Split:
    of_variables, orders = parts.scales[:, :, None], 1 + np.arange(parts.algebraic.shape[1])[:, None, None]
    algebraic = parts.algebraic * (of_variables * row_scales)[:, None] * time_scales[:, None] ** orders
    basis, coordinates = of_variables * parts.basis, parts.coordinates / parts.scales[:, None]
    return Split(basis, coordinates, parts.gains * row_scales, parts.rates / time_scales, algebraic, parts.scales)


def _balance(mass: np.ndarray, stiffness: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Powers of two for the equations, the variables and the time that bring all entries as near to 1 as possible."""
    (count, n, _), matrices = mass.shape, np.stack([abs(mass), abs(stiffness)], axis=1)
    which, row, column = np.nonzero(matrices.any(axis=0))
    entries, incidence = matrices[:, which, row, column], np.hstack([np.eye(n)[row], np.eye(n)[column], which[:, None]])
    exponents = np.zeros((count, 2 * n + 1))
    examples, patterns = distinct(list(entries.T > 0), count)
    for pattern, example in enumerate(examples):
        present, members = entries[example] > 0, patterns == pattern
        exponents[members] = -np.log2(entries[members][:, present]) @ np.linalg.pinv(incidence[present]).T
    factors = np.exp2(np.round(exponents))
    return factors[:, :n, None], factors[:, None, n:-1], factors[:, -1, None, None]


def largest(matrices: np.ndarray) -> np.ndarray:
    return np.abs(matrices).max(axis=(1, 2), keepdims=True, initial=0)


def condition(matrices: np.ndarray) -> np.ndarray:
    """The condition numbers. Modes that lack all variables have empty matrices, which NumPy refuses."""
    return np.linalg.cond(matrices, 1).real if matrices.size else np.ones(len(matrices))


def normalized(matrices: np.ndarray) -> np.ndarray:
    return matrices / np.maximum(largest(matrices), 1e-300)


def _cleaned(matrices: np.ndarray) -> np.ndarray:
    """Entries that should be zero are made so, and then cost a step nothing."""
    return matrices * (abs(matrices) > ROUND_OFF * largest(matrices))


def _without_stray_parts(matrices: np.ndarray) -> np.ndarray:
    """Entries that are real or imaginary but for round-off are made so."""
    if not np.iscomplexobj(matrices):
        return matrices
    real, imaginary = (x * (abs(x) > 10 * ROUND_OFF * abs(matrices)) for x in (matrices.real, matrices.imag))
    return real + 1j * imaginary


def adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def _dimension(basis: np.ndarray) -> np.ndarray:
    return basis.any(axis=1).sum(axis=1)


def _limit(a: np.ndarray, b: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, int]:
    """Iterate S ← {x : a x ∈ b S} until it settles, and count the changes. A basis is padded with leading zeros."""
    changes = 0
    while True:
        complement = _null_spaces(adjoint(b @ basis))
        preimage = _null_spaces(adjoint(complement) @ a)
        if changes > a.shape[-1] or np.array_equal(_dimension(preimage), _dimension(basis)):
            return preimage, changes
        basis, changes = preimage, changes + 1


def _null_spaces(matrices: np.ndarray) -> np.ndarray:
    """Orthonormal bases, padded with leading zeros. LAPACK's SVD takes thirty times as long on matrices this small."""
    count, n, _ = matrices.shape
    work = np.empty((count, 2 * n + 1, n), matrices.dtype)
    work[:, :n], work[:, n:-1] = matrices, np.eye(n)
    _reflect(work)
    return work[:, n:-1]


@Kernel
def _reflect(work: np.ndarray) -> None:
    """Householder's method with pivoting. Each entry holds a matrix, below it the identity, and a row for a normal.

    A reflection moves the longest remaining row into column k, which is then cleared. What is left of the identity
    spans the null space.
    """
    n = work.shape[2]
    for b in range(len(work)):
        for k in range(n):
            pivot, square = 0, 0.0
            for i in range(n):
                total = 0.0
                for j in range(k, n):
                    total += work[b, i, j].real ** 2 + work[b, i, j].imag ** 2
                if total > square:
                    pivot, square = i, total
            length, first = math.sqrt(square), work[b, pivot, k]
            if length <= _RANK_TOLERANCE:
                break
            for j in range(k, n):
                work[b, 2 * n, j] = work[b, pivot, j]
            work[b, 2 * n, k] += length * (first / abs(first) if abs(first) > 0 else 1.0)
            scale = 1 / (square + length * abs(first))
            for i in range(2 * n):
                along = 0 * first
                for j in range(k, n):
                    along += work[b, i, j] * work[b, 2 * n, j].conjugate()
                for j in range(k + 1, n):
                    work[b, i, j] -= scale * along * work[b, 2 * n, j]
                work[b, i, k] = 0
