"""Evaluation by Dedalus itself, and ways to leave the fields undisturbed by it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from dedalus.core.evaluator import SystemHandler
from dedalus.core.future import Future

from .trees import fields_in, is_locked, subtrees


def coefficient_copy(field: Any) -> Any:
    """A copy of the field in coefficient space. The original keeps its layout and its bits."""
    copy = field.copy()
    copy.change_layout("c")
    return copy


@contextmanager
def preserving(fields: Iterable[Any]) -> Iterator[None]:
    """Put the fields back as they were, bit for bit."""
    saved = [(field, field.scales, field.layout, field.data.copy()) for field in fields]
    try:
        yield
    finally:
        for field, scales, layout, data in saved:
            field.preset_scales(scales)
            field[layout] = data


class Evaluation:
    """Expressions that Dedalus's evaluator computes together, outside any schedule."""

    def __init__(self, solver: Any, expressions: list[Any]) -> None:
        self._evaluator = solver.evaluator
        self._handler = SystemHandler(solver.dist, {})
        for expression in expressions:
            self._handler.add_task(expression, name="")
        self._operators = [node for node in subtrees(expressions) if isinstance(node, Future)]
        self._fields = [field for field in fields_in(expressions) if not is_locked(field)]

    def settle_layouts(self) -> None:
        """Start from fixed layouts. Where Dedalus truncates a product depends on those that it finds."""
        for field in self._fields:
            field.change_layout("c" if field.domain.bases else "g")

    def __call__(self) -> list[Any]:
        """The results, in coefficient space unless locked elsewhere. The next call overwrites them."""
        try:
            self._evaluator.evaluate_handlers([self._handler])
        except BaseException:
            for node in self._operators:  # An interrupted operator holds on to stale arguments.
                node.reset()
            raise
        return [task["out"] for task in self._handler.tasks]

    def release_memory(self) -> None:
        """Drop the intermediate results. Dedalus allocates them again if it needs them."""
        roots = {id(task["operator"]) for task in self._handler.tasks}
        for node in self._operators:
            if id(node) not in roots:
                node.out = node.last_out = node.last_id = None
