"""Errors in units of the tolerance."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..machine.jit import Kernel
from ..numerics.norms import DEVIATION, MEAN
from ..propagators import ModeFunction
from .equation import Equation
from .step import Step

_ROUND_OFF = 20 * float(np.finfo(float).eps)
_MOST_ORDERS = 3
#: The motion at a pace of 1: this part of what accuracy allows, but at least so many tolerances.
_SLOW, _SLOWEST = 0.02, 5


class Tolerance:
    """For each variable with a time derivative, RMS(error) ≤ atol + rtol RMS(u − mean u). The mean is judged apart."""

    def __init__(self, equation: Equation, rtol: float, atol: Sequence[float]) -> None:
        self.rtol, self._atol = rtol, np.array(atol, float)
        self._equation, self._norm, self._scratch = equation, equation.norm(), equation.zero_state()
        # Algebraic variables are computed from the others after each trial, so no error of theirs is too large.
        self._differential = [variable.differential for variable in equation.variables]
        limits = np.where(self._differential, self._atol, np.inf)
        # All mean squares lie in one array, so that one reduction over the ranks serves a step.
        self._squares = np.zeros((_MOST_ORDERS + 3, len(limits), 2))
        self._of_start, self._of_result, self._of_regularization, *_ = self._squares
        errors, self._of_orders = self._squares[-_MOST_ORDERS - 1 :], self._squares[-_MOST_ORDERS:]
        self._ratios = np.zeros(len(errors))
        self._compare = _compare.bind(self._of_start, self._of_result, errors, rtol, limits, self._ratios)

    def allowed(self, mean_squares: np.ndarray) -> np.ndarray:
        """The error that each variable may have in a state with these mean squares."""
        roots = np.sqrt(mean_squares)
        return np.maximum(
            self._atol + self.rtol * roots[:, DEVIATION], np.maximum(_ROUND_OFF * roots.sum(axis=1), 1e-150)
        )

    def pace(self, step: Step) -> float:
        """How far the fastest variable moves in the step. Below 1, a step that only accuracy limits is far longer.

        Such a step, of order 3 or 4, moves a variable by about (error/size)^(1/4) of its size. Collective.
        """
        of_motion, of_result = self._equation.mean_squares(step.result - step.start, step.result)
        allowed = self.allowed(of_result)
        slow = allowed * np.maximum(_SLOW * (np.sqrt(of_result[:, DEVIATION]) / allowed) ** 0.75, _SLOWEST)
        return float(np.max((np.sqrt(of_motion.sum(axis=1)) / slow)[self._differential], initial=0))

    def measure(self, step: Step, orders: list[int]) -> None:
        """Fill in the step's errors. F must have been evaluated at its result, because only that shows what it missed."""
        norm, scratch = self._norm, self._scratch
        self._squares.fill(0)
        norm(step.start, self._of_start)
        norm(step.result, self._of_result)
        step.measure_errors(orders, norm, scratch, self._of_orders)
        if step.damping:
            # This is not filtered through D, which would hide exactly the modes that it freezes.
            function = ModeFunction(step.size, step.damping)
            self._equation.propagator.apply_function(function, step.result - step.start, scratch)
            norm(scratch, self._of_regularization)
        self._equation.ranks.sum(self._squares)
        self._compare()
        step.regularization_error, *errors = self._ratios.tolist()
        step.errors = dict(zip(orders, errors))


@Kernel
def _compare(
    start: np.ndarray, result: np.ndarray, errors: np.ndarray, rtol: float, atol: np.ndarray, ratios: np.ndarray
) -> None:
    """For each row of errors, the worst ratio to the tolerance over the variables. All inputs are mean squares."""
    for row in range(len(errors)):
        worst = 0.0
        for v in range(len(atol)):
            mean = math.sqrt(max(start[v, MEAN], result[v, MEAN]))
            spread = math.sqrt(max(start[v, DEVIATION], result[v, DEVIATION]))
            floor = max(_ROUND_OFF * (mean + spread), 1e-300)
            of_mean = math.sqrt(errors[row, v, MEAN]) / max(atol[v] + rtol * max(mean, spread), floor)
            of_rest = math.sqrt(errors[row, v, DEVIATION]) / max(atol[v] + rtol * spread, floor)
            worst = max(worst, of_mean, of_rest) if of_mean + of_rest + mean + spread < np.inf else np.inf
        ratios[row] = worst
