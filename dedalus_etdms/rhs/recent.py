"""Evaluators that are kept for reuse, because building and checking one costs as much as hundreds of small steps."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from ..adapter.types import Expression
from .base import Evaluator


class RecentEvaluators:
    """The evaluators for the last few sets of scalars. Each holds arrays as large as several fields, so few are kept."""

    def __init__(self, build: Callable[[Sequence[Expression]], Evaluator], count: int) -> None:
        self._build, self._count = build, count
        #: Oldest first. An evaluator keeps its expressions alive, so no other object can get their ids.
        self._kept: dict[frozenset[int], Evaluator] = {}

    def get(self, scalars: Sequence[Expression]) -> tuple[Evaluator, list[int]]:
        """An evaluator for these expressions, compared by identity, and the index of each among its scalars. Collective."""
        distinct = {id(x): x for x in scalars}
        key = frozenset(distinct)
        evaluator = self._kept.pop(key, None) or self._build(list(distinct.values()))
        self._kept = dict([*self._kept.items(), (key, evaluator)][-self._count :])
        order = [id(x) for x in evaluator.scalar_expressions]
        return evaluator, [order.index(id(x)) for x in scalars]
