"""The right side by Dedalus's own evaluator."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..adapter.evaluation import Evaluation, coefficient_copy
from ..adapter.link import Link
from ..adapter.trees import is_locked, is_zero
from .base import RightSide


class StockRightSide(RightSide):
    def __init__(self, link: Link, scalars: list[Any], with_equations: bool, reason: str) -> None:
        super().__init__(link, scalars, with_equations)
        self.description = f"Dedalus's evaluator ({reason})"
        self._forced = [i for i, side in enumerate(self.sides) if not is_zero(side)]
        self.evaluation = Evaluation(link.solver, [*(self.sides[i] for i in self._forced), *scalars])

    def evaluate(self, state: np.ndarray, time: float, out: np.ndarray) -> None:
        self.evaluations += 1
        self.link.lend(state, time)
        if self.link.box:
            self.evaluation.settle_layouts()
        results = self.evaluation()
        for index, field in zip(self._forced, results):
            self.link.equations.pack(index, (coefficient_copy(field) if is_locked(field) else field).data, out)
        self.scalars[:] = [field["g"].real.sum() for field in results[len(self._forced) :]]
        self.parameters.remember()  # Dedalus moved them between layouts, which is no change.
