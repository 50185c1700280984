"""Mean squares of the variables in a packed vector, from their coefficients alone."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from ..jit.kernels import summing_kernel, uint

#: The two columns of a table of mean squares: |mean u|², and the mean of |u − mean u|².
MEAN, DEVIATION = 0, 1

#: A run of consecutive modes that share a variable, a column of that table, and a weight in Parseval's identity.
SEGMENT = np.dtype([(name, uint) for name in ("variable", "column", "start", "stop", "weight")])


class MeanSquares(Protocol):
    """The norm in which errors are measured."""

    #: The layout of the vector, if it is made of orthonormal modes. Kernels then measure what they compute in one pass.
    segments: np.ndarray | None

    def __call__(self, vector: np.ndarray, out: np.ndarray) -> None:
        """Write this rank's share of each variable's mean squares to its row of `out`."""

    def of_sums(self, weights: np.ndarray, vectors: np.ndarray, slots: tuple[int, ...], out: np.ndarray) -> None:
        """The same for Σᵢ weights[row, i] vectors[slots[i]], for each of three rows of `weights` and of `out`, which is 0."""

    def weights(self) -> np.ndarray:
        """The weight of each real number of a vector in its variable's mean square."""


class ModeSquares:
    """Parseval's identity for modes of this type, laid out as `segments` says."""

    segments: np.ndarray | None

    def __init__(self, segments: np.ndarray, dtype: type) -> None:
        self.segments = segments
        self._of_reals = segments = segments.copy()  # The kernels read each complex number as two real ones.
        for end in ("start", "stop") if dtype is complex else ():
            segments[end] *= 2
        self._sum = _sum_squares.bind(segments, then=(np.zeros(2), np.zeros((1, 2))))
        self._sum_three = _sum_three_squares.variants(segments)

    def __call__(self, vector: np.ndarray, out: np.ndarray) -> None:
        self._sum(vector.view(float), out)

    def of_sums(self, weights: np.ndarray, vectors: np.ndarray, slots: tuple[int, ...], out: np.ndarray) -> None:
        self._sum_three[len(slots)](weights, vectors.view(float), slots, out)

    def weights(self) -> np.ndarray:
        segments = self._of_reals
        return np.repeat(segments["weight"].astype(float), (segments["stop"] - segments["start"]).astype(int))


@summing_kernel
def _sum_squares(segments: np.ndarray, numbers: np.ndarray, out: np.ndarray) -> None:
    for variable in range(len(out)):
        out[variable, MEAN] = out[variable, DEVIATION] = 0.0
    for n in range(len(segments)):
        segment, total = segments[n], 0.0
        for m in range(segment.start, segment.stop):
            total += numbers[m] * numbers[m]
        out[segment.variable, segment.column] += segment.weight * total


@summing_kernel
def _sum_three_squares(
    segments: np.ndarray, weights: np.ndarray, numbers: np.ndarray, slots: tuple[int, ...], out: np.ndarray
) -> None:
    for n in range(len(segments)):
        segment, first, second, third = segments[n], 0.0, 0.0, 0.0
        for m in range(segment.start, segment.stop):
            a = b = c = 0.0
            for i in range(len(slots)):
                value = numbers[slots[i], m]
                a, b, c = a + weights[0, i] * value, b + weights[1, i] * value, c + weights[2, i] * value
            first, second, third = first + a * a, second + b * b, third + c * c
        for row, total in enumerate((first, second, third)):
            out[row, segment.variable, segment.column] += segment.weight * total


class Expansion(NamedTuple):
    """How one variable is expanded in orthogonal functions."""

    place: slice  # Where the variable lies in the state vector.
    components: int
    weights: np.ndarray  # The mean square of each function.
    constant: np.ndarray  # The coefficients of the function 1.


class CoefficientSquares:
    """Means in the weight in which the basis functions are orthogonal, which on the sphere is the area."""

    segments: np.ndarray | None = None

    def __init__(self, expansions: list[Expansion], dtype: type) -> None:
        self._expansions, self._reals = expansions, np.dtype(dtype).itemsize // 8

    def __call__(self, vector: np.ndarray, out: np.ndarray) -> None:
        for row, (place, components, weights, constant) in zip(out, self._expansions):
            values = vector[place].reshape(components, constant.size)
            means = values @ (weights * constant)  # One rank holds all of the constant mode.
            deviations = abs(values - np.outer(means, constant))
            row[MEAN], row[DEVIATION] = np.vdot(means, means).real, np.sum(deviations**2 @ weights)

    def of_sums(self, weights: np.ndarray, vectors: np.ndarray, slots: tuple[int, ...], out: np.ndarray) -> None:
        for vector, rows in zip(weights[:, : len(slots)] @ vectors[list(slots)], out):
            self(vector, rows)

    def weights(self) -> np.ndarray:
        return np.concatenate([np.tile(x.weights, x.components) for x in self._expansions]).repeat(self._reals)
