"""Lets an evaluator compute other expressions than the solver's right sides."""

from __future__ import annotations

from typing import cast

from dedalus.core import operators

from ..symbolic.trees import is_expression, is_zero
from ..types import Expression, Field
from .connection import SolverAdapter


class _View:
    """Behaves like the adapter, but has other right sides."""

    def __init__(self, adapter: SolverAdapter, right_sides: list[Expression]) -> None:
        self._adapter, self.right_sides = adapter, right_sides

    def __getattr__(self, name: str) -> object:
        return getattr(self._adapter, name)


def with_right_sides(adapter: SolverAdapter, sides: list[Expression]) -> SolverAdapter:
    """A view of the adapter with these right sides, one for each variable and of its shape."""
    sides = [x if is_zero(x) else spread(x, field) for x, field in zip(sides, adapter.solver.state)]
    return cast(SolverAdapter, _View(adapter, sides))


def spread(value: Expression, like: Field) -> Expression:
    """A number or an expression, on all the bases of the field `like`."""
    return operators.convert(value, like.domain.bases) if is_expression(value) else value + like - like
