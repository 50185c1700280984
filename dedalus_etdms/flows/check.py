"""Checks a derived δE/δu against a difference quotient of the energy."""

from __future__ import annotations

import math

import numpy as np

from ..adapter.problems import Miniature, set_dealiased_values, smooth_noise, tensor_rank
from ..adapter.trees import is_zero
from ..adapter.types import Expression, Field
from ..adapter.variation import integral
from ..errors import UnsupportedProblemError, logger

_INCREMENT, _TOLERANCE = 1e-5, 1e-4


def check_variation(density: Expression, derivatives: list[Expression], fields: list[Field]) -> None:
    """Raise unless `derivatives` predict how the energy changes in a random direction, on a small copy of the problem."""
    shrink = Miniature()
    fields = [shrink(field) for field in fields]
    directions = [field.copy() for field in fields]
    for index, direction in enumerate(directions):
        set_dealiased_values(direction, smooth_noise(direction, 2 * index))
    backgrounds = [0.1 * smooth_noise(field, 2 * index + 1) for index, field in enumerate(fields)]
    energy = integral(shrink(density), fields[0])
    slope = integral(sum(_inner(shrink(x), v) for x, v in zip(derivatives, directions) if not is_zero(x)), fields[0])

    def value(expression: Expression, centre: float, increment: float) -> float:
        for field, background, direction in zip(fields, backgrounds, directions):
            set_dealiased_values(field, centre + background + increment * direction["g"])
        with np.errstate(all="ignore"):
            return float(expression.evaluate().allgather_data("g").item())

    # A density may be defined only for some values, as log(c) is, so try fields around several values.
    for centre in (0.3, 0.0, 2.0, -2.0):
        values = value(energy, centre, _INCREMENT), value(energy, centre, -_INCREMENT), value(slope, centre, 0)
        if all(map(math.isfinite, values)):
            return _compare(*values, 2 * _INCREMENT)
    logger.warning("The derived equation is unchecked, because the energy is not finite for any of the test fields.")


def _compare(above: float, below: float, derived: float, distance: float) -> None:
    measured = (above - below) / distance
    if abs(measured - derived) > _TOLERANCE * abs(derived) + 1e-12 * (abs(above) + 1e-300) / distance:
        raise UnsupportedProblemError(
            f"The derived equation fails its check: the energy changes at the rate {measured:.8g} along a test "
            f"direction, but δE/δu predicts {derived:.8g}. Check any `deriv` that you gave to a function, and that "
            "the density is smooth; or state the equation as a d3.IVP."
        )


def _inner(a: Expression, b: Expression) -> Expression:
    return a @ b if tensor_rank(b) else a * b
