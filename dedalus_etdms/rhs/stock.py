"""The right side by Dedalus's own evaluator."""

from __future__ import annotations

import numpy as np

from ..adapter.operators.mirror import asymmetry, walls_of
from ..adapter.solver.connection import SolverAdapter
from ..adapter.solver.evaluation import Evaluation, coefficient_copy
from ..adapter.symbolic.trees import is_locked, is_zero
from ..adapter.types import Expression
from ..errors import UnsupportedProblemError
from .base import Evaluator


class StockEvaluator(Evaluator):
    """Puts the state in the solver's fields and lets Dedalus evaluate. `reason` tells why nothing is compiled."""

    def __init__(self, adapter: SolverAdapter, scalars: list[Expression], with_equations: bool, reason: str) -> None:
        super().__init__(adapter, scalars, with_equations)
        self.description = f"Dedalus's evaluator ({reason})"
        self._forced = [i for i, side in enumerate(self.sides) if not is_zero(side)]
        self._peaks = dict.fromkeys(self._forced, 0.0)
        self.evaluation = Evaluation(adapter.solver, [*(self.sides[i] for i in self._forced), *scalars])

    def evaluate(self, state: np.ndarray, time: float, out: np.ndarray) -> None:
        self.evaluations += 1
        self.adapter.lend(state, time)
        if self.adapter.geometry:
            self.evaluation.settle_layouts()
        results = self.evaluation()
        for index, field in zip(self._forced, results):
            data = (coefficient_copy(field) if is_locked(field) else field).data
            if self.volatile and walls_of(field):
                self._require_symmetry(index, data)
            self.adapter.equations.pack(index, data, out)
        self.scalars[:] = [field["g"].real.sum() for field in results[len(self._forced) :]]
        self.parameters.remember()  # Dedalus changed the parameters' layouts, which must not count as an edit.

    def _require_symmetry(self, index: int, data: np.ndarray) -> None:
        """Raise if a user's function breaks the symmetry. Comparing with the largest value so far ignores round-off."""
        stray, largest = asymmetry(self.sides[index], data, self.adapter.ranks)
        self._peaks[index] = max(self._peaks[index], largest)
        if stray > 1e-6 * self._peaks[index]:
            raise UnsupportedProblemError(
                f"A function of yours in equation {index + 1} breaks the mirror symmetry of the no-flux walls. Put what "
                "depends on the position in a field from box.field, and draw noise with WhiteNoise."
            )
