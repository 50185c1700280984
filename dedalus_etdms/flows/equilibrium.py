"""The equation δE/δu = 0 of a field whose mobility is infinite, with a gauge if it needs one."""

from __future__ import annotations

import numpy as np

from ..adapter.symbolic.constants import constant_parts, mean_along, response_to
from ..adapter.symbolic.trees import fields_in, is_expression
from ..adapter.types import Expression, Field
from ..errors import UnsupportedProblemError

_ROUND_OFF = 1e-9


def equilibrium_sides(
    field: Field, linear: Expression, rest: Expression, conserved: bool, at_walls: list[Expression] | None
) -> tuple[Expression, Expression]:
    """Collective. A mean that the energy leaves open, or that is conserved, keeps the value that it has now.

    `at_walls` are the terms by which the walls act on the field. They may fix its mean too. None stands for a fixed value.
    """
    if field not in fields_in([linear]):
        raise UnsupportedProblemError(
            f"{field} has an infinite mobility, so quadratic must hold a term in it, which its equation is solved with. "
            "Move the energy of a uniform material there, and leave the difference in nonlinear."
        )
    left, right = linear, -rest
    for unit in constant_parts(field):
        if not conserved and (at_walls is None or response_to(unit, field, linear) > _ROUND_OFF):
            continue
        mean = mean_along(unit, field, field)
        if conserved or all(
            response_to(unit, field, x) < _ROUND_OFF for x in (rest, *(at_walls or ())) if is_expression(x)
        ):
            present = mean.evaluate().copy()
            left += mean - mean_along(unit, linear, field)
            right += mean_along(unit, rest, field) + (present if np.any(present.allgather_data()) else 0)
        else:  # Only the other terms fix the mean, so the left side needs a term that stands in for it.
            left, right = left + mean, right + mean
    return left, right
