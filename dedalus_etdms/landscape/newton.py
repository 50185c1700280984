"""Newton's method within a trust region, which finds a nearby equilibrium whether it is stable or not."""

from __future__ import annotations

import numpy as np

from .spectra import Spectrum
from .terrain import Terrain

#: It gives up once so many iterations have not halved the residual, or so many trials have not lowered it.
_PATIENCE, _MOST_TRIALS = 12, 12
#: By this factor a variable may outgrow the size that it had at the start.
_MOST_GROWTH = 1e4
#: The residual that may stay on a flat pass.
_FLAT = 1e-8
#: A mode leads along a path if its cosine with it is above this. That of a mere symmetry is usually 0.
_ONWARD = 1e-3


class Search:
    """The best point so far, and its residual relative to its size."""

    def __init__(self, terrain: Terrain, point: np.ndarray, tolerance: float, onward: np.ndarray | None = None) -> None:
        """For the top of a path, give the unit vector `onward`, from the path's start to its end.

        Such a pass may be so flat that the rate along it counts as 0, and that the last of the residual stays.
        """
        self.terrain, self.tolerance, self._onward = terrain, tolerance, onward
        self.move_to(point)

    def move_to(self, point: np.ndarray, residual: np.ndarray | None = None) -> None:
        terrain = self.terrain
        self.point, self.residual = point, terrain.residual(point) if residual is None else residual
        self.error, self._rate = terrain.norm(self.residual) / terrain.size(point), terrain.rate
        #: Whether the latest step has gained little.
        self.is_slow = False
        terrain.call.status = f"the residual is {self.error:.1e} after {terrain.call.evaluations} evaluations"

    def step_to(self, point: np.ndarray, residual: np.ndarray) -> None:
        before = self.error
        self.move_to(point, residual)
        self.is_slow = self.error > 0.5 * before

    def follow_rate(self) -> None:
        """The residual depends on ρ, so call this after anything that may have changed that."""
        if self.terrain.rate != self._rate:
            self.move_to(self.point)

    def linearize(self, growth: float = 0.0) -> None:
        self.terrain.linearize(self.point)
        self.terrain.adapt(growth)
        self.follow_rate()

    @property
    def is_done(self) -> bool:
        return self.error <= self.tolerance or (self._onward is not None and self.is_slow and self.error <= _FLAT)

    @property
    def has_outgrown(self) -> bool:
        """Whether a variable has grown so far beyond its size that it hides the others."""
        return self.terrain.size(self.point) > _MOST_GROWTH

    def index(self, undamped: Spectrum) -> int:
        """The number of unstable directions. A neutral one counts if it leads along the path."""
        if undamped.unstable or self._onward is None:
            return undamped.unstable
        return int(np.linalg.norm(self.terrain.dot(undamped.space.basis, self._onward)) > _ONWARD)


def forcing_term(error: float, aim: float) -> float:
    """How far a linear solve must reduce the residual, so that Newton's method converges quadratically to this aim."""
    return float(np.clip(max(error, aim / error), 1e-6, 0.01))


def seek_by_newton(search: Search) -> None:
    """Viswanath's hookstep (2007): the least linearized residual within a radius, in the Krylov space of GMRES.

    It takes no long step along a neutral direction, because that would not lower the residual.
    """
    terrain, errors = search.terrain, [search.error]
    radius = 0.5 * terrain.size(search.point)
    while not search.is_done and (len(errors) <= _PATIENCE or errors[-1] < 0.5 * errors[-1 - _PATIENCE]):
        search.linearize()
        right_side, before = terrain.allowed(search.residual), terrain.norm(search.residual)
        reduction = forcing_term(search.error, 0.1 * search.tolerance)
        cycle = terrain.gmres.cycle(terrain.operator(lambda _: 0.0), right_side, reduction * before)
        for _ in range(_MOST_TRIALS):
            step, expected = cycle.best_within(radius)
            point = terrain.constrained(search.point + terrain.allowed(terrain.cleaned(step)))
            gain = before - terrain.norm(residual := terrain.residual(point))
            if not gain > 0.25 * (before - expected):
                radius = 0.4 * terrain.norm(step)
            elif gain > 0.75 * (before - expected):
                radius = max(radius, 2 * terrain.norm(step))
            if gain > 0.01 * (before - expected) > 0:
                break
        else:
            search.is_slow = True
            return
        search.step_to(point, residual)
        errors.append(search.error)
