"""Following a branch: the length of each step, and what happens between two points."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..errors import ConvergenceError
from .arcs import Arc, LostError, Node
from .spectra import EXACT, Spectrum, leading_rates, prepare_for_rates, undamped_rates
from .terrain import Terrain

#: Steps, in the units of an `Arc`.
_FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 0.01, 0.05, 1e-8
#: The angle by which the branch should turn in a step. Twice that is too much.
_TURN = 0.25
#: The part of a step beside a fold within which a bifurcation cannot be told from it.
_BESIDE = 1e-3


class Point(NamedTuple):
    """One entry of a branch."""

    node: Node
    unstable: int
    kind: str = ""  # Or "fold", or "bifurcation".


class Follower:
    """Iterating over it gives the points in order, and raises ConvergenceError if the branch is lost."""

    def __init__(
        self, terrain: Terrain, set_value: Callable[[float], None], bounds: tuple[float, float], tolerance: float
    ) -> None:
        self._terrain, self._bounds, self._tolerance = terrain, bounds, tolerance
        self._arc_from = lambda node: Arc(terrain, set_value, bounds, node, tolerance)
        self._set_value = set_value

    def points(self, point: np.ndarray, value: float, sense: float) -> Iterator[Point]:
        """From this equilibrium, at first with the parameter moving in this sense, to a bound or back to the start."""
        terrain, (low, high), step = self._terrain, self._bounds, _FIRST_STEP
        try:
            prepare_for_rates(terrain, point)
            node = first = self._at_value(point, value, sense)
            if not terrain.norm(point) and terrain.norm(node.direction):  # The state has no size of its own yet.
                terrain.measure(terrain.state(node.direction * (high - low) / node.slope))
                node = first = self._at_value(point, value, sense)
            spectrum = undamped_rates(terrain)
            yield Point(node, spectrum.unstable)
            while node.value < high if node.slope > 0 else node.value > low:
                points, spectrum, step = self._advance(node, spectrum, step)
                yield from points
                if node is not first and self._passes(first, node, points[-1].node):
                    return
                node = points[-1].node
        except LostError:
            raise ConvergenceError(
                "The branch cannot be followed, because Newton's method fails however short the step. It may end there, "
                "or need a finer grid."
            ) from None

    def _at_value(self, point: np.ndarray, value: float, sense: float) -> Node:
        node = self._arc_from(Node(point, value, 0 * point, sense)).corrected(point, value)
        return node._replace(value=value)

    def _passes(self, first: Node, before: Node, after: Node) -> bool:
        """Whether a step has come back to the first point, as it does on a closed branch."""
        norm, span = self._terrain.norm, after.value - before.value
        if span * first.slope <= 0 or not 0 < (share := (first.value - before.value) / span) <= 1:
            return False
        chord = after.point - before.point
        length = math.hypot(norm(chord), span / (self._bounds[1] - self._bounds[0]))
        return norm(before.point + share * chord - first.point) < _TURN * length

    def _advance(self, node: Node, spectrum: Spectrum, step: float) -> tuple[list[Point], Spectrum, float]:
        """The points of one step, the spectrum at the last, and the length of the next step."""
        self._set_value(node.value)
        self._terrain.linearize(node.point)
        self._terrain.adapt(spectrum.growth)
        while step >= _SHORTEST_STEP:
            arc = self._arc_from(node)
            try:
                if (turn := arc.turn(arc.at(step))) <= 2 * _TURN:
                    points, spectrum = self._along(arc, step, spectrum)
                    return (
                        points,
                        spectrum,
                        min(step * float(np.clip(_TURN / (turn or _TURN / 2), 0.5, 1.5)), _LONGEST_STEP),
                    )
            except LostError:
                pass
            step /= 2
        raise LostError

    def _along(self, arc: Arc, end: float, before: Spectrum) -> tuple[list[Point], Spectrum]:
        (low, high), start, node = self._bounds, arc.at(0), arc.at(end)
        fold = None
        if start.slope * node.slope < 0:  # The parameter's error at a fold is the square of the distance's.
            fold = arc.zero_of(lambda x: x.slope, 0, end, math.sqrt(self._tolerance) * end)
        if outside := [x for x in (fold, end) if x is not None and not low <= arc.at(x).value <= high]:
            bound = high if arc.at(outside[0]).value > high else low
            end = arc.zero_of(lambda x: x.value - bound, 0, outside[0], self._tolerance)
            node, fold = arc.at(end)._replace(value=bound), fold if fold is not None and fold < end else None
        after = self._undamped(arc, end, before)
        if fold is None:
            points = self._bifurcations(arc, (0, before), (end, after))
        elif abs(after.unstable - before.unstable) == 1:
            points = [Point(arc.at(fold), min(before.unstable, after.unstable), "fold")]
        else:
            near = max(fold - _BESIDE * end, 0), min(fold + _BESIDE * end, end)
            left, right = ((x, self._undamped(arc, x, before)) for x in near)
            points = self._bifurcations(arc, (0, before), left)
            points.append(Point(arc.at(fold), min(left[1].unstable, right[1].unstable), "fold"))
            if abs(left[1].unstable - right[1].unstable) > 1:
                points.append(points[-1]._replace(kind="bifurcation"))
            points += self._bifurcations(arc, right, (end, after))
        return [*points, Point(node, after.unstable)], after

    def _undamped(self, arc: Arc, distance: float, like: Spectrum) -> Spectrum:
        arc.at(distance)
        return undamped_rates(self._terrain, len(like.rates))

    def _bifurcations(self, arc: Arc, first: tuple[float, Spectrum], last: tuple[float, Spectrum]) -> list[Point]:
        """Where rates cross the imaginary axis between two distances. Those that cross together make one point."""
        (low, before), (high, after), terrain = first, last, self._terrain
        crossing, neutral = range(*sorted([before.unstable, after.unstable])), min(before.neutral, after.neutral)

        def real_parts() -> np.ndarray:
            rates = leading_rates(terrain, crossing.stop + neutral, EXACT).rates.real
            # The neutral rates lie among those that cross, but add nothing to a sum.
            return np.array([rates[n : n + neutral + 1].sum() for n in crossing])

        def crossing_of(n: int) -> float:
            return arc.zero_of(lambda _: float(real_parts()[n]), low, high, self._tolerance)

        found, settled = {}, np.zeros(len(crossing), bool)
        for n in range(len(crossing)):
            if not settled[n]:
                distance = crossing_of(n)
                found[distance] = Point(arc.at(distance), crossing[n], "bifurcation")
                if n + 1 < len(crossing):
                    settled |= abs(real_parts()) <= before.neutral_below
        return [found[distance] for distance in sorted(found)]
