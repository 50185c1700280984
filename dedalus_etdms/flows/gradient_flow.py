"""A gradient flow, stated by its energy."""

from __future__ import annotations

from typing import NamedTuple

import dedalus.public as d3

from ..adapter.notation import notation
from ..adapter.problems import QuickIVP, equation_sides, largest_value, share_bases, tensor_rank, varies_in_space
from ..adapter.symmetry import require_symmetry
from ..adapter.trees import fields_in, is_expression, is_zero
from ..adapter.types import Expression, Field
from ..adapter.variation import integral, require_closed_domain, term_that_is_not_quadratic, variational_derivatives
from ..errors import UnsupportedProblemError, logger, one_for_each, require_number, require_positive
from ..machine.recursion import deep_recursion
from .check import check_variation
from .thermal import thermal_equipment


class Metric(NamedTuple):
    """The norm in which a flow descends: for each field, its mobility and whether the norm is H⁻¹ or L²."""

    mobilities: list[float]
    conserved: list[bool]


class GradientFlow:
    """Derives ∂u/∂t = −m δE/δu, or ∂u/∂t = ∇·(m ∇ δE/δu) if conserved, for E = ∫ quadratic + nonlinear.

    Parameters
    ----------
    fields : Field or list of Field
        Real scalars or vectors, on one periodic box or sphere.
    quadratic : Dedalus expression
        The part of the energy density whose variation is linear. It goes on the left, and is integrated exactly.
    nonlinear : Dedalus expression
        The rest of the density.
    mobility : float or Dedalus expression, or a list with one for each field
        The m of the equation: a positive number, or a scalar expression that may depend on the fields.
    conserved : bool, or a list with one for each field
        Whether the flow conserves the field's integral, as the Cahn-Hilliard equation does.
    reference_mobility : float, or a list with one for each field, optional
        For a mobility that is an expression, the constant that stands in for it on the left. Long steps need about its
        largest value. The default is the largest value that it has now, or 1 if that is 0.
    temperature : float
        Adds the white noise with which the fields come to the Boltzmann distribution exp(−E/temperature).
    seed : int
        One seed gives one path of that noise, on any number of ranks.

    Attributes
    ----------
    problem : InitialValueProblem
        The derived equations, ready for `build_solver`. `str(flow)` shows them.
    energy : Dedalus expression
        The integral E.
    fields : list of Field
        The variables of the problem.
    diagnostics : dict
        Dedalus expressions by name, each with one number as its value, which `evolve` records.

    Raises
    ------
    UnsupportedProblemError
        If the domain has walls, `quadratic` is not quadratic, or the variation of a term cannot be derived.

    Examples
    --------
    The Allen-Cahn equation, from its energy:

    >>> x = d3.Coordinate("x")
    >>> dist = d3.Distributor(x, dtype=np.float64)
    >>> u = dist.Field(name="u", bases=d3.RealFourier(x, 8, bounds=(0, 2 * np.pi)))
    >>> flow = etd.GradientFlow(u, quadratic=d3.Differentiate(u, x) ** 2 / 2, nonlinear=u**4 / 4 - u**2 / 2)
    >>> print(flow)
    dt(u) - dx(dx(u)) = -(-u + u**3)
    >>> solver = flow.problem.build_solver(etd.ETDMS4)
    """

    @deep_recursion()
    def __init__(
        self,
        fields: Field | list[Field] | tuple[Field, ...],
        *,
        quadratic: Expression | float,
        nonlinear: Expression | float,
        mobility: Expression | float | list[Expression | float] = 1,
        conserved: bool | list[bool] = False,
        reference_mobility: float | list[float | None] | None = None,
        temperature: float = 0,
        seed: int = 0,
    ) -> None:
        self.fields = fields = list(fields) if isinstance(fields, list | tuple) else [fields]
        _validate(fields, quadratic, nonlinear)
        self._mobilities = one_for_each("mobility", mobility, fields)
        self._conserved = one_for_each("conserved", conserved, fields)
        if any(kind not in (True, False) for kind in self._conserved):
            raise ValueError(f"conserved must be True or False, or a list of them, not {conserved!r}.")
        references = one_for_each("reference_mobility", reference_mobility, fields)

        require_symmetry([quadratic, nonlinear, *self._mobilities])
        linear, rest = (variational_derivatives(density, fields) for density in (quadratic, nonlinear))
        self.energy = integral(quadratic + nonlinear, fields[0])
        check_variation(quadratic + nonlinear, [a + b for a, b in zip(linear, rest)], fields)
        self.problem = QuickIVP(fields)
        self.problem.flow = self
        self.problem.equipment = thermal_equipment(fields, self._mobilities, self._conserved, temperature, seed)
        self.diagnostics = {"energy": self.energy}
        for parts in zip(fields, linear, rest, self._mobilities, references, self._conserved):
            self.problem.add_equation(_equation(*parts))
        logger.info("The gradient flow is %s", self)

    def __str__(self) -> str:
        return "\n".join(f"{notation(left)} = {notation(right)}" for left, right in equation_sides(self.problem))

    def metric(self) -> Metric:
        """The norm that `ModifiedEnergy` measures changes in. It exists only if every mobility is a number."""
        if any(map(is_expression, self._mobilities)):
            raise UnsupportedProblemError(
                "The modified energy needs a constant mobility. Use Adaptive(energy=...) instead."
            )
        return Metric(self._mobilities, self._conserved)


def _validate(fields: list[Field], quadratic: Expression, nonlinear: Expression) -> None:
    for field in fields:
        require_closed_domain(field)
    if not fields or len(set(fields)) < len(fields) or not share_bases(fields):
        raise ValueError("fields must be one or more distinct fields on the same bases.")
    if any(tensor_rank(field) > 1 for field in fields):
        raise UnsupportedProblemError("fields must be scalars or vectors. Give a tensor's components as scalars.")
    for name, density in (("quadratic", quadratic), ("nonlinear", nonlinear)):
        if not is_expression(density):
            require_number(name, density)
        elif tensor_rank(density):
            raise ValueError(
                f"{name} must be a scalar density, not {notation(density)}. For |∇u|² write grad(u)@grad(u)."
            )
    if term := term_that_is_not_quadratic(quadratic, fields):
        raise UnsupportedProblemError(
            f"The term {term} in quadratic is not quadratic in the fields. Move it to nonlinear."
        )
    if missing := [str(x) for x in fields if x not in fields_in([quadratic, nonlinear])]:
        raise ValueError(f"The energy does not depend on {', '.join(missing)}. Check quadratic and nonlinear.")


def _equation(
    field: Field, linear: Expression, rest: Expression, mobility: Expression, reference: float | None, conserved: bool
) -> tuple[Expression, Expression]:
    """The two sides of one field's equation, from the linear part of δE/δu and the rest of it."""

    def descent(weight: Expression, potential: Expression) -> Expression:
        if not conserved:
            return -weight * potential
        if not varies_in_space(potential):
            return 0
        return d3.div(weight * d3.grad(potential)) if is_expression(weight) else weight * d3.lap(potential)

    if not is_expression(mobility):
        constant = require_positive("mobility", mobility)
        return d3.dt(field) + descent(-constant, linear), descent(constant, rest)
    if tensor_rank(mobility):
        raise UnsupportedProblemError("mobility must be a scalar. For a tensor, state the equation as a d3.IVP.")
    if reference is None:
        reference = largest_value(mobility) or 1.0
    constant = require_positive("reference_mobility", reference)
    # The linear term with the reference mobility is added to both sides, so that the left side holds the stiffness.
    shift = 0 if is_zero(linear) else descent(-constant, linear)
    return d3.dt(field) + shift, descent(mobility, linear + rest) + shift
