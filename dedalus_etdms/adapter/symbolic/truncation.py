"""Saying where Dedalus cuts an expression to its basis. That belongs to the discretization, so no text shows it."""

from __future__ import annotations

import functools

import dedalus.public as d3
import numpy as np
from dedalus.core import arithmetic

from ..solver.evaluation import preserving
from ..solver.other_sides import spread
from ..types import Expression, Field
from .problems import truncated, varies_in_space
from .rewriting import AMONG_COMPONENTS, COPIES, POINTWISE, can_rebuild, evaluated_once, operands_of, rebuilt
from .trees import fields_in, is_expression, unwritten

#: Linear operators that act on each point by itself, and so in either space.
_IN_EITHER_SPACE = (arithmetic.Add, arithmetic.MultiplyNumberField, *AMONG_COMPONENTS, *COPIES)


def on_the_grid(expression: Expression) -> Expression:
    """Its values at the points of the dealiased grid, however long Dedalus makes it wait for another factor."""
    return unwritten(d3.Grid(expression)) if varies_in_space(expression) else expression


def without_stray_truncations(expression: Expression) -> Expression:
    """The same, but cut to the basis only where a derivative or an integral needs that.

    Dedalus also cuts a product that has to wait for another, deeper operand. That would happen at other places in an
    energy than in its variation, which would then not be exactly its gradient.
    """

    @functools.cache
    def visit(node: Expression, is_multiplied: bool) -> tuple[Expression, int, bool]:
        """The new node, the trips to the grid and back that it waits for, and whether it exceeds its basis."""
        if not is_expression(node) or not can_rebuild(node):
            return node, 0, False
        either = isinstance(node, _IN_EITHER_SPACE)
        nonlinear = not either and isinstance(node, POINTWISE)
        is_multiplied = nonlinear or (either and is_multiplied)
        old = operands_of(node)
        parts = [visit(x, is_multiplied) for x in old]
        trips = max(count + (exceeds and not (either or nonlinear)) for _, count, exceeds in parts)
        new = [on_the_grid(x) if is_multiplied and exceeds and count < trips else x for x, count, exceeds in parts]
        exceeds = nonlinear or (either and any(exceeds for _, _, exceeds in parts))
        if isinstance(node, arithmetic.Add) and is_multiplied and exceeds and not parts[0][2]:
            new[0] = on_the_grid(new[0])  # `evaluate` adds in the layout of the first term.
        return node if all(a is b for a, b in zip(old, new)) else rebuilt(node, new), trips, exceeds

    result = visit(expression, False)[0]
    return result if result is expression else evaluated_once(result)


def within_the_basis(expression: Expression) -> Expression:
    result = truncated(expression)
    return result if result is expression else unwritten(result)


def grid_values(value: Expression | float, like: Field) -> np.ndarray:
    """Of a scalar, on this rank's part of that field's dealiased grid. The fields are left as they are. Collective."""
    if not is_expression(value):
        return np.full(like.dist.grid_layout.local_shape(like.domain, like.domain.dealias), value)
    with preserving(fields_in([value])), np.errstate(all="ignore"):
        return d3.Grid(spread(value, like)).evaluate()["g", like.domain.dealias].copy()
