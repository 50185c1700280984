"""Errors in units of the tolerance."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..jit.kernels import Kernel
from ..numerics.norms import DEVIATION, MEAN
from ..propagators import ModeFunction
from .equation import Equation
from .records import StateDict
from .step import Step

_ROUND_OFF = 20 * float(np.finfo(float).eps)
_MOST_ORDERS = 3
#: For each variable: the user's atol, or else its largest size so far, the size that it is about to reach, and round-off.
_LIMITS = np.dtype(
    [("counts", bool), ("automatic", bool), *((name, float) for name in ("atol", "peak", "expected", "round_off"))],
    align=True,
)
#: A variable that has died down is followed to this part of its largest size. One that starts at zero is followed from
#: this part of the size that it is about to reach.
_OF_PEAK, _OF_EXPECTED = 1e-12, 1e-3
#: The motion at a pace of 1: this part of what accuracy allows, but at least so many tolerances.
_SLOW, _SLOWEST = 0.02, 5


class Tolerance:
    """For each variable with a time derivative, RMS(error) ≤ atol + rtol RMS(u − mean u). The mean is judged apart."""

    def __init__(self, equation: Equation, rtol: float, atol: Sequence[float | None]) -> None:
        """An `atol` of None is found from the sizes that the variable has."""
        self.rtol, self._equation, self._norm, self._scratch = rtol, equation, equation.norm(), equation.zero_state()
        self._differential = equation.differential
        limits = self._limits = np.zeros(len(atol), _LIMITS)
        limits["automatic"] = [x is None for x in atol]
        # Algebraic variables are computed from the others after each trial, so no error of theirs is too large.
        limits["atol"], limits["counts"] = [x or 0 for x in atol], self._differential
        #: The step for which round-off was measured, while it is some variable's limit.
        self.round_off_size = 0.0
        # All mean squares lie in one array, so that one reduction over the ranks serves a step.
        self._squares = np.zeros((_MOST_ORDERS + 3, len(limits), 2))
        self._of_start, self._of_result, self._of_regularization, *_ = self._squares
        errors, self._of_orders = self._squares[-_MOST_ORDERS - 1 :], self._squares[-_MOST_ORDERS:]
        self._ratios = np.zeros(len(errors))
        self._compare = _compare.bind(self._of_start, self._of_result, errors, rtol, limits, self._ratios)

    def allowed(self, mean_squares: np.ndarray) -> np.ndarray:
        """The error that each variable may have in a state with these mean squares."""
        roots, x = np.sqrt(mean_squares), self._limits
        atol = x["atol"] + x["automatic"] * (
            _OF_PEAK * x["peak"] + _OF_EXPECTED * self.rtol * x["expected"] + x["round_off"]
        )
        return np.maximum(atol + self.rtol * roots[:, DEVIATION], np.maximum(_ROUND_OFF * roots.sum(axis=1), 1e-150))

    def ratio(self, error: np.ndarray, state: np.ndarray) -> float:
        """The size of an error near this state, with the mean judged apart. Collective."""
        of_error, of_state = self._equation.mean_squares(error, state)
        as_mean = np.stack([of_state[:, MEAN], of_state.max(axis=1)], axis=1)
        ratios = np.sqrt(of_error) / np.stack([self.allowed(as_mean), self.allowed(of_state)], axis=1)
        return float(np.max(ratios[self._differential], initial=0))

    def forget(self) -> None:
        """Drop what was learnt about the sizes, because the state has been replaced."""
        self._limits["peak"] = self._limits["expected"] = self._limits["round_off"] = self.round_off_size = 0

    def expect(self, sizes: np.ndarray) -> None:
        """Measure each variable that starts at zero by the size that it is about to reach."""
        self._limits["expected"] = sizes

    def expect_growth(self) -> None:
        """Let each variable that is still at zero be measured by the error of the step that was measured last."""
        errors = np.sqrt(self._of_orders[0].sum(axis=1))
        at_zero = ~self._of_start.any(axis=1) & (self._limits["expected"] == 0) & np.isfinite(errors)
        self._limits["expected"][at_zero] = errors[at_zero]

    def set_round_off(self, errors: np.ndarray, size: float) -> None:
        """Allow the errors that round-off makes in a step of this size."""
        is_limit = (
            self._limits["automatic"] & self._differential & (errors > self.rtol * np.sqrt(self._of_result.sum(axis=1)))
        )
        self._limits["round_off"], self.round_off_size = errors * is_limit, size * bool(is_limit.any())

    def state_dict(self) -> StateDict:
        sizes = {name: self._limits[name].tolist() for name in ("peak", "expected", "round_off")}
        return {**sizes, "round_off_size": self.round_off_size}

    def load_state_dict(self, saved: StateDict) -> None:
        for name in ("peak", "expected", "round_off"):
            self._limits[name] = saved[name]
        self.round_off_size = saved["round_off_size"]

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
    start: np.ndarray, result: np.ndarray, errors: np.ndarray, rtol: float, limits: np.ndarray, ratios: np.ndarray
) -> None:
    """For each row of errors, the worst ratio to the tolerance over the variables. All inputs are mean squares."""
    for row in range(len(errors)):
        worst = 0.0
        for v in range(len(limits)):
            limit = limits[v]
            size = math.sqrt(start[v, MEAN] + start[v, DEVIATION])
            if size < np.inf:
                limit.peak = max(limit.peak, size)
            atol = limit.atol if limit.counts else np.inf
            if limit.automatic:
                atol += _OF_PEAK * limit.peak + _OF_EXPECTED * rtol * limit.expected + limit.round_off
            mean = math.sqrt(max(start[v, MEAN], result[v, MEAN]))
            spread = math.sqrt(max(start[v, DEVIATION], result[v, DEVIATION]))
            floor = max(_ROUND_OFF * (mean + spread), 1e-300)
            of_mean = math.sqrt(errors[row, v, MEAN]) / max(atol + rtol * max(mean, spread), floor)
            of_rest = math.sqrt(errors[row, v, DEVIATION]) / max(atol + rtol * spread, floor)
            worst = max(worst, of_mean, of_rest) if of_mean + of_rest + mean + spread < np.inf else np.inf
        ratios[row] = worst
