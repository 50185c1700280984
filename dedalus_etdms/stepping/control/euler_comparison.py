"""The adaptive strategy of Chen, Fu, Wang and Wang's Algorithm 1."""

from __future__ import annotations

import math

import numpy as np

from ...propagators import Forcing
from ..integrator import Integrator
from ..step import Step
from .base import Controller
from .decision import Plan


class EulerControl(Controller):
    """Chooses steps by their relative distance from the unregularized exponential Euler step."""

    checkpoint_key = "euler_comparison"

    def __init__(
        self, integrator: Integrator, tol: float, safety: float, rate: float, min_dt: float, max_dt: float
    ) -> None:
        super().__init__(integrator, min_dt, max_dt, Plan())
        self._tol, self._safety, self._rate = tol, safety, rate
        equation = integrator.equation
        self._norm, self._euler = equation.norm(), equation.zero_state()
        self._differential = equation.differential

    def _find_step(self, stop: float) -> Step:
        while True:
            size, end_time = self._approach(self.memory.size or self.min_dt, stop)
            self._compare(step := self._ending_at(end_time, self._integrator.propose(size)))
            if step.error <= 1:
                return step
            if min(self.memory.size, size) <= self.min_dt:
                self._accept_at_minimum(step)
                return step
            self.tally.count_rejection()
            self.memory = self._sequel

    def _check(self, size: float) -> tuple[Step, bool]:
        self._compare(step := self._integrator.propose(size))
        return step, False

    def _compare(self, step: Step) -> None:
        """Fill in the step's error, and plan the next trial."""
        constant = Forcing.constant(self._integrator.past.present)
        self._integrator.equation.propagator.advance(step.size, 0.0, constant, step.start, self._euler)
        self._euler -= step.result
        of_difference, of_result = squares = np.zeros((2, len(self._differential), 2))
        self._norm(self._euler, of_difference)
        self._norm(step.result, of_result)
        difference, size = np.sqrt(self._ranks.sum(squares)[:, self._differential].sum(axis=(1, 2))).tolist()
        step.error = difference / max(size, 1e-300) / self._tol if math.isfinite(difference + size) else math.inf
        factor = self._safety * max(step.error, 1e-30) ** -self._rate
        self._sequel = Plan(max(self.min_dt, min(step.size * factor, self.max_dt)))
