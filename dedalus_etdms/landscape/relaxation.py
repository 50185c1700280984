"""Following the flow in long backward Euler steps, which become Newton's as the flow comes to rest.

With the flow reversed along its n leading modes, the saddles of index n are what attracts (E and Zhou, 2011).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .newton import Search
from .spectra import ROUGH, Spectrum, leading_rates, prepare_for_rates, undamped_rates
from .terrain import Terrain

#: The second iteration for a step, as a part of the first: what is aimed at, and what is too much.
_CONTRACTION, _WORST_CONTRACTION = 0.2, 0.5
#: A step that fails is tried again, this many times shorter.
_RETREAT = 4
#: A state or a drag that has grown by the second factor is out of all proportion.
_ROUND_OFF, _VAST = 1e-12, 1e12
_MOST_STEPS, _MOST_KICKS = 1500, 8
#: The part of its size by which a state is pushed off an equilibrium of the wrong kind.
_KICK = 0.02


class Move(NamedTuple):
    """The end of a step, or None if it was too long; and the drag, 1/size, for the next one."""

    point: np.ndarray | None
    drag: float


def euler_step(
    terrain: Terrain,
    point: np.ndarray,
    residual: np.ndarray,
    drag: float,
    reduction: float,
    reversed_along: np.ndarray | None = None,
    reach: float = math.inf,
) -> Move:
    """Two iterations with the present F′. They show how nonlinear the step is, which decides the size of the next."""

    def inertia(direction: np.ndarray) -> np.ndarray:
        if reversed_along is not None:
            direction = direction - 2 * terrain.dot(reversed_along, direction) @ reversed_along
        return drag * direction

    multiply = terrain.operator(inertia)
    if (step := terrain.solve(multiply, terrain.allowed(residual), reduction)) is None:
        return Move(None, _RETREAT * drag)
    if (length := terrain.length(step)) > reach:
        return Move(None, 2 * drag * length / reach)
    lag = terrain.respond(None, inertia(step))
    # The rate at which the step's own shape grows. A step that is longer than its inverse would go against the flow.
    along, square = terrain.dot(terrain.evolves * np.array([residual, lag]), lag)
    growth = drag * (1 - along / square) if square else 0.0
    if drag < 1.25 * growth:
        return Move(None, 2 * growth)
    multiply(step, solved := np.empty_like(step))
    # What GMRES has left is no sign of nonlinearity, so it is taken out.
    missed = terrain.allowed(terrain.residual(point + step) - residual) + solved - lag
    correction = terrain.solve(multiply, missed, 0.1)
    if correction is None or not (second := terrain.length(correction)) <= _WORST_CONTRACTION * length + _ROUND_OFF:
        return Move(None, _RETREAT * drag)
    factor = max(second / (length + _ROUND_OFF) / _CONTRACTION, 1.5 * length / reach, 0.4)
    return Move(
        terrain.constrained(point + terrain.allowed(terrain.cleaned(step + correction))),
        max(factor * drag, 2 * growth),
    )


def seek_by_relaxation(search: Search, index: int | None) -> int | None:
    """Go where the flow goes, or to a saddle of this index. Returns the index of an equilibrium that it has ended on."""
    terrain, start, found = search.terrain, search.point, None
    for _ in range(_MOST_KICKS):
        _relax(search, index or 0)
        if index is None or not search.is_done:
            return None
        prepare_for_rates(terrain, search.point)
        spectrum = undamped_rates(terrain, index)
        if (found := spectrum.unstable) == index:
            break
        if found < index:
            spectrum = leading_rates(terrain, index + spectrum.neutral, ROUGH)
        if (kick := _kick(terrain, spectrum, index)) is None:
            break
        # Leave toward the side that the search came from.
        side = math.copysign(1, terrain.dot(kick, start - search.point)[0] + 1e-9)
        search.move_to(terrain.constrained(search.point + side * _KICK * terrain.size(search.point) * kick))
    return found if search.is_done else None


def _kick(terrain: Terrain, spectrum: Spectrum, index: int) -> np.ndarray | None:
    """A unit vector among the first modes that are of the wrong kind. It is the same on any number of ranks."""
    wrong = range(index, spectrum.unstable) or range(spectrum.unstable + spectrum.neutral, len(spectrum.rates))
    if not wrong:
        return None
    rates = spectrum.rates.real
    modes = np.array([spectrum.mode(n) for n in wrong if rates[wrong[0]] - rates[n] <= spectrum.neutral_below])
    gram = np.array([terrain.dot(modes, mode) for mode in modes])
    kick = np.linalg.lstsq(gram, terrain.dot(modes, terrain.random()), rcond=1e-8)[0] @ modes
    return kick / (terrain.norm(kick) or 1)


def _relax(search: Search, index: int) -> None:
    """Until the search is done, or stuck, or has run away."""
    terrain, growth, least, directions = search.terrain, 0.0, 0.0, None
    prepare_for_rates(terrain, search.point)
    search.follow_rate()
    drag = terrain.rate
    for _ in range(_MOST_STEPS):
        if search.is_done or not (search.error < math.inf and drag < math.inf and terrain.size(search.point) < _VAST):
            return
        search.linearize(growth)
        if index:
            spectrum = leading_rates(terrain, index, float(np.clip(search.error, ROUGH, 3e-3)), near=directions)
            directions, growth = spectrum.space.basis, spectrum.growth
            search.follow_rate()
            # Reversed, a decaying mode repels. A longer step would not show that.
            least = -2 * spectrum.rates.real.min(initial=0)
        drag = _take_step(search, max(drag, least, terrain.rate / _VAST), directions)


def _take_step(search: Search, drag: float, reversed_along: np.ndarray | None) -> float:
    """Shorten it until it succeeds. Returns the drag for the next step, which is infinite if none does."""
    terrain = search.terrain
    while drag < _VAST * terrain.rate:
        point, following = euler_step(terrain, search.point, search.residual, drag, search.reduction, reversed_along)
        if point is not None and terrain.norm(residual := terrain.residual(point)) < math.inf:
            search.move_to(point, residual)
            return following
        drag = following if point is None else _RETREAT * drag
    return math.inf
