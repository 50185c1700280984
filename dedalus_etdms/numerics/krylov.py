"""Arnoldi's process and GMRES, for real vectors of which each rank holds a part."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..jit.kernels import Kernel, summing_kernel, uint
from ..parallel.ranks import Ranks

#: Takes a vector, and writes its image to the second array. Collective.
LinearMap = Callable[[np.ndarray, np.ndarray], None]
#: A basis in single precision reduces a residual this far at most. GMRES then starts again from the true one.
_REACH = 1e-6
#: The vectors in that basis.
_LONGEST_BASIS, _SHORTEST_BASIS = 160, 30
#: The memory for any basis on a rank.
_BASIS_BYTES = 2**29


def room_for_vectors(size: int, dtype: type, ranks: Ranks) -> int:
    """How many vectors a basis may have, if this rank holds so many entries of each. Collective."""
    return _BASIS_BYTES // (np.dtype(dtype).itemsize * int(ranks.max(size)))


def norm(vector: np.ndarray, ranks: Ranks) -> float:
    """Collective."""
    return math.sqrt(ranks.sum(np.array([vector @ vector]))[0])


def orthonormalize(basis: np.ndarray, vector: np.ndarray, ranks: Ranks, repeated: int = 2) -> np.ndarray:
    """Make the vector a unit vector that is orthogonal to the rows of `basis`. Collective.

    Returns its former coordinates along those rows and along itself. Gram-Schmidt in this form needs few reductions, but
    loses digits where much cancels. So the last rows, along which most of the vector lies, are `repeated`.
    """
    coordinates = np.zeros(len(basis) + 1)
    for first in (max(len(basis) - repeated, 0), 0):
        _project(basis[first:], vector, along := np.empty(len(basis) - first))
        _add_rows(basis[first:], -ranks.sum(along), vector)
        coordinates[first:-1] += along
    coordinates[-1] = length = norm(vector, ranks)
    vector *= 1 / (length or 1)
    return coordinates


class Solved(NamedTuple):
    """What GMRES has found."""

    solution: np.ndarray
    converged: bool
    #: The most by which the inverse has been seen to lengthen a vector.
    amplification: float


class LeastSquares(NamedTuple):
    """‖b − A x‖ on a Krylov space. For x = y @ basis its square is ‖target − R y‖² + left²."""

    basis: np.ndarray
    inverse: np.ndarray  # The transpose of R⁻¹.
    target: np.ndarray
    left: float
    amplification: float

    def best(self) -> np.ndarray:
        return self._expanded(self.target @ self.inverse)

    def best_within(self, radius: float) -> tuple[np.ndarray, float]:
        """The best x that is no longer than this, and its residual."""
        from scipy.optimize import brentq  # Its import would add 0.1 s to every run.

        targets, lengths, steps = np.linalg.svd(self.inverse)
        parts = self.target @ targets
        shares = lambda weight: 1 / (1 + weight * lengths**2)
        excess = lambda exponent: np.linalg.norm(parts * lengths * shares(math.exp(exponent))) - radius
        taken = shares(math.exp(brentq(excess, -200, 200, xtol=1e-3)) if excess(-200) > 0 > excess(200) else 0)
        return self._expanded(parts * lengths * taken @ steps), math.hypot(self.left, *(parts * (1 - taken)))

    def _expanded(self, coordinates: np.ndarray) -> np.ndarray:
        _add_rows(self.basis, coordinates, vector := np.zeros(self.basis.shape[1]))
        return vector


class Gmres:
    """Finds the x in a Krylov space of A for which ‖b − A x‖ is least. It restarts once its basis is full.

    Most of its time goes to reading that basis, which is therefore kept in single precision.
    """

    def __init__(self, size: int, ranks: Ranks, longest: int = _LONGEST_BASIS) -> None:
        """For vectors of up to this size. The rows of the basis take memory only once they are used. Collective."""
        self._length = min(max(room_for_vectors(size, np.float32, ranks), _SHORTEST_BASIS), longest)
        self._room, self._ranks = np.empty((self._length + 1) * size, np.float32), ranks

    def solve(
        self, multiply: LinearMap, right_side: np.ndarray, error: float, least: float, most: int, amplification: float
    ) -> Solved:
        """Until the residual times its amplification is within `error`, or the residual within `least`. Collective.

        A small residual alone proves little, because it hardly shows the modes that A shrinks most. `amplification` is
        what is known of that beforehand. It gives up after `most` products.
        """
        solution, image, residual = np.zeros_like(right_side), np.zeros_like(right_side), right_side
        while max(error / amplification, least) < (left := norm(residual, self._ranks)) < math.inf and most > 0:
            cycle = self.cycle(multiply, residual, max(least, _REACH * left), error, most, amplification)
            if (amplification := cycle.amplification) == math.inf:
                return Solved(solution, False, amplification)
            solution += cycle.best()
            if _REACH * left < max(error / amplification, least) >= cycle.left:
                return Solved(solution, True, amplification)
            multiply(solution, image)
            residual, most = right_side - image, most - len(cycle.target) - 1
        return Solved(solution, left <= max(error / amplification, least), amplification)

    def cycle(
        self,
        multiply: LinearMap,
        right_side: np.ndarray,
        least: float,
        error: float = 0.0,
        most: int = _LONGEST_BASIS,
        amplification: float = 1.0,
    ) -> LeastSquares:
        """One cycle of `solve`, which also ends once the basis is full. It is valid until the next. Collective."""
        length, count, image = min(self._length, most), 0, np.zeros_like(right_side)
        basis = self._room[: (length + 1) * right_side.size].reshape(length + 1, right_side.size)
        inverse, rotations, remainder = np.zeros((length, length)), np.zeros((length, 2)), np.zeros(length + 1)
        remainder[0] = norm(right_side, self._ranks)
        basis[0] = right_side / (remainder[0] or 1)
        while count < length and abs(remainder[count]) > max(error / amplification, least):
            multiply(basis[count].astype(float), image)
            column = orthonormalize(basis[: count + 1], image, self._ranks)
            if (amplification := max(amplification, _add_column(column, inverse, rotations, remainder))) == math.inf:
                break
            basis[count + 1], count = image, count + 1
        return LeastSquares(basis, inverse[:count, :count], remainder[:count], abs(remainder[count]), amplification)


@Kernel
def _add_column(column: np.ndarray, inverse: np.ndarray, rotations: np.ndarray, remainder: np.ndarray) -> float:
    """Extend the factorization QR of Arnoldi's matrix by Givens's rotations. Return the length of the new column of R⁻¹.

    The rows of `inverse` are those columns. The next entry of `remainder` is then the size of the residual.
    """
    last = len(column) - 2
    carried, below, new = column[0], column[last + 1], inverse[last]
    for row in range(last):
        cosine, sine = rotations[row, 0], rotations[row, 1]
        entry, carried = cosine * carried + sine * column[row + 1], cosine * column[row + 1] - sine * carried
        for i in range(row + 1):
            new[i] -= entry * inverse[row, i]
    diagonal, square, new[last] = math.sqrt(carried * carried + below * below), 0.0, 1.0
    if not 0 < diagonal < np.inf:
        return np.inf
    for i in range(last + 1):
        new[i] /= diagonal
        square += new[i] * new[i]
    rotations[last, 0], rotations[last, 1] = carried / diagonal, below / diagonal
    remainder[last + 1] = -rotations[last, 1] * remainder[last]
    remainder[last] *= rotations[last, 0]
    return math.sqrt(square)


@summing_kernel
def _project(rows: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    """Four rows at a time, so that the vector is read less often. The last row fills up the last four."""
    last = len(rows) - 1
    for p in range(0, len(rows), 4):
        q, r, s = min(p + 1, last), min(p + 2, last), min(p + 3, last)
        a = b = c = d = 0.0
        for i in range(uint(vector.size)):
            x = vector[i]
            a, b, c, d = a + rows[p, i] * x, b + rows[q, i] * x, c + rows[r, i] * x, d + rows[s, i] * x
        out[p], out[q], out[r], out[s] = a, b, c, d


@summing_kernel
def _add_rows(rows: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Likewise. The last rows come first, because they are still in the cache."""
    for p in range(len(weights) - 1, -1, -4):
        q, r, s = max(p - 1, 0), max(p - 2, 0), max(p - 3, 0)
        a, b, c, d = weights[p], weights[q] * (p > 0), weights[r] * (p > 1), weights[s] * (p > 2)
        for i in range(uint(out.size)):
            out[i] += a * rows[p, i] + b * rows[q, i] + c * rows[r, i] + d * rows[s, i]
