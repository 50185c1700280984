"""The variational derivative of a density's integral, by integration by parts.

This is reverse-mode differentiation of the expression tree. A node's `weight` w says how the integral changes with the
node: by Re ∫ conj(w) δnode, over the whole domain. A weight at a wall belongs to one derivative of δnode across it, and its
integral is over that wall. Like Dedalus, this module lets a plain number stand wherever an
`Expression` does.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from math import comb
from typing import NamedTuple, TypeAlias

import dedalus.public as d3
import numpy as np
from dedalus.core import arithmetic, operators
from dedalus.core.basis import ComplexFourier, Jacobi, RealFourier, SphereBasis
from dedalus.core.field import Field

from ...compiler.graph.pointwise import TINY_MODULUS
from ...errors import UnsupportedProblemError
from ..operators.multipliers import Multiplier
from ..operators.pointwise import BinaryFunction
from ..solver.other_sides import spread
from ..types import Expression
from .conjugation import applies, conjugate, multiplier_adjoint, real_part
from .contractions import as_contraction, transposed
from .notation import notation
from .rewriting import COPIES, Keys, evaluated_once, operands_of, rebuilt, times
from .sides import Side
from .trees import is_expression, is_zero, readers, split_number

_SUPPORTED = "derivatives, integ, ave, multipliers, products, powers and NumPy's differentiable functions"


class _Term(NamedTuple):
    """One term of a node's weight: a number times an expression."""

    coefficient: complex
    expression: Expression


#: A wall and the order of a derivative across it, or None for the inside.
_Place: TypeAlias = tuple[Side, int] | None


class Variation(NamedTuple):
    """δE = ∫ inside δu, plus the integral over each wall of a term times that derivative of δu."""

    inside: Expression
    at_walls: dict[tuple[Side, int], Expression]

    def plus(self, other: Variation) -> Variation:
        places = self.at_walls | other.at_walls
        return Variation(
            self.inside + other.inside, {x: self.at_walls.get(x, 0) + other.at_walls.get(x, 0) for x in places}
        )

    @property
    def whole(self) -> Expression:
        """With the walls' terms as delta functions."""
        return sum((side.delta(order, x) for (side, order), x in self.at_walls.items()), self.inside)


def require_known_domain(field: object) -> None:
    """Refuse anything but a field on a sphere, or on a box with at most one axis of Legendre polynomials."""
    if not isinstance(field, Field) or not field.domain.bases:
        raise ValueError(f"fields must be Dedalus fields that have bases, not {field!r}.")
    if np.dtype(field.dtype) not in (np.float64, np.complex128):
        raise UnsupportedProblemError(f"{field} is of {np.dtype(field.dtype)}. Use float64 or complex128.")
    others = [x for x in field.domain.bases if not isinstance(x, RealFourier | ComplexFourier | SphereBasis)]
    if len(others) > 1 or not all(isinstance(x, Jacobi) and x.a == x.b == x.a0 == x.b0 == 0 for x in others):
        raise UnsupportedProblemError(
            f"{field} lives on a {type(others[0]).__name__} basis, whose walls need conditions that are derived only for "
            'one axis of Legendre polynomials. Use a Box with boundary="wall" for that axis, or write the equation and '
            "its wall conditions as a d3.IVP; the ETDMS schemes step that too."
        )


def integral(density: Expression, like: Field) -> Expression:
    """The integral of a density over the domain of the field `like`."""
    density = spread(density, like)
    if isinstance(like.domain.bases[0], SphereBasis):
        return like.domain.volume * d3.ave(density)  # Dedalus has no integ on the sphere.
    return d3.integ(density)


def term_that_is_not_quadratic(density: Expression, fields: list[Field]) -> str | None:
    """The first term of the density that is neither of degree 2 in the fields nor free of them."""
    varying = readers(density, fields)

    def search(node: Expression) -> str | None:
        if isinstance(node, arithmetic.Add | arithmetic.MultiplyNumberField | operators.Convert):
            return next(filter(None, map(search, node.original_args)), None)
        return None if _degree(node, varying) in (0, 2) else notation(node)

    return search(density)


def _degree(node: Expression, varying: set[Expression]) -> float:
    """The degree of a homogeneous polynomial in the fields, and NaN for anything else. `varying` depend on them."""
    if node not in varying:
        return 0
    if isinstance(node, Field):
        return 1
    if isinstance(node, operators.LinearOperator):
        return _degree(node.operand, varying)
    degrees = [_degree(argument, varying) for argument in node.original_args]
    if applies(np.conjugate, node):
        return degrees[0]
    if isinstance(node, arithmetic.Add):
        return degrees[0] if degrees[0] == degrees[1] else np.nan
    if isinstance(node, arithmetic.Product):
        return sum(degrees)
    squares = getattr(node, "func", None) is np.square or (isinstance(node, operators.Power) and node.args[1] == 2)
    return 2 * degrees[0] if squares else np.nan


def variations(density: Expression, fields: list[Field], at_walls: Mapping[Side, Expression]) -> list[Variation]:
    """Of the density's integral, for each field. `at_walls` has every wall, with the density that it adds.

    A part that vanishes is the number 0.
    """
    roots: dict[_Place, Expression] = {None: density, **{(side, 0): x for side, x in at_walls.items()}}
    key, varying = Keys(), {x for root in filter(is_expression, roots.values()) for x in readers(root, fields)}
    order: dict[Hashable, Expression] = {}  # One node for each distinct subtree, operands first.
    # Each subtree's weight is a sum of terms. They are stored by key, so that like terms can be collected.
    weights: dict[Hashable, dict[_Place, dict[Hashable, _Term]]] = defaultdict(lambda: defaultdict(dict))

    def visit(node: Expression) -> None:
        if key(node) not in order and node in varying:
            for operand in _operands(node):
                visit(operand)
            order[key(node)] = node

    def add(node: Expression, place: _Place, factor: complex, share: Expression) -> None:
        if place and not place[0].is_crossed_by(node):  # Its value at the wall is its value everywhere.
            share, place = 0 if place[1] else place[0].as_density(share), None
        if not is_zero(share):
            (number, term), like_terms = split_number(share), weights[key(node)][place]
            collected = like_terms[key(term)].coefficient if key(term) in like_terms else 0
            like_terms[key(term)] = _Term(collected + factor * number, term)

    def totals(node: Expression) -> dict[_Place, Expression]:
        sums = {place: sum(_plain(c) * term for c, term in x.values()) for place, x in weights[key(node)].items()}
        return {place: x for place, x in sums.items() if not is_zero(x)}

    for place, root in roots.items():
        visit(root)
        add(root, place, 1, 1)
    for node in reversed(order.values()):
        for place, total in ({} if isinstance(node, Field) else totals(node)).items():
            coefficient, weight = split_number(total)
            if np.imag(coefficient):  # Only a real factor passes through every adjoint.
                coefficient, weight = 1, coefficient * weight
            for operand, target, share in _shares(node, place, weight, varying, list(at_walls)):
                add(operand, target, coefficient, share)
    results = [{place: evaluated_once(x) for place, x in totals(field).items()} for field in fields]
    return [Variation(x.get(None, 0), {place: term for place, term in x.items() if place}) for x in results]


def _shares(
    node: Expression, place: _Place, weight: Expression, varying: set[Expression], sides: list[Side]
) -> Iterator[tuple[Expression, _Place, Expression]]:
    """What a weight at one place contributes to the operands' weights, and where."""
    if place is None:
        yield from ((operand, None, share) for operand, share in _adjoint(node, weight, varying))
        for side in sides:  # The terms that the integration by parts leaves.
            count, factor = _across(node, weight, side)
            for n in range(count):
                term = side.of_series(side.derivative(factor, count - 1 - n))
                yield node.operand, (side, n), side.sign * (-1) ** (count - 1 - n) * term
        return
    # The weight is constant across the wall, so the adjoint holds only derivatives along it.
    side, order = place
    for operand, share in _adjoint(node, weight, varying):
        for n in range(order + 1):  # By Leibniz's rule.
            yield operand, (side, n), comb(order, n) * side.at(side.derivative(share, order - n))
    count, factor = _across(node, weight, side)
    if count:
        yield node.operand, (side, order + count), factor


def _across(node: Expression, weight: Expression, side: Side) -> tuple[int, Expression]:
    """The order of the node's derivative across the wall, and the weight of that derivative of its operand."""
    if isinstance(node, operators.Laplacian):
        return 2, weight
    if isinstance(node, operators.Differentiate) and node.coord is side.coord:
        return 1, weight
    if isinstance(node, operators.Gradient):
        return 1, side.component(weight)
    if isinstance(node, operators.Divergence):
        return 1, times(side.unit, weight)
    if isinstance(node, operators.Curl):
        return 1, d3.cross(weight, side.unit)
    return 0, 0


def _plain(number: complex) -> complex:
    return number if number.imag else number.real


def _operands(node: Expression) -> list[Expression]:
    product = as_contraction(node)
    return [product.first.tensor, product.second.tensor] if product else operands_of(node)


def _adjoint(node: Expression, weight: Expression, varying: set[Expression]) -> Iterator[tuple[Expression, Expression]]:
    """Each operand that depends on the fields, and what the node's weight contributes to that operand's weight."""
    operands = _operands(node)
    for position, operand in enumerate(operands):
        if operand in varying:
            if len(operands) > 1:
                share = _binary_adjoint(node, weight, position)
            elif isinstance(node, operators.UnaryGridFunction):
                share = _function_adjoint(node, weight)
            else:
                share = _linear_adjoint(node, weight)
            if share is None:
                raise UnsupportedProblemError(
                    f"GradientFlow cannot take the variation of {notation(node)}. Write the density with {_SUPPORTED}, "
                    "or state the equation as a d3.IVP."
                )
            if not is_zero(share):
                yield operand, share


def _function_adjoint(node: Expression, weight: Expression) -> Expression | None:
    """The adjoint of a linearized function. None if there is no rule for it."""
    (argument,) = node.original_args
    if applies(np.conjugate, node):
        return conjugate(weight)
    if node.deriv is None or node.tensorsig:
        return None
    if applies(np.absolute, node) and node.is_complex:
        return times(real_part(weight), argument / (node + TINY_MODULUS))
    return times(weight, conjugate(node.deriv(argument)))


def _linear_adjoint(node: Expression, weight: Expression) -> Expression | None:
    """None if there is no rule for this operator."""
    if isinstance(node, COPIES):
        return weight
    if isinstance(node, Multiplier):
        return multiplier_adjoint(node, weight)
    if isinstance(node, operators.Integrate | operators.Average):
        if is_expression(weight) and node.input_basis in weight.domain.bases:
            return rebuilt(node, [weight])
        return node.input_basis.volume * weight if isinstance(node, operators.Integrate) else weight
    if isinstance(node, operators.Trace):
        return times(node.dist.IdentityTensor(node.coordsys, dtype=node.dtype), weight)
    if isinstance(node, operators.TransposeComponents):
        return transposed(weight, node.indices)
    if isinstance(node, operators.Skew):
        return -d3.Skew(weight, node.index)
    derivatives = {
        operators.Differentiate: lambda: -d3.Differentiate(weight, node.coord),
        operators.Gradient: lambda: -d3.div(weight),
        operators.Divergence: lambda: -d3.grad(weight, node.operand.tensorsig[0]),
        operators.Laplacian: lambda: d3.lap(weight, node.coordsys),
        operators.Curl: lambda: d3.curl(weight),
    }
    for kind, adjoint in derivatives.items():
        if isinstance(node, kind) and not getattr(node, "index", 0):
            return adjoint() if is_expression(weight) and weight.domain.bases else 0
    return None


def _binary_adjoint(node: Expression, weight: Expression, position: int) -> Expression | None:
    """The adjoint of a sum, power or product with respect to the operand at `position`. None if there is no rule."""
    if isinstance(node, arithmetic.Add):
        return weight
    if isinstance(node, BinaryFunction):
        return times(weight, node.partials()[position])
    if product := as_contraction(node):
        return product.adjoint(weight, position)
    if isinstance(node, operators.Power) and not node.tensorsig:
        base, exponent = node.original_args
        return times(weight, conjugate(exponent * base ** (exponent - 1)))
    if isinstance(node, arithmetic.CrossProduct):
        other = conjugate(node.original_args[1 - position])
        return -(d3.cross(other, weight) if position else d3.cross(weight, other))
    return None
