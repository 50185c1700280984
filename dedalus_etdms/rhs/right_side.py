"""A solver's right side, and the scalars that are computed with it."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial

import numpy as np

from ..adapter.solver.connection import SolverAdapter
from ..adapter.symbolic.trees import fields_in
from ..adapter.types import Expression
from ..stepping.equation import Jacobian
from . import build_evaluator
from .recent import RecentEvaluators
from .tangents import Quotient

#: A run alternates between no scalars, its controller's, and those with its events'.
_KEPT_PLANS = 3


class SolverRightSide:
    """Evaluates F and, from the same transforms, whatever scalar expressions its clients have registered by name."""

    def __init__(self, adapter: SolverAdapter, compile: bool, scalars: dict[str, Expression]) -> None:
        self._adapter = adapter
        self._recent = RecentEvaluators(partial(build_evaluator, adapter, compile), _KEPT_PLANS)
        self._earlier_evaluations = 0
        self._earliest, self._latest = -math.inf, math.inf
        self._present = 0.0
        self._prediction: Callable[[float], dict[int, np.ndarray]] | None = None
        self._build(scalars)
        read = fields_in(adapter.right_sides)
        #: The parameter fields that F itself reads.
        self.forcing_fields = [field for field in self.parameters.fields if field in read]
        self.depends_on_time = self.volatile or adapter.solver.problem.time in read

    def _build(self, scalars: dict[str, Expression]) -> None:
        evaluator, self._places = self._recent.get(list(scalars.values()))
        self.evaluator, self.registered = evaluator, scalars
        self.parameters = evaluator.parameters
        self._choose()
        self.volatile, self.reads_algebraic = evaluator.volatile, evaluator.reads_algebraic

    def register(self, scalars: dict[str, Expression]) -> None:
        """Compute these scalars from now on, in place of the ones so far. Parameters count as unchanged. Collective."""
        if scalars.keys() == self.registered.keys() and all(x is self.registered[name] for name, x in scalars.items()):
            return
        evaluations, copies = self.evaluations, self.parameters.copies
        self._build(scalars)
        self._earlier_evaluations = evaluations - self.evaluator.evaluations
        self.parameters.changed()
        self.parameters.copies.update({field: copies[field] for field in self.parameters.fields if field in copies})

    def confine(self, earliest: float, latest: float) -> None:
        """Evaluate F only at times within these, from now on."""
        if (earliest, latest) != (self._earliest, self._latest):
            self._earliest, self._latest = earliest, latest
            self._choose()

    def extrapolate(self, present: float, prediction: Callable[[float], dict[int, np.ndarray]] | None) -> None:
        """At other times than the present, give some forcing fields, by their index, the values that this predicts."""
        self._present, self._prediction = present, prediction
        self._choose()

    def _choose(self) -> None:
        plain = self._prediction is None and self._latest == -self._earliest == math.inf
        self.evaluate = self.evaluator.evaluate if plain else self._evaluate_adjusted

    def _evaluate_adjusted(self, state: np.ndarray, time: float, out: np.ndarray) -> None:
        with self._parameters_at(time):
            self.evaluator.evaluate(state, self._confined(time), out)

    def _confined(self, time: float) -> float:
        return min(max(time, self._earliest), self._latest)

    def _parameters_at(self, time: float) -> AbstractContextManager[None]:
        if self._prediction is None or time == self._present:
            return nullcontext()
        return self.parameters.standing_in({self.forcing_fields[i]: x for i, x in self._prediction(time).items()})

    def linearize(self, state: np.ndarray, time: float, values: np.ndarray, once: bool = False) -> Jacobian:
        with self._parameters_at(time):
            exact = self.evaluator.linearize(state, self._confined(time), build=not once)
        return exact or Quotient(self._adapter, lambda near, out: self.evaluate(near, time, out), state, values)

    @property
    def description(self) -> str:
        return self.evaluator.description

    @property
    def evaluations(self) -> int:
        return self._earlier_evaluations + self.evaluator.evaluations

    def scalars(self) -> dict[str, float]:
        """The registered scalars at the latest evaluation. Collective."""
        if not self.registered:
            return {}
        return dict(zip(self.registered, self._adapter.ranks.sum(self.evaluator.scalars[self._places]).tolist()))
