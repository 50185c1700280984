"""What must be known of a problem before a search: its time scales, and what it conserves."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..numerics.eigenvalues import outer_values
from .call import Call
from .terrain import MARGIN, Terrain

#: The search for fast modes lowers the shift by this factor at a time, and sees rates from this part of the shift on.
_STRIDE, _VISIBLE = 8.0, 0.05
#: A combination of integrals is conserved if its change is below this part of the state's.
_UNCHANGED = 1e-8
#: A source or a nonlinear term counts if it changes a variable by this part of its size.
_NOTICEABLE = 1e-3
#: The response to a relative change this small is linear, but for round-off.
_NUDGE = 1e-7
#: A variable can be solved for in its own size if round-off is below this part of that.
_RESOLVED = 1e-11


class FastModes(NamedTuple):
    """About the fastest growth, and the highest frequency of a wave that is hardly damped."""

    growth: float
    frequency: float


def surveyed(call: Call, *states: np.ndarray) -> Terrain:
    """The terrain around these states, linearized at its origin. Collective."""
    terrain = Terrain(call, *states)
    # This keeps ρ positive where F′ is 0, and P regular where the left side grows.
    least = _rate_of_smooth_modes(terrain) / 4
    terrain.least_rate = max(least, MARGIN * fast_modes(terrain, least, of_left_side=True).growth)
    terrain.linearize(terrain.origin)
    terrain.adapt()
    measure_variables(terrain, terrain.state(terrain.origin), terrain.sizes(*states))
    find_conserved(terrain)
    return terrain


def measure_variables(terrain: Terrain, state: np.ndarray, sizes: np.ndarray) -> None:
    """Scale them by these sizes, as far as those mean something near this state.

    A variable that is tiny beside another may be in other units, or may stand for 0. In the second case it gets the
    size of the largest, or more if the others drive it to more, as they may a velocity.
    """
    terrain.measure(sizes)
    if not (small := terrain.small).any():
        return
    terrain.linearize(point := terrain.vector(state))
    others = ~terrain.by_entry(small) * terrain.respond(None, terrain.rate * terrain.smooth)
    driven = _sizes(terrain, terrain.respond(others, terrain.rate * others) / (terrain.length(others) or 1))
    own = _own_sizes(terrain, point, sizes)
    found = small * np.where(own > 0, own, driven * (driven > terrain.largest))
    terrain.measure(np.where(found > 0, found, sizes), trusted=found > 0)


def _own_sizes(terrain: Terrain, point: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """0 unless a small variable's equation has a source or is nonlinear at its size, and has far less round-off."""
    entries = terrain.by_entry(terrain.small)
    less, present, more = (terrain.residual(point + part * entries * point) for part in (-0.5, 0, 0.5))
    without = 2 * less - present  # F need not be defined at 0 itself.
    source, bend = _sizes(terrain, without), _sizes(terrain, more - 2 * present + less)
    nudge = terrain.allowed(_NUDGE * (point + entries * without))
    terrain.operator(lambda _: 0.0)(nudge, expected := np.empty_like(nudge))
    round_off = _sizes(terrain, terrain.allowed(terrain.residual(point + nudge) - present) + expected)
    own = np.maximum(sizes, source)
    return np.where((np.maximum(source, bend) > _NOTICEABLE * sizes) & (round_off < _RESOLVED * own), own, 0)


def _sizes(terrain: Terrain, vector: np.ndarray) -> np.ndarray:
    return terrain.sizes(terrain.state(vector))


def _rate_of_smooth_modes(terrain: Terrain) -> float:
    """Under the left side alone. The shift falls until it is like that rate, or until only neutral modes are left."""
    shift, rate, best = terrain.fastest_rate, 0.0, 0.0
    while shift > 1e-16 * terrain.fastest_rate and best < 0.5:
        smooth = terrain.respond(None, shift * terrain.smooth, shift)
        later = terrain.respond(None, shift * smooth, shift)
        if (share := terrain.length(smooth - later) / (terrain.length(later) or 1)) < best > _VISIBLE**2:
            break
        rate, best, shift = shift * share, share, shift * np.clip(2 * share, _STRIDE**-3, 1 / 4)
    return rate


def fast_modes(terrain: Terrain, least: float, of_left_side: bool = False) -> FastModes:
    """From ever longer semi-implicit Euler steps. Modes that are far slower than `least` are not seen."""
    vector, shift, frequency = terrain.random(), max(terrain.fastest_rate, _STRIDE**2 * least), 0.0

    def step(shift: float, direction: np.ndarray) -> np.ndarray:
        return terrain.respond(None if of_left_side else direction, shift * direction, shift)

    while shift >= least > 0:
        for _ in range(3):  # Where modes are far from orthogonal, a first estimate may show growth that is not there.
            factors, vector = outer_values(partial(step, shift), vector, 10, terrain.ranks)
            if (largest := float(factors.real.max())) < 1 + _VISIBLE:
                break
        else:
            return FastModes(shift * (1 - 1 / largest if of_left_side else min(largest - 1, 1)), frequency)
        rates = shift * (1 - 1 / factors[abs(factors) > 1 / _STRIDE])
        waves = rates.imag[rates.imag > np.maximum(MARGIN * abs(rates.real), 2 * _VISIBLE * shift)]
        shift, frequency = shift / _STRIDE, max(frequency, waves.max(initial=0))
    return FastModes(0.0, frequency)


def find_conserved(terrain: Terrain) -> None:
    """Tell the terrain the combinations of the variables' integrals that no linearized step changes."""
    rows, rate, origin = terrain.integrals(), terrain.rate, terrain.origin
    lengths = np.sqrt(terrain.ranks.sum(np.asarray(rows.multiply(rows).sum(axis=1)).ravel()))
    combinations = np.diag(1 / np.where(lengths > 0, lengths, 1))[lengths > 0]
    terrain.conserve(np.zeros((0, origin.size)))
    noise = terrain.respond(None, rate * terrain.smooth)
    # At the origin itself an integral may stand still by accident, as that of u does for u′ = u² at u = 0.
    near = origin + 0.01 * terrain.size(origin) * noise / (terrain.norm(noise) or 1)
    terrain.linearize(near if terrain.norm(terrain.residual(near)) < math.inf else origin, constrained=False)
    shift = 30 * rate  # A short step is cheap to solve for.
    while len(combinations):
        direction = terrain.respond(None, shift * terrain.random() * (terrain.smooth != 0), shift)
        change = terrain.implicit_step(direction, _UNCHANGED**1.5, shift) - direction
        changes = combinations @ terrain.dot(rows, change)
        if not np.linalg.norm(changes) > _UNCHANGED * terrain.norm(change):
            break
        combinations = np.linalg.svd(changes[None])[2][1:] @ combinations
    terrain.conserve((rows.T @ combinations.T).T)
    terrain.linearize(origin)
