"""The leading growth rates at the point where a terrain is linearized.

A backward Euler step of the size 1/ρ multiplies a mode that grows at the rate λ by 1/(1 − λ/ρ). So the leading rates
give the outermost eigenvalues of that step, and algebraic variables give the eigenvalue 0.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import count as counting
from itertools import repeat
from typing import NamedTuple

import numpy as np

from ..errors import ConvergenceError
from ..numerics.eigenvalues import Subspace, leading_subspace
from .survey import fast_modes
from .terrain import Terrain

#: A rate below this part of ρ counts as 0. That of a translation is not exactly 0 on a grid.
NEUTRAL = 1e-6
#: Enough to tell that from 0, and what the rates are found to when they are the result.
ROUGH, EXACT = 1e-7, 1e-11
#: A mode that oscillates this many times as fast as ρ is ranked as if it decayed at the rate ρ. Round-off makes such modes.
_FASTEST_WAVE = 50
_MOST_STEPS, _MOST_COUNTED = 20000, 128
#: The noise that is added to known directions, so that another mode can overtake them.
_STIR = 0.01


class Spectrum(NamedTuple):
    """Some rates, largest real part first, and the subspace of their modes."""

    rates: np.ndarray
    #: By rate, the coordinates of its mode in that subspace.
    coordinates: np.ndarray
    space: Subspace
    #: The size up to which a real part counts as 0.
    neutral_below: float

    @property
    def unstable(self) -> int:
        return int(np.count_nonzero(self.rates.real > self.neutral_below))

    @property
    def neutral(self) -> int:
        return int(np.count_nonzero(abs(self.rates.real) <= self.neutral_below))

    @property
    def growth(self) -> float:
        return float(self.rates.real.max(initial=0))

    def mode(self, index: int) -> np.ndarray:
        """A real vector. Of a complex pair, the first stands for the real part and the second for the imaginary one."""
        coordinates = self.coordinates[index]
        return (coordinates.imag if self.rates[index].imag < 0 else coordinates.real) @ self.space.basis


def _depth(factors: np.ndarray) -> np.ndarray:
    """1 − Re λ/ρ."""
    inverse = 1 / np.where(factors == 0, 1e-300, factors)
    return np.maximum(inverse.real, abs(inverse) / _FASTEST_WAVE)


def leading_rates(
    terrain: Terrain, count: int, accuracy: float, only_undamped: bool = False, near: np.ndarray | None = None
) -> Spectrum:
    """Up to `count` of them, and the conjugate of the last. It raises ρ if a mode grows too fast for that.

    With the directions of a point `near` by, it only follows those. That is quick, but may miss a rate.
    """
    steps = counting()

    def starts() -> Iterator[np.ndarray]:
        for direction in repeat(0.0) if near is None else near:
            noise = terrain.random()
            yield terrain.allowed(direction + _STIR * noise / (terrain.norm(noise) or 1))

    def step(direction: np.ndarray) -> np.ndarray:
        if next(steps) > _MOST_STEPS:
            raise ConvergenceError(
                "The growth rates do not converge, because too many lie close together. Ask for fewer with count, or "
                "take a smaller domain."
            )
        return terrain.implicit_step(direction, accuracy, terrain.rate)

    while True:
        limit = 1 + 10 * NEUTRAL if only_undamped else math.inf
        space = leading_subspace(step, starts(), _depth, count, limit, accuracy, terrain.ranks)
        factors, vectors = np.linalg.eig(space.matrix)
        rates, rate = terrain.rate * (1 - 1 / factors.astype(complex)), terrain.rate
        order = np.lexsort((-rates.imag, -rates.real))
        found = Spectrum(rates[order], vectors.T[order], space, NEUTRAL * rate)
        if found.growth < 0.75 * rate:
            return found
        terrain.adapt(found.growth)


def undamped_rates(terrain: Terrain, expected: int = 0) -> Spectrum:
    """All that grow or are neutral, of which some number is `expected`."""
    count = expected + 4
    while len((found := leading_rates(terrain, count, ROUGH, only_undamped=True)).rates) >= count < _MOST_COUNTED:
        count *= 2
    return found


def prepare_for_rates(terrain: Terrain, point: np.ndarray) -> None:
    """Linearize at a point whose rates are not known even roughly."""
    terrain.linearize(point)
    terrain.adapt()
    # A step that is long for a wave damps it whatever its growth, and so would hide that.
    growth, terrain.frequency = fast_modes(terrain, terrain.rate)
    terrain.adapt(growth)
