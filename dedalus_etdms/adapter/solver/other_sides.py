"""Lets an evaluator compute other expressions than the solver's right sides."""

from __future__ import annotations

from typing import cast

import dedalus.public as d3
from dedalus.core import operators

from ..symbolic.trees import is_expression, is_zero
from ..types import Expression, Field
from .connection import SolverAdapter


class _View:
    """Behaves like the adapter, but has other right sides, which are packed as the state is."""

    def __init__(self, adapter: SolverAdapter, right_sides: list[Expression]) -> None:
        self._adapter, self.right_sides, self.equations = adapter, right_sides, adapter.variables

    def __getattr__(self, name: str) -> object:
        return getattr(self._adapter, name)


def with_changes(adapter: SolverAdapter, changes: list[Expression]) -> SolverAdapter:
    """A view of the adapter whose right sides are these changes of the first variables, and 0 for the others."""
    # Dedalus goes back from a derivative's polynomials to the variable's only by way of the grid.
    lowered = (d3.Grid(x) if adapter.has_walls and is_expression(x) and x.domain.bases else x for x in changes)
    sides = [x if is_zero(x) else spread(x, field) for x, field in zip(lowered, adapter.solver.state)]
    return cast(SolverAdapter, _View(adapter, sides + [0] * (len(adapter.solver.state) - len(sides))))


def spread(value: Expression, like: Field) -> Expression:
    """A number or an expression, on all the bases of the field `like`."""
    return operators.convert(value, like.domain.bases) if is_expression(value) else value + like - like
