"""Scalar expressions of the present state, compiled like the right side."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..adapter.scalars import outer_arithmetic
from ..rhs import build_evaluator
from ..timestepper import Stepper


class Probe:
    def __init__(self, stepper: Stepper, expressions: list[Any]) -> None:
        self._stepper = stepper
        integrals: list[Any] = []
        self._finish = [outer_arithmetic(expression, integrals) for expression in expressions]
        self._evaluator = build_evaluator(stepper.adapter, stepper.compile, integrals, with_equations=False)
        self._no_equations: np.ndarray = np.zeros(0, stepper.adapter.equations.dtype)

    def __call__(self) -> np.ndarray:
        """Their values, on every rank."""
        stepper = self._stepper
        stepper.synchronize()
        self._evaluator.parameters.changed()
        try:
            self._evaluator.evaluate(stepper.state, stepper.time, self._no_equations)
        finally:
            stepper.adapter.restore(stepper.state)
        integrals = stepper.ranks.sum(self._evaluator.scalars.copy()).tolist()
        with np.errstate(all="ignore"):  # Such as the domain size of a uniform field.
            return np.array([finish(integrals) for finish in self._finish], float)
