"""What every method returns."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from ..numerics.norms import MeanSquares
from ..propagators import Forcing, Propagator

#: A step's own order, the one below and the one above. A 0 stands for one that is not wanted.
Orders = tuple[int, int, int]


class Step(ABC):
    """One step from `start` to `result`, which an integrator may commit or throw away.

    It borrows the integrator's arrays. So it can be read, committed or not, until the integrator goes on to the next
    proposal, and is `expired` from then on.
    """

    #: The highest order for which `measure_errors` has the values that it needs.
    highest_estimate = 0
    #: The power of the step that its estimate is proportional to, less the order. It is 0 for an embedded pair.
    excess_power = 1
    #: Whether it has `repeat`.
    repeatable = False
    #: Whether F at the result entered the step, and whether the iteration for that succeeded.
    implicit, converged = False, True
    expired = False
    #: Whether the solution inside it is one formula, which can be differentiated.
    is_smooth = True
    #: Whether the result has been moved to where a flow's constraints hold.
    projected = False
    #: F at a stage that lies at the end of the step, viewed as real numbers, if the method has one.
    end_stage: np.ndarray | None = None
    #: As in `Past`, once this step is taken.
    weak_steps = 0
    #: Its evaluations of F. The one at its result counts, and the one at its start belongs to the step before.
    cost = 1
    #: The right side's scalars at the result, once F has been evaluated there.
    scalars: dict[str, float] | None = None
    #: Once it has been assessed, in units of the tolerance: its error, those that the neighbouring orders would make if
    #: they were estimated, and the error that the regularization adds.
    error = lower_error = higher_error = math.nan
    regularization_error = 0.0

    def __init__(self, start: np.ndarray, time: float, size: float, order: int, result: np.ndarray) -> None:
        self.start, self.result = start, result
        self.start_time, self.size, self.end_time = time, size, time + size
        self.order = order
        #: Whether the result is finite, on all ranks.
        self.finite = True
        #: The Aτᵏ of the regularization.
        self.damping = 0.0

    def at(self, time: float, out: np.ndarray) -> None:
        """Write the solution at a time inside the step to `out`."""
        if not self.start_time <= time <= self.end_time:
            raise ValueError(f"t = {time!r} lies outside the step from {self.start_time!r} to {self.end_time!r}.")
        self.at_fraction(1.0 if time == self.end_time else (time - self.start_time) / self.size, out)

    def at_fraction(self, fraction: float, out: np.ndarray) -> None:
        """As `at`, for a fraction of the step. That stays exact where the clock cannot resolve the step."""
        if self.expired:
            raise RuntimeError("This step has expired: the integrator has used its arrays for a later one.")
        if 0 < fraction < 1:
            self._interpolate(fraction, out)
        else:
            out[:] = self.result if fraction else self.start

    def repeat(self) -> bool:
        """Compute the result again, now that the start, the times and the past have moved on by one equal step.

        Tell whether it is finite on this rank.
        """
        raise NotImplementedError

    @abstractmethod
    def _interpolate(self, fraction: float, out: np.ndarray) -> None: ...

    @abstractmethod
    def measure_errors(self, orders: Orders, norm: MeanSquares, scratch: np.ndarray, squares: np.ndarray) -> None:
        """Write the mean squares of the error that each order would make to the rows of `squares`.

        F at the result is in the past's spare slot. `scratch` has room for a state.
        """


class PolynomialStep(Step):
    """The exact solution of the linear problem in which the polynomial `forcing` stands in for F."""

    forcing: Forcing
    propagator: Propagator

    def solve(self, propagator: Propagator, forcing: Forcing, damping: float) -> bool:
        """Compute the result, and tell whether it is finite on this rank."""
        self.propagator, self.forcing, self.damping = propagator, forcing, damping
        return propagator.advance(self.size, damping, forcing, self.start, self.result)

    def _interpolate(self, fraction: float, out: np.ndarray) -> None:
        self.propagator.advance(fraction * self.size, self.damping, self.forcing.restricted(fraction), self.start, out)
