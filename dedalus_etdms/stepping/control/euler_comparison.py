"""The adaptive strategy of Chen, Fu, Wang and Wang's Algorithm 1."""

from __future__ import annotations

import math

import numpy as np

from ...propagators import Forcing
from ..integrator import Integrator
from ..step import Step
from .base import TrialController


class EulerControl(TrialController):
    """Chooses steps by their relative distance from the unregularized exponential Euler step."""

    checkpoint_key = "euler_comparison"

    def __init__(
        self, integrator: Integrator, tol: float, safety: float, rate: float, min_dt: float, max_dt: float
    ) -> None:
        super().__init__(integrator, min_dt, max_dt)
        self._tol, self._safety, self._rate = tol, safety, rate
        equation = integrator.equation
        self._norm, self._euler = equation.norm(), equation.zero_state()
        self._differential = equation.differential

    def _find_step(self, stop: float) -> Step:
        while True:
            size = self._next_size or self.min_dt
            step = self._propose(size, stop)
            error = self._compare(step)
            if error <= 1:
                return step
            if min(size, step.size) <= self.min_dt:
                self._accept_at_minimum(step, error)
                return step
            self.rejected += 1
            self._adjust(step)

    def _check(self, size: float) -> tuple[Step, str | None]:
        step = self._integrator.propose(size)
        error = self._compare(step)
        return step, f"fails the tolerance by a factor of {error:.3g}" if error > 1 else None

    def _compare(self, step: Step) -> float:
        """Fill in the step's error, and return it."""
        constant = Forcing.constant(self._integrator.past.present)
        self._integrator.equation.propagator.advance(step.size, 0.0, constant, step.start, self._euler)
        self._euler -= step.result
        of_difference, of_result = squares = np.zeros((2, len(self._differential), 2))
        self._norm(self._euler, of_difference)
        self._norm(step.result, of_result)
        difference, size = np.sqrt(self._ranks.sum(squares)[:, self._differential].sum(axis=(1, 2))).tolist()
        error = difference / max(size, 1e-300) / self._tol if math.isfinite(difference + size) else math.inf
        step.errors = {step.order: error}
        return error

    def _adjust(self, step: Step) -> None:
        factor = self._safety * max(step.errors[step.order], 1e-30) ** -self._rate
        self._next_size = max(self.min_dt, min(step.size * factor, self.max_dt))

    def observe(self, step: Step) -> None:
        super().observe(step)
        self._adjust(step)
