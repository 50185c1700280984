"""A solver's right side, and the scalars that are computed with it."""

from __future__ import annotations

from ..adapter.solver import SolverAdapter
from ..adapter.types import Expression
from . import build_evaluator


class SolverRightSide:
    """Evaluates F and, from the same transforms, whatever scalar expressions its clients have registered by name."""

    def __init__(self, adapter: SolverAdapter, compile: bool, scalars: dict[str, Expression]) -> None:
        self._adapter, self._compile = adapter, compile
        self._earlier_evaluations = 0
        self._build(scalars)

    def _build(self, scalars: dict[str, Expression]) -> None:
        evaluator = self.evaluator = build_evaluator(self._adapter, self._compile, list(scalars.values()))
        self.registered = scalars
        self.evaluate, self.parameters = evaluator.evaluate, evaluator.parameters
        self.volatile, self.reads_algebraic = evaluator.volatile, evaluator.reads_algebraic

    def register(self, scalars: dict[str, Expression]) -> None:
        """Compute these scalars from now on, in place of the ones so far. Parameters count as unchanged. Collective."""
        evaluations = self.evaluations
        self._build(scalars)
        self._earlier_evaluations = evaluations
        self.parameters.changed()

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
        return dict(zip(self.registered, self._adapter.ranks.sum(self.evaluator.scalars.copy()).tolist()))
