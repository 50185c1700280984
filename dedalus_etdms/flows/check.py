"""Checks a derived δE/δu against a difference quotient of the energy."""

from __future__ import annotations

import cmath

import numpy as np

from ..adapter.symbolic.contractions import inner_product
from ..adapter.symbolic.problems import Miniature, set_dealiased_values, smooth_noise
from ..adapter.symbolic.trees import balanced_sum, is_zero
from ..adapter.symbolic.truncation import without_stray_truncations
from ..adapter.symbolic.variation import Variation, integral
from ..adapter.types import Expression, Field
from ..errors import UnsupportedProblemError, logger

_INCREMENT, _TOLERANCE = 1e-5, 1e-4


def check_variation(
    density: Expression, variations: list[Variation], fields: list[Field], name: str = "energy"
) -> None:
    """Raise unless the variations predict how the integral changes in a random direction, on a small copy of the problem."""
    shrink = Miniature()
    fields = [shrink(field) for field in fields]
    directions = [field.copy() for field in fields]
    for index, direction in enumerate(directions):
        set_dealiased_values(direction, smooth_noise(direction, 2 * index))
    backgrounds = [0.1 * smooth_noise(field, 2 * index + 1) for index, field in enumerate(fields)]
    energy = integral(without_stray_truncations(shrink(density)), fields[0])
    terms = [inner_product(shrink(x.inside), v) for x, v in zip(variations, directions) if not is_zero(x.inside)]
    for variation, direction in zip(variations, directions):
        for (side, order), x in variation.at_walls.items():
            terms.append(side.as_density(inner_product(shrink(x), side.at(side.derivative(direction, order)))))
    slope = integral(without_stray_truncations(balanced_sum(terms)), fields[0])

    def value(expression: Expression, centre: float, increment: float) -> complex:
        for field, background, direction in zip(fields, backgrounds, directions):
            set_dealiased_values(field, centre + background + increment * direction["g"])
        with np.errstate(all="ignore"):
            return complex(expression.evaluate().allgather_data("g").item())

    # A density may be defined only for some values, as log(c) is, so try fields around several values.
    for centre in (0.3, 0.0, 2.0, -2.0):
        values = value(energy, centre, _INCREMENT), value(energy, centre, -_INCREMENT), value(slope, centre, 0)
        if all(map(cmath.isfinite, values)):
            return _compare(*values, 2 * _INCREMENT, name)
    logger.warning("The derived equation is unchecked, because the %s is not finite for any of the test fields.", name)


def _compare(above: complex, below: complex, slope: complex, distance: float, name: str) -> None:
    measured, derived = (above - below) / distance, slope.real
    allowed = _TOLERANCE * abs(slope) + 1e-12 * (abs(above) + 1e-300) / distance
    if abs(measured.imag) > allowed or abs(above.imag) > _TOLERANCE * abs(above) + allowed:
        raise UnsupportedProblemError(
            f"The {name} is not real: it is {above:.6g} for a test field. For |ψ|² write abs(psi)**2, and for |∇ψ|² "
            "np.conj(grad(psi))@grad(psi). Take np.real of any other complex term."
        )
    if abs(measured.real - derived) > allowed:
        raise UnsupportedProblemError(
            f"The derived equation fails its check: the {name} changes at the rate {measured.real:.8g} along a test "
            f"direction, but its variation predicts {derived:.8g}. Check any `deriv` that you gave to a function, and "
            "that the density is smooth; or state the equation as a d3.IVP."
        )
