"""A gradient flow, stated by its energy."""

from __future__ import annotations

from typing import Any

import dedalus.public as d3

from ..adapter.evaluation import preserving
from ..adapter.notation import notation
from ..adapter.problems import QuickIVP
from ..adapter.trees import fields_in, is_expression, is_zero
from ..adapter.variation import integral, require_closed_domain, term_that_is_not_quadratic, variational_derivatives
from ..errors import UnsupportedProblemError, logger, one_for_each, require_number, require_positive
from .check import check_variation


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
    conserved : bool, or such a list
    reference_mobility : float, or such a list, optional
        For a mobility that is an expression, the constant that stands in for it on the left. Long steps need about its
        largest value. The default is the largest value that it has now, or 1 if that is 0.

    Attributes
    ----------
    problem : InitialValueProblem
    energy : Dedalus expression
    fields : list of Field
    diagnostics : dict
        Dedalus expressions by name, each with one number as its value, which `evolve` records.
    """

    def __init__(
        self,
        fields: Any,
        *,
        quadratic: Any,
        nonlinear: Any,
        mobility: Any = 1,
        conserved: Any = False,
        reference_mobility: Any = None,
    ) -> None:
        self.fields = fields = list(fields) if isinstance(fields, list | tuple) else [fields]
        _validate(fields, quadratic, nonlinear)
        self._mobilities = one_for_each("mobility", mobility, fields)
        self._conserved = one_for_each("conserved", conserved, fields)
        if any(kind not in (True, False) for kind in self._conserved):
            raise ValueError(f"conserved must be True or False, or a list of them, not {conserved!r}.")
        references = one_for_each("reference_mobility", reference_mobility, fields)

        linear, rest = (variational_derivatives(density, fields) for density in (quadratic, nonlinear))
        self.energy = integral(quadratic + nonlinear, fields[0])
        check_variation(quadratic + nonlinear, [a + b for a, b in zip(linear, rest)], fields)
        self.problem = QuickIVP(fields)
        self.problem.flow = self
        self.diagnostics = {"energy": self.energy}
        for parts in zip(fields, linear, rest, self._mobilities, references, self._conserved):
            self.problem.add_equation(_equation(*parts))
        logger.info("The gradient flow is %s", self)

    def __str__(self) -> str:
        return "\n".join(f"{notation(eq['LHS'])} = {notation(eq['RHS'])}" for eq in self.problem.equations)

    def metric(self) -> tuple[list[Any], list[Any]]:
        if any(map(is_expression, self._mobilities)):
            raise UnsupportedProblemError(
                "The modified energy needs a constant mobility. Use Adaptive(energy=...) instead."
            )
        return self._mobilities, self._conserved


def _validate(fields: list[Any], quadratic: Any, nonlinear: Any) -> None:
    for field in fields:
        require_closed_domain(field)
    if not fields or len(set(fields)) < len(fields) or any(x.domain is not fields[0].domain for x in fields):
        raise ValueError("fields must be one or more distinct fields on the same bases.")
    if any(len(field.tensorsig) > 1 for field in fields):
        raise UnsupportedProblemError("fields must be scalars or vectors. Give a tensor's components as scalars.")
    for name, density in (("quadratic", quadratic), ("nonlinear", nonlinear)):
        if not is_expression(density):
            require_number(name, density)
        elif density.tensorsig:
            raise ValueError(
                f"{name} must be a scalar density, not {notation(density)}. For |∇u|² write grad(u)@grad(u)."
            )
    if term := term_that_is_not_quadratic(quadratic, fields):
        raise UnsupportedProblemError(
            f"The term {term} in quadratic is not quadratic in the fields. Move it to nonlinear."
        )
    if missing := [str(x) for x in fields if x not in fields_in([quadratic, nonlinear])]:
        raise ValueError(f"The energy does not depend on {', '.join(missing)}. Check quadratic and nonlinear.")


def _equation(field: Any, linear: Any, rest: Any, mobility: Any, reference: Any, conserved: bool) -> tuple[Any, Any]:
    """The two sides of one field's equation, from the two parts of δE/δu."""

    def descent(weight: Any, potential: Any) -> Any:
        if not conserved:
            return -weight * potential
        if not is_expression(potential) or not potential.domain.bases:
            return 0
        return d3.div(weight * d3.grad(potential)) if is_expression(weight) else weight * d3.lap(potential)

    if not is_expression(mobility):
        constant = require_positive("mobility", mobility)
        return d3.dt(field) + descent(-constant, linear), descent(constant, rest)
    if mobility.tensorsig:
        raise UnsupportedProblemError("mobility must be a scalar. For a tensor, state the equation as a d3.IVP.")
    if reference is None:
        with preserving(fields_in([mobility])):
            reference = float(mobility.evaluate().allreduce_data_max("g")) or 1.0
    constant = require_positive("reference_mobility", reference)
    correction = 0 if is_zero(linear) else descent(-constant, linear)
    return d3.dt(field) + correction, descent(mobility, linear + rest) + correction
