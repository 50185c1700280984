"""Scalar expressions of the present state, compiled like the right side."""

from __future__ import annotations

import numpy as np

from ..adapter.symbolic.scalars import outer_arithmetic
from ..adapter.types import Expression
from .timestepper import Timestepper


class Probe:
    """Evaluates named scalars on request. That is cheaper than registering them, if most steps do not need them."""

    def __init__(self, timestepper: Timestepper, expressions: dict[str, Expression]) -> None:
        self._timestepper, adapter = timestepper, timestepper.adapter
        integrals: list[Expression] = []
        self._from_integrals = {name: outer_arithmetic(x, integrals) for name, x in expressions.items()}
        self._evaluator, self._places = timestepper.probe_evaluators.get(integrals)
        self._no_equations: np.ndarray = np.zeros(0, adapter.equations.dtype)

    def __call__(self) -> dict[str, float]:
        """Their values, on every rank."""
        self._timestepper.synchronize()
        return self.at(self._timestepper.integrator.state, self._timestepper.integrator.time)

    def at(self, state: np.ndarray, time: float) -> dict[str, float]:
        """Their values at any state."""
        timestepper, integrator = self._timestepper, self._timestepper.integrator
        self._evaluator.parameters.changed()
        try:
            self._evaluator.evaluate(state, time, self._no_equations)
        finally:
            timestepper.adapter.restore(integrator.state)
        integrals = timestepper.ranks.sum(self._evaluator.scalars[self._places]).tolist()
        with np.errstate(all="ignore"):  # Such as the domain size of a uniform field.
            return {name: float(function(integrals)) for name, function in self._from_integrals.items()}
