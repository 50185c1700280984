"""The right side by Dedalus's own evaluator."""

from __future__ import annotations

import numpy as np

from ..adapter.evaluation import Evaluation, coefficient_copy
from ..adapter.solver import SolverAdapter
from ..adapter.trees import is_locked, is_zero
from ..adapter.types import Expression
from .base import Evaluator


class StockEvaluator(Evaluator):
    """Puts the state in the solver's fields and lets Dedalus evaluate. `reason` tells why nothing is compiled."""

    def __init__(self, adapter: SolverAdapter, scalars: list[Expression], with_equations: bool, reason: str) -> None:
        super().__init__(adapter, scalars, with_equations)
        self.description = f"Dedalus's evaluator ({reason})"
        self._forced = [i for i, side in enumerate(self.sides) if not is_zero(side)]
        self.evaluation = Evaluation(adapter.solver, [*(self.sides[i] for i in self._forced), *scalars])

    def evaluate(self, state: np.ndarray, time: float, out: np.ndarray) -> None:
        self.evaluations += 1
        self.adapter.lend(state, time)
        if self.adapter.box:
            self.evaluation.settle_layouts()
        results = self.evaluation()
        for index, field in zip(self._forced, results):
            self.adapter.equations.pack(index, (coefficient_copy(field) if is_locked(field) else field).data, out)
        self.scalars[:] = [field["g"].real.sum() for field in results[len(self._forced) :]]
        self.parameters.remember()  # Dedalus moved them between layouts, which must not count as an edit.
