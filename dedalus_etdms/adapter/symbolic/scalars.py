"""Expressions whose value is one number: energies, diagnostics and bounds."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from operator import itemgetter

import numpy as np
from dedalus.core import arithmetic, operators
from dedalus.core.basis import SphereBasis

from ...compiler.graph.recursion import deep_recursion
from ..operators.pointwise import BinaryFunction
from ..types import Distributor, Expression
from .trees import calls_user_code, is_expression, subtrees


def require_scalar(name: str, expression: Expression, dist: Distributor) -> Expression:
    """Return an expression whose value is one number, or raise a ValueError that names it."""
    if not is_expression(expression) or expression.dist is not dist or not _is_one_number(expression):
        raise ValueError(
            f"{name} must be a Dedalus expression of the solver's fields whose value is one number, such as "
            f"d3.integ(density), not {expression}."
        )
    return expression


def _is_one_number(expression: Expression) -> bool:
    """Judged by the shape of the grid, because an average over the sphere still has a basis, with one point."""
    return not expression.tensorsig and set(expression.dist.grid_layout.global_shape(expression.domain, 1)) == {1}


def shares_transforms(expression: Expression) -> bool:
    """Whether the compiled right side can compute it cheaply with each F, without calling Dedalus's evaluator."""
    return not calls_user_code([expression]) and not any(
        isinstance(x, operators.Interpolate) for x in subtrees([expression])
    )


def excess_over(expression: Expression, limit: float) -> Expression:
    """A number that is 0 while the size of a scalar or vector stays within the limit, and positive otherwise."""
    if not is_expression(expression) or len(expression.tensorsig) > 1 or not expression.domain.bases:
        raise ValueError(f"bound must start with a scalar or vector expression of the fields, not {expression}.")
    conjugate = np.conj(expression) if expression.is_complex else expression
    margin = (conjugate @ expression if expression.tensorsig else conjugate * expression) - limit**2
    on_sphere = isinstance(expression.domain.bases[0], SphereBasis)
    return (operators.Average if on_sphere else operators.Integrate)(margin * (1 + np.sign(margin)))


@deep_recursion()
def outer_arithmetic(expression: Expression, leaves: list[Expression]) -> Callable[[Sequence[float]], float]:
    """Split a scalar such as sqrt(ave(a))/ave(b) into integrals, which join `leaves`, and a function of their values."""
    if not is_expression(expression):
        return lambda _: expression
    rule: Callable[..., float] | None = None
    if isinstance(expression, arithmetic.Add):
        rule = np.add
    elif isinstance(expression, arithmetic.Multiply):
        rule = np.multiply
    elif isinstance(expression, operators.Power):
        rule = np.power
    elif isinstance(expression, operators.UnaryGridFunction) and isinstance(expression.func, np.ufunc):
        rule = expression.func
    elif isinstance(expression, BinaryFunction):
        rule = expression.func  # type: ignore[assignment]
    if rule is None or expression.is_complex:
        if expression not in leaves:
            leaves.append(expression)
        return itemgetter(leaves.index(expression))
    first, *rest = [outer_arithmetic(argument, leaves) for argument in expression.original_args]
    # One frame for each level of the tree, which is no more than Dedalus needs.
    return lambda values: rule(first(values), rest[0](values)) if rest else rule(first(values))
