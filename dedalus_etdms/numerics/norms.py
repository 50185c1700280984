"""Mean squares of the variables in a packed vector, from their coefficients alone."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from ..machine.jit import summing_kernel, uint

#: The two columns of a table of mean squares: |mean u|², and the mean of |u − mean u|².
MEAN, DEVIATION = 0, 1

#: A stretch of modes that belong to one variable and one column, and have one weight in Parseval's identity.
SEGMENT = np.dtype([(name, uint) for name in ("variable", "column", "start", "stop", "weight")])


class MeanSquares(Protocol):
    """The norm in which errors are measured."""

    #: The layout of the vector, if it is made of Fourier modes. Kernels then measure what they compute in one pass.
    segments: np.ndarray | None

    def __call__(self, vector: np.ndarray, out: np.ndarray) -> None:
        """Write this rank's share of each variable's mean squares to its row of `out`."""


class ModeSquares:
    """Parseval's identity for complex Fourier modes, laid out as `segments` says."""

    segments: np.ndarray | None

    def __init__(self, segments: np.ndarray) -> None:
        self.segments = segments
        self._sum = _sum_squares.bind(segments, then=(np.zeros(2), np.zeros((1, 2))))

    def __call__(self, vector: np.ndarray, out: np.ndarray) -> None:
        self._sum(vector.view(float), out)


@summing_kernel
def _sum_squares(segments: np.ndarray, numbers: np.ndarray, out: np.ndarray) -> None:
    for variable in range(len(out)):
        out[variable, MEAN] = out[variable, DEVIATION] = 0.0
    for n in range(len(segments)):
        segment, total = segments[n], 0.0
        for m in range(uint(2) * segment.start, uint(2) * segment.stop):
            total += numbers[m] * numbers[m]
        out[segment.variable, segment.column] += segment.weight * total


class Expansion(NamedTuple):
    """How one variable is expanded in orthogonal functions."""

    place: slice  # In the vector.
    components: int
    weights: np.ndarray  # The mean square of each function.
    constant: np.ndarray  # The coefficients of the function 1.


class CoefficientSquares:
    """Means in the weight in which the basis functions are orthogonal, which on the sphere is the area."""

    segments: np.ndarray | None = None

    def __init__(self, expansions: list[Expansion]) -> None:
        self._expansions = expansions

    def __call__(self, vector: np.ndarray, out: np.ndarray) -> None:
        for row, (place, components, weights, constant) in zip(out, self._expansions):
            values = vector[place].reshape(components, constant.size)
            means = values @ (weights * constant)  # One rank holds all of the constant mode.
            deviations = abs(values - np.outer(means, constant))
            row[MEAN], row[DEVIATION] = np.vdot(means, means).real, np.sum(deviations**2 @ weights)
