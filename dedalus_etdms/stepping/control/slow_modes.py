"""Keeping explicit steps from freezing a mode in which F′ cancels the left side."""

from __future__ import annotations

import math

import numpy as np

from ..integrator import Integrator
from ..records import StateDict
from ..step import Step
from ..tolerance import Tolerance

#: The check is repeated after this many steps, or once the step has grown by this factor.
_STEPS_BETWEEN_CHECKS, _GROWTH_BETWEEN_CHECKS = 16, 4
_ROUND_OFF = 1e-13


class SlowModeCheck:
    """Finds by how much an explicit step's error estimate must be raised.

    That estimate is the first of the corrections that would lead to the implicit step. Each is ρ times the one before,
    and in a slow mode ρ is near 1, so that their sum is far larger than the first. The check measures 1/(1 − ρ) along the
    step's own motion, and lets the sum be only a small part of that motion, even if both are below the tolerance.
    """

    def __init__(self, integrator: Integrator, tolerance: Tolerance) -> None:
        #: The factor for the estimates.
        self.caution = 1.0
        self._integrator, self._tolerance = integrator, tolerance
        #: The part of its motion that a slow mode may miss.
        self._lag = min(0.1, 10 * math.sqrt(tolerance.rtol)) or 0.01
        self._steps, self._size = 0, 0.0

    def observe(self, step: Step) -> None:
        self._steps += 1
        if self._steps >= _STEPS_BETWEEN_CHECKS or step.size > _GROWTH_BETWEEN_CHECKS * self._size:
            self._steps, self._size = 0, step.size
            equation, past = self._integrator.equation, self._integrator.past
            self.caution = self._measure(step, past.present)
            if self.caution > 1 and not equation.right_side.volatile:
                # F may have changed with the time alone, which is no feedback.
                values = equation.zero_forcing()
                equation.right_side.evaluate(step.start, step.end_time, values)
                self.caution = self._measure(step, values)

    def _measure(self, step: Step, at_start: np.ndarray) -> float:
        equation, past = self._integrator.equation, self._integrator.past
        motion, echo = step.result - step.start, equation.response(step.size, past.rows[past.spare_slot] - at_start)
        echo -= motion
        *_, of_result = squares = equation.mean_squares(motion, echo, step.result)
        caution, norms = 1.0, np.sqrt(squares.sum(axis=2)).T.tolist()
        for index, (variable, (moved, remaining, size)) in enumerate(zip(equation.variables, norms)):
            if variable.differential and moved > max(_ROUND_OFF * size, remaining):
                hidden = moved / max(remaining, _ROUND_OFF * moved) - 1
                caution = max(caution, hidden * float(self._tolerance.allowed(of_result)[index]) / (self._lag * moved))
        return caution

    def state_dict(self) -> StateDict:
        return {"caution": self.caution, "steps": self._steps, "size": self._size}

    def load_state_dict(self, saved: StateDict) -> None:
        self.caution, self._steps, self._size = saved["caution"], saved["steps"], saved["size"]
