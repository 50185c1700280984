"""Newton's method for x = g(x), with GMRES for its linear systems. The map g holds the preconditioner."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ..parallel.ranks import Ranks
from .krylov import Gmres, LinearMap, Solved, norm

#: After the second iteration each must move the point by less than this part of the one before.
_MOST_ITERATIONS, _SLOWEST = 16, 0.9
#: The most products in one solve.
_MOST_PRODUCTS = 1000
#: A residual of this part of the point is round-off.
_ROUND_OFF = 1e-14
#: Up to this many real unknowns, inverting the Jacobian costs no more than the products that fill it.
_LARGEST_DENSE = 600
#: The products of a solve with a fresh inverse.
_FEWEST_PRODUCTS = 4
#: The next system is taken to amplify by at least this part of what the last one did.
_REMEMBERED = 0.9


class FixedPoint(Protocol):
    """The map g. Both methods are collective."""

    def image(self, point: np.ndarray, out: np.ndarray) -> None: ...

    def derivative(self, point: np.ndarray) -> LinearMap:
        """g′ at the point whose image was taken last."""


class Experience(NamedTuple):
    """What one solve passes on to the next, whose system is alike."""

    #: As in `Solved`, and the products of the latest solve.
    amplification: float = 1.0
    products: int = 0
    #: For a small system, the inverse of an earlier I − g′; and the products that a fresh one would have saved so far.
    inverse: np.ndarray | None = None
    wasted: int = 0


class NewtonKrylov:
    """A small system gets a dense inverse once GMRES has spent as many products as that takes."""

    def __init__(self, places: list[slice], dtype: type, ranks: Ranks) -> None:
        """`places` are those of the variables in a vector."""
        self._dtype, self._ranks, numbers = dtype, ranks, np.dtype(dtype).itemsize // 8
        self._counts = [numbers * (place.stop - place.start) for place in places]
        self._size, largest = sum(self._counts), int(ranks.max(sum(self._counts)))
        self._gmres, self._may_invert = Gmres(self._size, ranks), ranks.size == 1 and largest <= _LARGEST_DENSE

    def solve(
        self,
        problem: FixedPoint,
        point: np.ndarray,
        scales: np.ndarray,
        error_for: Callable[[float], float],
        experience: Experience,
    ) -> tuple[bool, Experience]:
        """Move the point until its error is small enough, and tell whether it got there. Collective.

        Each variable counts with its positive scale. `error_for` takes the first residual. The image of the final point
        is the last that was taken. That point is itself a linearized image, and so conserves whatever g does.
        """
        weights, ranks = np.repeat(scales, self._counts), self._ranks
        image, real_point = np.zeros_like(point), point.view(float)
        least = _ROUND_OFF * norm(weights * real_point, ranks)
        experience = experience._replace(amplification=max(_REMEMBERED * experience.amplification, 1), products=0)
        error, gain, moved = 0.0, 1.0, math.inf
        for count in range(_MOST_ITERATIONS + 1):
            problem.image(point, image)
            left = norm(residual := weights * (image.view(float) - real_point), ranks)
            if count and (gain * left <= error or left <= 100 * least):
                return True, experience
            if not left < math.inf or count == _MOST_ITERATIONS:
                break
            error = error or error_for(left)
            multiply = self.operator(problem.derivative(point), weights)
            solved, experience = self.solve_linear(multiply, residual, weights, error, least, experience)
            moved, before = norm(solved.solution, ranks), moved
            if not (solved.converged and (count < 2 or moved < _SLOWEST * before)):
                break
            multiply(solved.solution, product := np.empty_like(residual))
            real_point += (solved.solution + residual - product) / weights
            gain = moved / (left or 1)
        return False, experience

    def operator(self, derivative: LinearMap, weights: np.ndarray) -> LinearMap:
        """I − g′, on real vectors whose entries have been multiplied by the weights."""
        image: np.ndarray = np.zeros(self._size).view(self._dtype)
        units = 1 / weights

        def multiply(vector: np.ndarray, out: np.ndarray) -> None:
            derivative(np.multiply(vector, units, out=out).view(self._dtype), image)
            np.subtract(vector, np.multiply(image.view(float), weights, out=out), out=out)

        return multiply

    def solve_linear(
        self,
        multiply: LinearMap,
        right_side: np.ndarray,
        weights: np.ndarray,
        error: float,
        least: float,
        experience: Experience,
    ) -> tuple[Solved, Experience]:
        """As `Gmres.solve`, for what `operator` returns. Collective."""
        amplification, products, inverse, wasted = experience
        if self._may_invert and wasted > self._size:
            inverse, amplification, wasted = self._inverse(multiply, weights), 1.0, 0
        if inverse is not None and not (self._may_invert and len(inverse) == self._size):  # It is from other ranks.
            inverse = None
        precondition = lambda x: x if inverse is None else weights * (inverse @ (x / weights))
        count = 0

        def counted(vector: np.ndarray, out: np.ndarray) -> None:
            nonlocal count
            multiply(vector, out)
            out[:], count = precondition(out), count + 1

        # An inverse lengthens the round-off of the residual too.
        least *= 1 if inverse is None else 100
        solved = self._gmres.solve(counted, precondition(right_side), error, least, _MOST_PRODUCTS, amplification)
        amplification = solved.amplification if solved.converged else amplification
        return solved, Experience(amplification, products + count, inverse, wasted + max(count - _FEWEST_PRODUCTS, 0))

    def _inverse(self, multiply: LinearMap, weights: np.ndarray) -> np.ndarray | None:
        """Without the weights, which change from one solve to the next. None if there is none."""
        columns = np.empty((self._size, self._size))
        for unit, column in zip(np.eye(self._size), columns):
            multiply(unit, column)
        try:
            inverse = np.linalg.inv(columns.T) * weights / weights[:, None]
        except np.linalg.LinAlgError:
            return None
        return inverse if np.isfinite(inverse).all() else None
