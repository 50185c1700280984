"""Errors in units of the tolerance."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..jit.kernels import Kernel, helper
from ..numerics.norms import DEVIATION, MEAN
from ..propagators import ModeFunction
from .equation import Equation
from .records import Part
from .step import Orders, Step

_ROUND_OFF = 20 * float(np.finfo(float).eps)
#: A variable that has died down is followed to this part of its largest size. One that starts at zero is followed from
#: this part of the size that it is about to reach.
_OF_PEAK, _OF_EXPECTED = 1e-12, 1e-3
#: The motion at a pace of 1: this part of what accuracy allows, but at least so many tolerances.
_SLOW, _SLOWEST = 0.02, 5
#: The rows of the table of mean squares. The errors of the step's own order, the lower and the higher one come last.
_START, _RESULT, _REGULARIZATION, _ERROR = range(4)


class Sizes(NamedTuple):
    """What the default `atol` is made from. Each is 0, or has a number for each variable."""

    peak: Sequence[float] | float = 0.0  # The largest size so far, to within a factor of 2.
    expected: Sequence[float] | float = 0.0  # The size that a variable which starts at zero is about to reach.
    round_off: Sequence[float] | float = 0.0  # What round-off in the other variables does to it in a step.
    #: The step for which round-off was measured, while that is some variable's limit.
    round_off_size: float = 0.0


class Tolerance(Part[Sizes]):
    """For each variable with a time derivative, RMS(error) ≤ atol + rtol RMS(u − mean u). The mean is judged apart."""

    def __init__(self, equation: Equation, rtol: float, atol: Sequence[float | None]) -> None:
        """An `atol` of None is found from the sizes that the variable has."""
        self.rtol, self._equation, self._norm, self._scratch = rtol, equation, equation.norm(), equation.zero_state()
        self._given, self._automatic = np.array([x or 0.0 for x in atol]), np.array([x is None for x in atol])
        # Algebraic variables are computed from the others after each trial, so no error of theirs is too large.
        self._differential = np.array(equation.differential)
        self.memory = Sizes()
        #: The atol and the peak of each variable, as the kernels read them, and the record that they are from.
        self._atol, self._peak = np.zeros((2, len(atol)))
        self._applied: Sizes | None = None
        # All mean squares lie in one array, so that one reduction over the ranks serves a step.
        self._squares = np.zeros((_ERROR + 3, len(atol), 2))
        self._rows, self._of_orders = list(self._squares), self._squares[_ERROR:]
        self._compare = _compare.bind(self._squares, self._differential, self._atol, self._peak, rtol)

    def _apply(self) -> None:
        if (sizes := self.memory) is not self._applied:
            self._peak[:] = sizes.peak
            default = _OF_PEAK * self._peak + _OF_EXPECTED * self.rtol * np.array(sizes.expected) + sizes.round_off
            self._atol[:], self._applied = self._given + self._automatic * default, sizes

    def _allowances(self, mean_squares: np.ndarray) -> np.ndarray:
        self._apply()
        _fill_allowances(mean_squares, self._atol, self.rtol, allowances := np.empty_like(mean_squares))
        return allowances

    def allowed(self, mean_squares: np.ndarray) -> np.ndarray:
        """The error that each variable may have in a state with these mean squares, apart from that of its mean."""
        return self._allowances(mean_squares)[:, DEVIATION]

    def ratio(self, error: np.ndarray, state: np.ndarray) -> float:
        """The size of an error near this state. Collective."""
        of_error, of_state = self._equation.mean_squares(error, state)
        return float(np.max((np.sqrt(of_error) / self._allowances(of_state))[self._differential], initial=0))

    def forget(self) -> None:
        """Drop what was learnt about the sizes, because the state has been replaced."""
        self.memory = Sizes()

    def expect(self, sizes: np.ndarray) -> None:
        """Measure each variable that starts at zero by the size that it is about to reach."""
        self.remember(expected=tuple(sizes.tolist()))

    def expect_growth(self) -> None:
        """Let each variable that is still at zero be measured by the error of the step that was measured last."""
        errors, expected = np.sqrt(self._rows[_ERROR].sum(axis=1)), np.array(self.memory.expected)
        self.expect(np.where(~self._rows[_START].any(axis=1) & (expected == 0) & np.isfinite(errors), errors, expected))

    def set_round_off(self, errors: np.ndarray, size: float) -> None:
        """Allow the errors that round-off makes in a step of this size."""
        is_limit = (
            self._automatic & self._differential & (errors > self.rtol * np.sqrt(self._rows[_RESULT].sum(axis=1)))
        )
        self.remember(round_off=tuple((errors * is_limit).tolist()), round_off_size=size * bool(is_limit.any()))

    def pace(self, step: Step) -> float:
        """How far the fastest variable moves in the step. Below 1, a step that only accuracy limits is far longer.

        Such a step, of order 3 or 4, moves a variable by about (error/size)^(1/4) of its size. Collective.
        """
        of_motion, of_result = self._equation.mean_squares(step.result - step.start, step.result)
        allowed, sizes = self._allowances(of_result), np.sqrt(of_result)
        sizes[:, MEAN] = sizes.max(axis=1)
        slow = allowed * np.maximum(_SLOW * (sizes / allowed) ** 0.75, _SLOWEST)
        return float(np.max((np.sqrt(of_motion) / slow)[self._differential], initial=0))

    def latest_sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """The sizes of the mean and of the rest of each variable in the result that was measured last, and their default
        atols. Those are 0 where the user has given one, and for a mean that is judged by the size of the rest.
        """
        sizes = np.sqrt(self._rows[_RESULT])
        atols = np.repeat(_OF_PEAK * self._peak * self._automatic * self._differential, 2).reshape(sizes.shape)
        atols[sizes[:, DEVIATION] > np.maximum(sizes[:, MEAN], atols[:, MEAN]), MEAN] = 0
        return sizes.ravel(), atols.ravel()

    def measure(self, step: Step, orders: Orders) -> None:
        """Fill in the step's errors. F must have been evaluated at its result, because only that shows what it missed."""
        norm, scratch, rows = self._norm, self._scratch, self._rows
        self._squares.fill(0)
        norm(step.start, rows[_START])
        norm(step.result, rows[_RESULT])
        step.measure_errors(orders, norm, scratch, self._of_orders)
        if step.damping:
            # This is not filtered through D, which would hide exactly the modes that it freezes.
            function = ModeFunction(step.size, step.damping)
            self._equation.propagator.apply_function(function, step.result - step.start, scratch)
            norm(scratch, rows[_REGULARIZATION])
        self._equation.ranks.sum(self._squares)
        self._apply()
        step.regularization_error, step.error, lower, higher, outgrown = self._compare()
        step.lower_error, step.higher_error = lower if orders[1] else math.nan, higher if orders[2] else math.nan
        if outgrown:
            sizes = np.nan_to_num(np.sqrt(rows[_START].sum(axis=1)), posinf=0)
            self.remember(peak=tuple(np.maximum(self._peak, sizes).tolist()))


@helper
def _allowance(mean: float, spread: float, atol: float, rtol: float) -> tuple[float, float]:
    """The errors that are allowed in the mean of a variable and in the rest, given the sizes of those two."""
    floor = max(_ROUND_OFF * (mean + spread), 1e-150)
    return max(atol + rtol * max(mean, spread), floor), max(atol + rtol * spread, floor)


@Kernel
def _fill_allowances(squares: np.ndarray, atol: np.ndarray, rtol: float, out: np.ndarray) -> None:
    for v in range(len(atol)):
        mean, spread = math.sqrt(squares[v, MEAN]), math.sqrt(squares[v, DEVIATION])
        out[v, MEAN], out[v, DEVIATION] = _allowance(mean, spread, atol[v], rtol)


@helper
def _worst_ratio(squares: np.ndarray, row: int, counts: np.ndarray, atol: np.ndarray, rtol: float) -> float:
    worst = 0.0
    for v in range(len(atol)):
        mean = math.sqrt(max(squares[_START, v, MEAN], squares[_RESULT, v, MEAN]))
        spread = math.sqrt(max(squares[_START, v, DEVIATION], squares[_RESULT, v, DEVIATION]))
        for_mean, for_rest = _allowance(mean, spread, atol[v] if counts[v] else np.inf, rtol)
        of_mean, of_rest = math.sqrt(squares[row, v, MEAN]) / for_mean, math.sqrt(squares[row, v, DEVIATION]) / for_rest
        worst = max(worst, of_mean, of_rest) if of_mean + of_rest + mean + spread < np.inf else np.inf
    return worst


@Kernel
def _compare(
    squares: np.ndarray, counts: np.ndarray, atol: np.ndarray, peak: np.ndarray, rtol: float
) -> tuple[float, float, float, float, bool]:
    """Each error's worst ratio to the tolerance over the variables, and whether one of those has doubled its peak."""
    outgrown = False
    for v in range(len(peak)):
        outgrown |= 2 * peak[v] < math.sqrt(squares[_START, v, MEAN] + squares[_START, v, DEVIATION])
    return (
        _worst_ratio(squares, _REGULARIZATION, counts, atol, rtol),
        _worst_ratio(squares, _ERROR, counts, atol, rtol),
        _worst_ratio(squares, _ERROR + 1, counts, atol, rtol),
        _worst_ratio(squares, _ERROR + 2, counts, atol, rtol),
        outgrown,
    )
