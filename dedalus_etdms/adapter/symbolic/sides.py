"""The two sides of a wall axis: expressions at a wall, and the polynomials through which a wall acts on a field."""

from __future__ import annotations

import dedalus.public as d3
import numpy as np
from dedalus.core import arithmetic, operators
from dedalus.core.basis import ConvertJacobi, DifferentiateJacobi, InterpolateJacobi, Jacobi

from ..types import Basis, Expression, Field
from .rewriting import AMONG_COMPONENTS, COPIES, POINTWISE, can_rebuild, operands_of, rebuilt, times
from .trees import is_expression, split_number
from .truncation import without_stray_truncations


def sides_of(field: Field) -> list[Side]:
    """Those of its polynomial axis, if it has one."""
    bases = [basis for basis in field.domain.bases if isinstance(basis, Jacobi)]
    return [Side(field, basis, sign) for basis in bases for sign in (-1, 1)]


class Side:
    """One wall. An expression *at* the wall lacks the basis across it. `sign` is that of the outward normal."""

    def __init__(self, like: Field, basis: Basis, sign: int) -> None:
        self.sign, self.coord, self.position, self.thickness = sign, basis.coord, basis.bounds[sign > 0], basis.volume
        self.name = f"{self.coord.name}{'+' if sign > 0 else '-'}"
        self._basis, self._dist, self._system = basis, like.dist, basis.coord.cs or basis.coord
        self._along = [x for x in like.domain.bases if x is not basis]
        self.unit = self._dist.VectorField(self._system, name=f"e{self.coord.name}")
        self.unit["g"][self._system.coords.index(self.coord)] = 1

    def new_field(self, name: str, like: Field) -> Field:
        """At the wall, with the same components."""
        return self._dist.Field(name=name, bases=self._along, tensorsig=like.tensorsig)

    def is_crossed_by(self, expression: Expression) -> bool:
        """Whether it may vary across the wall."""
        return is_expression(expression) and expression.domain.get_basis(self.coord) is not None

    def derivative(self, expression: Expression, order: int = 1) -> Expression:
        """Along the axis, whichever way the normal points."""
        for _ in range(order):
            expression = d3.Differentiate(expression, self.coord) if self.is_crossed_by(expression) else 0
        return expression

    def component(self, tensor: Expression) -> Expression:
        """Along the axis, in the first index."""
        number, rest = split_number(tensor)
        if isinstance(rest, operators.Gradient):
            return number * self.derivative(rest.operand)
        if isinstance(rest, (arithmetic.Add, *COPIES)):
            return number * sum(map(self.component, operands_of(rest)))
        return number * (self.unit @ rest)

    def of_series(self, expression: Expression) -> Expression:
        """The value at the wall of the expression cut to the basis."""
        number, rest = split_number(expression)
        if not self.is_crossed_by(rest):
            return expression
        return number * d3.Interpolate(without_stray_truncations(rest), self.coord, self.position)

    def at(self, expression: Expression) -> Expression:
        """The value at the wall. Products and functions are taken of their operands' values there."""
        if self.is_crossed_by(expression) and isinstance(expression, (*POINTWISE, *AMONG_COMPONENTS, *COPIES)):
            return rebuilt(expression, [*map(self.at, operands_of(expression))])
        return self.of_series(expression)

    def as_density(self, at_wall: Expression) -> Expression:
        """What has the same integral over the box as this has over the wall."""
        return at_wall / self.thickness

    def delta(self, order: int, amount: Expression, other: int = 0) -> Expression:
        """The amount times the polynomial δ for which ∫ δ v is that derivative at the wall, for every v in the basis.

        δ has all Legendre polynomials in it, but only the last few of a derivative basis. So it is a sparse tau term.
        The opposite wall's δ is added with the sign `other`.
        """
        bases = [self._basis.derivative_basis(n) for n in range(order + 2)]
        values = np.ravel(InterpolateJacobi._full_matrix(bases[order], None, self.position))
        for n in reversed(range(order)):
            values = DifferentiateJacobi._full_matrix(bases[n], bases[n + 1]).T @ values
        series = ConvertJacobi._full_matrix(bases[0], bases[-1]) @ values / self._basis.COV.stretch
        series[: -2 * (order + 1)] = 0
        series *= 1 + other * (-1) ** (order + np.arange(len(series)))
        return self._times(f"delta{order}{('', 'sum', 'difference')[other]}", bases[-1], series, amount)

    def spike(self, amount: Expression) -> Expression:
        """The amount times a polynomial that is 1 here and 0 at the other wall, and is orthogonal to all smooth ones."""
        series = np.zeros(self._basis.size)
        series[-2:] = 0.5 / np.ravel(InterpolateJacobi._full_matrix(self._basis, None, self.position))[-2:]
        return self._times("spike", self._basis, series, amount)

    def _times(self, name: str, basis: Basis, series: np.ndarray, amount: Expression) -> Expression:
        """The polynomial's coefficients are scaled to 1, because Dedalus drops small ones on a left side."""
        field, size = self._dist.Field(name=f"{name}_{self.name}", bases=basis), float(abs(series).max())
        if (coefficients := field["c"]).size:
            coefficients.flat[:] = series / size
        return times(size * field, amount)


def without_positions(expression: Expression) -> Expression:
    """An expression at a wall, as it reads in a sentence that names the wall."""
    if not is_expression(expression) or not (can_rebuild(expression) or isinstance(expression, operators.Lock)):
        return expression
    operands = [*map(without_positions, operands_of(expression))]
    is_mark = isinstance(expression, operators.Interpolate | operators.Lock)
    return operands[0] if is_mark else rebuilt(expression, operands)
