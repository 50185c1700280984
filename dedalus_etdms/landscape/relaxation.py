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
#: The drag falls to no less than this part in a step, and stays this factor above any growth rate.
_FASTEST_FALL, _GROWTH_MARGIN = 0.4, 2
#: The linear solve for a step reduces its residual to this part. A step need not be exact.
_REDUCTION = 1e-3
#: A step that fails is tried again, this many times shorter.
RETREAT = 4
_ROUND_OFF = 1e-12
#: The drag stays within this factor of ρ.
_VAST = 1e12
#: A flow may coarsen for long. The reversed one has no energy to end its wandering.
_MOST_STEPS, _MOST_REVERSED_STEPS, _MOST_KICKS = 1500, 300, 8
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
        return Move(None, RETREAT * drag)
    if (length := terrain.length(step)) > reach:
        return Move(None, 2 * drag * length / reach)
    lag = terrain.respond(None, inertia(step))
    growth = _growth(terrain, residual, lag, drag)
    # Where modes are far from orthogonal, that may show growth which is not there. A second step tells.
    if _GROWTH_MARGIN * growth > _FASTEST_FALL * drag and (again := terrain.solve(multiply, lag, 0.01)) is not None:
        growth = min(growth, _growth(terrain, step, again, drag))
    # A step that is longer than the inverse of that rate would go against the flow.
    if drag < 1.25 * growth:
        return Move(None, _GROWTH_MARGIN * growth)
    multiply(step, solved := np.empty_like(step))
    # What GMRES has left is no sign of nonlinearity, so it is taken out.
    missed = terrain.allowed(terrain.residual(point + step) - residual) + solved - lag
    correction = terrain.solve(multiply, missed, 0.1)
    if correction is None or not (second := terrain.length(correction)) <= _WORST_CONTRACTION * length + _ROUND_OFF:
        return Move(None, RETREAT * drag)
    factor = max(second / (length + _ROUND_OFF) / _CONTRACTION, 1.5 * length / reach, _FASTEST_FALL)
    return Move(
        terrain.constrained(point + terrain.allowed(terrain.cleaned(step + correction))),
        max(factor * drag, _GROWTH_MARGIN * growth),
    )


def _growth(terrain: Terrain, before: np.ndarray, after: np.ndarray, drag: float) -> float:
    """The rate at which a disturbance grows, if a backward Euler step with this drag leads from one to the other."""
    along, square = terrain.dot(terrain.evolves * np.array([before, after]), after)
    return drag * (1 - along / square) if square else 0.0


def seek_by_relaxation(search: Search, index: int | None) -> int | None:
    """Go where the flow goes, or to a saddle of this index. Returns the index of an equilibrium that it has ended on."""
    terrain, start, found = search.terrain, search.point, None
    for _ in range(_MOST_KICKS):
        _relax(search, index or 0)
        if index is None or not search.is_done:
            return None
        prepare_for_rates(terrain, search.point)
        spectrum = undamped_rates(terrain, index)
        if (found := search.index(spectrum)) == index:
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
    """Until the search is done, or stuck, or has outgrown its sizes."""
    terrain, growth, least, directions = search.terrain, 0.0, 0.0, None
    prepare_for_rates(terrain, search.point)
    search.follow_rate()
    drag = terrain.rate
    for _ in range(_MOST_REVERSED_STEPS if index else _MOST_STEPS):
        if search.is_done or search.has_outgrown or not (search.error < math.inf and drag < math.inf):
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
        point, following = euler_step(terrain, search.point, search.residual, drag, _REDUCTION, reversed_along)
        if point is not None and terrain.norm(residual := terrain.residual(point)) < math.inf:
            search.step_to(point, residual)
            return following
        drag = following if point is None else RETREAT * drag
    return math.inf
