"""A few eigenvalues of a linear map, for real vectors of which each rank holds a part.

ARPACK as SciPy offers it cannot divide its vectors among ranks, and misses copies of a repeated eigenvalue.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, schur

from ..parallel.ranks import Ranks
from .krylov import norm, orthonormalize, room_for_vectors

#: Takes a vector, and returns its image. Collective.
Map = Callable[[np.ndarray], np.ndarray]
#: Gives each eigenvalue a positive number. The least are wanted.
Depth = Callable[[np.ndarray], np.ndarray]

#: Beside those that are wanted, the basis has room for this many vectors. Fewer than a third of that prove nothing.
_SPARE = 30
#: Where eigenvalues lie close together a longer basis pays, so it grows at each restart. It has at most so many vectors.
_GROWTH, _LONGEST_BASIS = 1.1, 300
#: Round-off makes eigenvalues of up to this part of the largest from those that are 0.
_ZERO = 1e-5
#: An eigenvalue is surely not wanted once its residual is this part of its distance from those that are.
_SURE = 1e-3


class Subspace(NamedTuple):
    """An orthonormal basis by rows, and the matrix by which a map acts on the coordinates in it."""

    basis: np.ndarray
    matrix: np.ndarray


def outer_values(apply: Map, start: np.ndarray, steps: int, ranks: Ranks) -> tuple[np.ndarray, np.ndarray]:
    """Rough values of the outermost eigenvalues, and a vector that is rich in the mode of the rightmost one."""
    search = _KrylovSchur(apply, np.negative, start.size, steps, ranks)
    search.begin(start)
    while search.size < steps and search.extend() > _ZERO:
        pass
    values, vectors = np.linalg.eig(search.matrix[: search.size, : search.size])
    best = vectors[:, np.argmax(values.real)]
    return values, (best.real + best.imag) @ search.basis[: search.size]


def leading_subspace(
    apply: Map, starts: Iterator[np.ndarray], depth: Depth, count: int, limit: float, accuracy: float, ranks: Ranks
) -> Subspace:
    """That of the `count` eigenvalues of least depth, or of all that lie below `limit` if those are fewer.

    A Krylov space holds one copy of each eigenvalue. So each of the `starts` begins a search beside what is
    known, until one finds nothing new. A complex pair is never split, and eigenvalues that are 0 are left out.
    """
    first = next(starts)
    search = _KrylovSchur(apply, depth, first.size, 2 * count + _SPARE, ranks)
    for start in chain([first], starts):
        if not (search.begin(start) > accuracy and search.lock_more(count, limit, accuracy)):
            break
    return Subspace(search.basis[: search.locked].copy(), search.matrix[: search.locked, : search.locked].copy())


def _ordered_schur(matrix: np.ndarray, depth: Depth, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The real Schur form and the Schur vectors for the `count` eigenvalues of least depth, and the last one's conjugate."""
    if not (count and matrix.size):
        return matrix[:0, :0], matrix[:, :0]
    form, vectors = schur(matrix)
    selected = np.zeros(len(form), np.int32)
    real, imaginary = lapack.dtrsen(selected, form, vectors, job="N")[2:4]
    selected[np.argsort(depth(real + 1j * imaginary), kind="stable")[:count]] = 1
    form, vectors, _, _, kept, *_ = lapack.dtrsen(selected, form, vectors, job="N")
    return form[:kept, :kept], vectors[:, :kept]


class _KrylovSchur:
    """Stewart's method (2001). The image of `basis[j]` is `matrix[:, j] @ basis`, for each j below `size`.

    The first `locked` vectors span an invariant subspace.
    """

    def __init__(self, apply: Map, depth: Depth, entries: int, length: int, ranks: Ranks) -> None:
        self._apply, self._depth, self._ranks = apply, depth, ranks
        self._length, longest = length, max(length, min(_LONGEST_BASIS, room_for_vectors(entries, float, ranks)))
        # Rows take memory only once they are used.
        self.basis, self.matrix = np.empty((longest + 1, entries)), np.zeros((longest + 1, longest))
        self.size = self.locked = 0

    def begin(self, start: np.ndarray) -> float:
        """Go on from a new vector. Returns the part of it that lies outside the locked subspace."""
        self.basis[self.locked], self.size = start / (norm(start, self._ranks) or 1), self.locked
        return orthonormalize(self.basis[: self.size], self.basis[self.size], self._ranks, self.size)[-1]

    def extend(self) -> float:
        """One step of Arnoldi's process. Returns the part of the new image that lies outside the basis."""
        last = self.size
        self.basis[last + 1], self.size = self._apply(self.basis[last]), last + 1
        self.matrix[:, last] = 0
        column = orthonormalize(self.basis[: self.size], self.basis[self.size], self._ranks, self.size)
        self.matrix[: len(column), last] = column
        return column[-1] / (abs(self.matrix[: len(column), : self.size]).max() or 1)

    def lock_more(self, count: int, limit: float, accuracy: float) -> bool:
        """Search until the eigenvalues that belong among the leading ones have converged. Tell whether there were any."""
        first, steps = self.locked, 0
        known = np.linalg.eigvals(self.matrix[:first, :first])
        # One that equals the last of the leading ones is no better than that.
        known_depths = np.sort(self._depth(known)) * (1 - 10 * accuracy)
        cutoff = min(limit, known_depths[count - 1] if first >= count else math.inf)
        while True:
            is_closed, steps = self.extend() <= accuracy, steps + 1
            is_full = self.size == self._length
            if not (is_closed or is_full or (3 * steps >= _SPARE and steps % (2 + self.size // 20) == 0)):
                continue
            active = slice(first, self.size)
            values, vectors = np.linalg.eig(self.matrix[active, active])
            largest = float(abs(np.append(values, known)).max())
            depths = np.where(abs(values) > _ZERO * largest, self._depth(values), math.inf)
            order = np.argsort(depths, kind="stable")
            depths, residuals = depths[order], abs(self.matrix[self.size, active] @ vectors[:, order])
            places = np.arange(len(depths)) + np.searchsorted(known_depths, depths, side="right")
            wanted = int(np.count_nonzero((depths < cutoff) & (places < count)))
            if wanted and (is_closed or residuals[:wanted].max() <= accuracy * largest):
                self._shrink(first, wanted)
                self.matrix[self.size] = 0
                self._shrink(0, count)
                self.locked = self.size
                return True
            gap = abs(values[order[0]]) * (1 - cutoff / depths[0]) if depths[0] < math.inf else 0
            if not wanted and (is_closed or residuals[0] <= max(accuracy * largest, _SURE * gap)):
                return False
            if is_full:
                self._shrink(first, (wanted + len(depths)) // 2)
                self._length = min(math.ceil(_GROWTH * self._length), self.matrix.shape[1])

    def _shrink(self, first: int, count: int) -> None:
        """Of the vectors from `first` on, keep the subspace of the leading eigenvalues, and the next vector."""
        matrix, active = self.matrix, slice(first, self.size)
        form, turn = _ordered_schur(matrix[active, active], self._depth, count)
        kept, following = slice(first, first + len(form)), matrix[self.size, active] @ turn
        self.basis[kept] = turn.T @ self.basis[active]
        self.basis[kept.stop], matrix[:first, kept] = self.basis[self.size], matrix[:first, active] @ turn
        matrix[first:] = 0
        matrix[kept, kept], matrix[kept.stop, kept], self.size = form, following, kept.stop
