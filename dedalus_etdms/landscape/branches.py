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
#: On a straight part, the derivative of the state by the parameter changes by less than this part in a step.
_STRAIGHT = 0.02
#: The part of a step beside a fold within which a bifurcation cannot be told from it.
_BESIDE = 0.02

#: A distance along an arc, and the rates there.
Sample = tuple[float, Spectrum]


class Point(NamedTuple):
    """One entry of a branch."""

    node: Node
    unstable: int
    kind: str = ""  # Or "fold", or "bifurcation".


class Follower:
    """Finds the points of a branch in order, and raises ConvergenceError if the branch is lost."""

    def __init__(
        self, terrain: Terrain, set_value: Callable[[float], None], bounds: tuple[float, float], tolerance: float
    ) -> None:
        self._terrain, self._bounds, self._tolerance = terrain, bounds, tolerance
        self._arc_from = lambda node: Arc(terrain, set_value, bounds, node, tolerance)
        self._set_value = set_value

    def points(self, point: np.ndarray, value: float, sense: float) -> Iterator[Point]:
        """From this equilibrium, at first with the parameter moving in this sense, to a bound or back to the start.

        Each is in the terrain's present sizes, which may change before the next.
        """
        terrain, (low, high), step = self._terrain, self._bounds, _FIRST_STEP
        try:
            prepare_for_rates(terrain, point)
            node = first = self._at_value(point, value, sense)
            if not terrain.norm(point) and terrain.norm(node.direction):  # The state has no size of its own yet.
                terrain.measure(terrain.sizes(terrain.state(node.direction * (high - low) / node.slope)))
                node = first = self._at_value(point, value, sense)
            spectrum, first_sizes = undamped_rates(terrain), terrain.yardsticks
            yield Point(node, spectrum.unstable)
            while node.value < high if node.slope > 0 else node.value > low:
                points, spectrum, step = self._advance(node, spectrum, step)
                yield from points
                if node is not first and self._passes(first, node, points[-1].node):
                    return
                node, first = self._remeasured(first_sizes, points[-1].node, first)
        except LostError:
            raise ConvergenceError(
                "The branch cannot be followed, because Newton's method fails however short the step. It may end there, "
                "or need a finer grid."
            ) from None

    def _remeasured(self, least: np.ndarray, *nodes: Node) -> list[Node]:
        """In the sizes at the first of them, or the `least`. Otherwise a variable that has grown would hide the others."""
        terrain = self._terrain
        states = [(terrain.state(x.point), terrain.state(x.direction)) for x in nodes]
        terrain.measure(np.maximum(least, terrain.sizes(states[0][0])), trusted=True)
        return [x._replace(point=terrain.vector(a), direction=terrain.vector(b)) for x, (a, b) in zip(nodes, states)]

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
                    factor = float(np.clip(_TURN / (turn or _TURN / 2), 0.5, 1.5))
                    return points, spectrum, min(factor * step, self._longest_step(arc, node, points[-1].node))
            except LostError:
                pass
            step /= 2
        raise LostError

    def _longest_step(self, arc: Arc, before: Node, after: Node) -> float:
        """Where the state is linear in the parameter it may double, as it must to leave a tiny first value behind."""
        norm, old, new = self._terrain.norm, before.direction * after.slope, after.direction * before.slope
        is_straight = norm(new - old) <= _STRAIGHT * norm(old)
        return max(_LONGEST_STEP, is_straight * _FIRST_STEP / max(arc.share_of_parameter, _FIRST_STEP))

    def _along(self, arc: Arc, end: float, before: Spectrum) -> tuple[list[Point], Spectrum]:
        (low, high), node, near = self._bounds, arc.at(end), []
        if arc.at(0).slope * node.slope < 0:
            rough = arc.turning_point(0, end)[0]
            near = [max(rough - _BESIDE * end, 0), min(rough + _BESIDE * end, end)]
        if outside := [x for x in (*near, end) if not low <= arc.at(x).value <= high]:
            bound = high if arc.at(outside[0]).value > high else low
            inside = max(x for x in (0, *near) if x < outside[0] or not x)
            end = arc.zero_of(lambda x: x.value - bound, inside, outside[0], self._tolerance)
            node, near = arc.at(end)._replace(value=bound), near if near and near[1] < end else []
        last = end, self._undamped(arc, end, before)
        points = self._around_turn(arc, (0, before), near, last) if near else self._bifurcations(arc, (0, before), last)
        return [*points, Point(node, last[1].unstable)], last[1]

    def _around_turn(self, arc: Arc, first: Sample, near: list[float], last: Sample) -> list[Point]:
        """At a fold one rate changes its sign. If none does, the branch turns as it crosses another, at a pitchfork."""
        turn, counts = arc.turning_point(*near)[1], (first[1].unstable, last[1].unstable)
        if abs(counts[0] - counts[1]) == 1:
            return [Point(turn, min(counts), "fold")]
        left, right = ((x, self._undamped(arc, x, first[1])) for x in near)
        change, fewer = abs(left[1].unstable - right[1].unstable), min(left[1].unstable, right[1].unstable)
        if not change and counts[0] == counts[1]:
            return [Point(turn, fewer, "bifurcation")]
        kinds = ["fold"] * (change > 0) + ["bifurcation"] * (change != 1)
        here = [Point(turn, fewer, kind) for kind in kinds]
        return [*self._bifurcations(arc, first, left), *here, *self._bifurcations(arc, right, last)]

    def _undamped(self, arc: Arc, distance: float, like: Spectrum) -> Spectrum:
        prepare_for_rates(self._terrain, arc.at(distance).point)
        return undamped_rates(self._terrain, len(like.rates))

    def _bifurcations(self, arc: Arc, first: Sample, last: Sample) -> list[Point]:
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
