"""Evaluation by Dedalus itself, and ways to leave the fields undisturbed by it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
from dedalus.core.evaluator import SystemHandler
from dedalus.core.future import Future

from ...parallel.ranks import Ranks
from ..operators.mirror import restore_symmetry
from ..symbolic.trees import fields_in, is_locked, subtrees, unlocked_copy
from ..types import Expression, Field, Solver


def coefficient_copy(field: Field) -> Field:
    """A copy of the field in coefficient space. The original keeps its layout and its exact data."""
    copy = field.copy()
    copy.change_layout("c")
    return copy


def constant_mode_values(scalar: Expression) -> np.ndarray:
    """For an expression whose value is one number, the row that gives it from this rank's coefficients. Collective."""
    field = scalar.dist.Field(bases=scalar.domain.bases)
    field["c"].ravel()[:1] = 1
    row = field["c"].reshape(1, -1).copy()
    return row * field.allgather_data("g").item()


@contextmanager
def preserving(fields: Iterable[Field]) -> Iterator[None]:
    """On leaving the context, restore the scales, layouts and exact data of the fields."""
    saved = [(field, field.scales, field.layout, field.data.copy()) for field in fields]
    try:
        yield
    finally:
        for field, scales, layout, data in saved:
            field.preset_scales(scales)
            field[layout] = data


def disturb(field: Field, generator: np.random.Generator, ranks: Ranks, spared: np.ndarray | None) -> None:
    """Add noise of about a tenth of the field's size, even if it is locked, to all but the `spared` components.

    The noise is positive, to suit sqrt and log.
    """
    copy = unlocked_copy(field)
    values, noise = copy["g"], copy.copy()
    noise["g"] = (ranks.largest_entry(values) or 1) * generator.uniform(0.05, 0.15, values.shape)
    if spared is not None:
        noise.data[spared] = 0
    restore_symmetry(noise, ranks)
    values += noise["g"]
    copy.change_layout(field.layout if is_locked(field) else "c")
    field[copy.layout] = copy.data


class Evaluation:
    """Expressions that Dedalus's evaluator computes together, apart from the solver's own handlers."""

    def __init__(self, solver: Solver, expressions: list[Expression]) -> None:
        self._evaluator = solver.evaluator
        self._handler = SystemHandler(solver.dist, {})
        for expression in expressions:
            self._handler.add_task(expression, name="")
        self._operators = [node for node in subtrees(expressions) if isinstance(node, Future)]
        self._start_layouts = [
            (field, "c" if field.domain.bases or field in solver.state else "g")
            for field in fields_in(expressions)
            if not is_locked(field)
        ]

    def settle_layouts(self) -> None:
        """Move the fields to fixed layouts, because where Dedalus truncates a product depends on their layouts.

        The time and constant parameters go to the grid, and all other fields to coefficient space.
        """
        for field, layout in self._start_layouts:
            field.change_layout(layout)

    def __call__(self) -> list[Field]:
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
