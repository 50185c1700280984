"""Each kind of event as a function of the time inside the latest step."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from ..adapter.symbolic.scalars import outer_arithmetic, require_scalar, shares_transforms
from ..adapter.symbolic.trees import is_expression
from ..adapter.types import Expression
from ..timestepper import Timestepper
from ..timestepper.interior import Interior
from ..timestepper.probe import Probe

#: A derivative is a difference over this part of the step, or over more if round-off would show in less.
_NARROWEST, _SMALLEST_CHANGE = 1e-4, 1e-11
#: A step whose mean rate is this many tolerances, and has fallen by less than this factor, ends far from rest.
_FAR, _SLOW_FALL = 1e3, 3


class Condition(Protocol):
    """Collective, and the same on all ranks."""

    def __call__(self, time: float) -> object: ...


class SharedExpression:
    """Its integrals are computed with F, so that the end of a step costs no transform of its own."""

    def __init__(self, name: str, expression: Expression, timestepper: Timestepper, interior: Interior) -> None:
        integrals: list[Expression] = []
        self._combine = outer_arithmetic(expression, integrals)
        #: What the right side must compute.
        self.scalars = {f"event {name} {index}": x for index, x in enumerate(integrals)}
        self._timestepper, self._interior = timestepper, interior

    def __call__(self, time: float) -> float:
        integrator = self._timestepper.integrator
        scalars, validity = integrator.memory.scalars, integrator.continuity.memory
        if time < integrator.time or not validity.known or validity.nudged:
            try:
                scalars = integrator.scalars_at(_state_at(self._timestepper, self._interior, time), time)
            finally:
                self._timestepper.adapter.restore(integrator.state)
        with np.errstate(all="ignore"):
            return float(self._combine([scalars[name] for name in self.scalars]))


def condition_for(
    name: str, given: Expression | Callable[[], float], timestepper: Timestepper, interior: Interior
) -> Condition:
    if not is_expression(given):

        def call(time: float) -> object:
            with interior.showing(_state_at(timestepper, interior, time), time):
                value = given()
            return timestepper.ranks.comm.bcast(value)

        return call
    expression = require_scalar(f"The condition of the event {name!r}", given, timestepper.solver.dist)
    if shares_transforms(expression) and not timestepper.rhs.volatile:
        return SharedExpression(name, expression, timestepper, interior)
    probe = Probe(timestepper, {name: expression})
    return lambda time: probe.at(_state_at(timestepper, interior, time), time)[name]


def _state_at(timestepper: Timestepper, interior: Interior, time: float) -> np.ndarray:
    """The present state needs no step."""
    return timestepper.integrator.state if time == timestepper.integrator.time else interior.state_at(time)


class Unrest:
    """The largest RMS ∂u/∂t in units of a tolerance, less 1.

    It differentiates the solution inside the step. F − L X would hold each stiff mode's error times its rate.
    """

    def __init__(self, tolerance: float, timestepper: Timestepper, interior: Interior) -> None:
        timestepper.refuse_with_noise("SteadyState", "a noisy field never comes to rest. Use an Event on an average")
        self._tolerance, self._integrator, self._interior = tolerance, timestepper.integrator, interior
        self._evolving = self._integrator.equation.differential
        #: The start of the step that was seen last, its mean rate and that of the one before, and the width of a difference.
        self._start, self._mean_rate, self._earlier_rate, self._width = math.nan, math.inf, math.inf, 1.0

    def __call__(self, time: float) -> float:
        step, equation = self._interior.step, self._integrator.equation
        if step.start_time != self._start:
            changes, sizes = equation.root_mean_squares(step.result - step.start, step.result)[:, self._evolving]
            fastest = np.argmax(changes)
            self._start, self._earlier_rate = step.start_time, self._mean_rate
            self._mean_rate = float(changes[fastest]) / step.size
            needed = _SMALLEST_CHANGE * sizes[fastest] / max(changes[fastest], 1e-300)
            # Powers of 2 let equal steps reuse their weights.
            self._width = 2.0 ** math.ceil(math.log2(min(max(needed, _NARROWEST), 1))) if step.is_smooth else 1.0
        rate, width = self._mean_rate, self._width
        if width < 0.25 and not (
            time >= self._integrator.time and max(_FAR * self._tolerance, self._earlier_rate / _SLOW_FALL) < rate
        ):
            # The ends themselves are left out: the result differs from the interpolant by what an iteration left.
            middle = min(max((time - step.start_time) / step.size, width), 1 - width)
            before, after = equation.zero_state(), equation.zero_state()
            step.at_fraction(middle - width / 2, before)
            step.at_fraction(middle + width / 2, after)
            rate = float(equation.root_mean_squares(after - before)[0, self._evolving].max()) / (width * step.size)
        return rate / self._tolerance - 1
