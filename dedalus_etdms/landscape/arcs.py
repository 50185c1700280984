"""Keller's pseudo-arclength method: the points of a branch near a known one."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .newton import forcing_term
from .spectra import NEUTRAL
from .terrain import Terrain

_MOST_ITERATIONS = 9
#: A residual of this part of the tolerance needs no further iteration.
_SPARE = 1e-3
#: For the derivative by the parameter, as a part of its range.
_DIFFERENCE = 1e-5
_TANGENT_ACCURACY = 1e-6


class LostError(Exception):
    """The corrector does not find the branch."""


class Node(NamedTuple):
    """A point of a branch, and the direction of the branch there, in any length."""

    point: np.ndarray
    value: float  # Of the parameter.
    direction: np.ndarray
    slope: float  # Of the parameter.


class Arc:
    """The branch beyond a node. Distances count along its direction, in units of the state's size and of the bounds.

    An extended vector has one more entry, which is the parameter's on the first rank and 0 on the others.
    """

    def __init__(
        self,
        terrain: Terrain,
        set_value: Callable[[float], None],
        bounds: tuple[float, float],
        start: Node,
        tolerance: float,
    ) -> None:
        self._terrain, self._set_value, self._bounds, self._tolerance = terrain, set_value, bounds, tolerance
        self._size, self._width = terrain.size(start.point), bounds[1] - bounds[0]
        self._tangent = self._unit(start)
        self._start, self._known = start, dict[float, Node]()

    def _extended(self, vector: np.ndarray, number: float) -> np.ndarray:
        return np.append(vector, number * self._size / self._width * self._terrain.ranks.is_root)

    def _number(self, extended: np.ndarray) -> float:
        return float(self._terrain.ranks.sum(extended[-1:].copy())[0]) * self._width / self._size

    def _unit(self, node: Node) -> np.ndarray:
        extended = self._extended(node.direction, node.slope)
        return extended / self._terrain.norm(extended)

    @property
    def share_of_parameter(self) -> float:
        """The part of the bounds that it covers in a unit of distance, at the start."""
        return abs(self._number(self._tangent)) * self._size / self._width

    def turn(self, node: Node) -> float:
        """The angle between the directions at the start and at this node."""
        return float(np.arccos(np.clip(self._terrain.dot(self._tangent, self._unit(node))[0], -1, 1)))

    def at(self, distance: float) -> Node:
        """The terrain is left linearized there, with the parameter set. Raises LostError."""
        if known := self._known.get(distance):
            self._set_value(known.value)
            self._terrain.linearize(known.point)
            return known
        near, node = min([*self._known.items(), (0.0, self._start)], key=lambda pair: abs(pair[0] - distance))
        unit = self._unit(node)
        step = (distance - near) * self._size / self._terrain.dot(self._tangent, unit)[0] * unit
        found = self.corrected(node.point + step[:-1], node.value + self._number(step))
        moved = self._extended(found.point - node.point, found.value - node.value)
        if self._terrain.norm(moved - step) > 0.5 * self._terrain.norm(step) + 1e-6:  # It is on another branch.
            raise LostError
        self._known[distance] = found
        return found

    def zero_of(self, function: Callable[[Node], float], low: float, high: float, accuracy: float) -> float:
        """The distance at which it changes its sign. Without such a change, the end at which it is nearer to 0."""
        from scipy.optimize import brentq  # Its import would add 0.1 s to every run.

        values: dict[float, float] = {}
        value = lambda x: values[x] if x in values else values.setdefault(x, function(self.at(x)))
        if value(low) * value(high) >= 0:
            return min(values, key=lambda x: abs(values[x]))
        return float(brentq(value, low, high, xtol=accuracy, disp=False))

    def turning_point(self, low: float, high: float) -> tuple[float, Node]:
        """Its distance and its node, by Hermite's interpolation between two distances.

        Newton's method could not find it precisely where the branch meets another, as it does at a pitchfork.
        """
        from scipy.interpolate import CubicHermiteSpline  # Its import would add 0.1 s to every run.

        points, values, directions, slopes = zip(self.at(low), self.at(high))
        value = CubicHermiteSpline([low, high], values, slopes)
        distance = min(value.derivative().roots(), key=lambda x: abs(2 * x - low - high), default=low)
        point = CubicHermiteSpline([low, high], np.array(points), np.array(directions))
        return float(distance), Node(point(distance), float(value(distance)), point(distance, 1), 0.0)

    def corrected(self, point: np.ndarray, value: float) -> Node:
        """By Newton's method, across the direction at the start. The node's direction is the derivative by the distance."""
        terrain, before = self._terrain, np.inf
        for _ in range(_MOST_ITERATIONS):
            self._set_value(value)
            residual = terrain.residual(point := terrain.constrained(point))
            error = terrain.norm(residual) / self._size
            if not error < max(before, self._tolerance):
                break
            solve = self._solver(point, value, residual)
            # The error of the state exceeds its residual, so one more iteration follows unless that is tiny.
            if min(before, error / _SPARE) <= self._tolerance:
                direction = solve(self._extended(0 * point, self._width), _TANGENT_ACCURACY, 0.0)
                return Node(point, value, direction[:-1], self._number(direction))
            reduction = forcing_term(error, _SPARE * self._tolerance)
            # Without a little drag, round-off would cause long steps along neutral directions.
            step, before = solve(self._extended(terrain.allowed(residual), 0), reduction, NEUTRAL * terrain.rate), error
            point, value = point + step[:-1], value + self._number(step)
        raise LostError

    def _solver(
        self, point: np.ndarray, value: float, residual: np.ndarray
    ) -> Callable[[np.ndarray, float, float], np.ndarray]:
        """For the linearized equations, with the distance as the last one."""
        terrain, samples = self._terrain, []
        # The difference is one-sided, because F need not be defined beyond the bounds.
        step = _DIFFERENCE * self._width * (1 if 2 * value < sum(self._bounds) else -1)
        for multiple in (2, 1):
            self._set_value(value + multiple * step)
            samples.append(terrain.residual(point))
        self._set_value(value)
        terrain.linearize(point)
        by_value = terrain.allowed(4 * samples[1] - samples[0] - 3 * residual) / (2 * step)

        def solve(right_side: np.ndarray, reduction: float, drag: float) -> np.ndarray:
            inner = terrain.operator(lambda direction: drag * direction)

            def multiply(vector: np.ndarray, out: np.ndarray) -> None:
                inner(vector[:-1], out[:-1])
                out[:-1] -= self._number(vector) * by_value
                out[-1] = terrain.dot(self._tangent, vector)[0] * terrain.ranks.is_root

            if (solution := terrain.solve(multiply, right_side, reduction)) is None:
                raise LostError
            return np.append(terrain.allowed(terrain.cleaned(solution[:-1])), solution[-1])

        return solve
