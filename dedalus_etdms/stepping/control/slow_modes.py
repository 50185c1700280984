"""Keeping explicit steps from freezing a mode in which F′ cancels the left side."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..integrator import Integrator
from ..records import Part
from ..step import Step
from ..tolerance import Tolerance

_ROUND_OFF = 1e-13


class Caution(NamedTuple):
    """The result of the latest check."""

    caution: float = 1.0  # The factor for the estimates.


class SlowModeCheck(Part[Caution]):
    """Finds by how much an explicit step's error estimate must be raised.

    That estimate is the first of the corrections that would lead to the implicit step. Each is ρ times the one before,
    and in a slow mode ρ is near 1, so that their sum is far larger than the first. The check measures 1/(1 − ρ) along the
    step's own motion, and lets the sum be only a small part of that motion, even if both are below the tolerance.
    """

    def __init__(self, integrator: Integrator, tolerance: Tolerance) -> None:
        self.memory = Caution()
        self._integrator, self._tolerance = integrator, tolerance
        #: The part of its motion that a slow mode may miss.
        self._lag = min(0.1, 10 * math.sqrt(tolerance.rtol)) or 0.01

    def raise_errors(self, step: Step) -> None:
        caution = self.memory.caution
        step.error, step.lower_error, step.higher_error = (
            caution * error for error in (step.error, step.lower_error, step.higher_error)
        )

    def check(self, step: Step) -> None:
        equation = self._integrator.equation
        caution = self._measure(step, self._integrator.past.present)
        if caution > 1 and not equation.right_side.volatile:
            # F may have changed with the time alone, which is no feedback.
            equation.right_side.evaluate(step.start, step.end_time, values := equation.zero_forcing())
            caution = self._measure(step, values)
        self.memory = Caution(caution)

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
