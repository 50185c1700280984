"""The variational derivative of a density's integral, by integration by parts.

This is reverse-mode differentiation of the expression tree. A node's `weight` is what multiplies its variation under
the integral. Like Dedalus, this module lets a plain number stand wherever an `Expression` does.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import dedalus.public as d3
import numpy as np
from dedalus.core import arithmetic, operators
from dedalus.core.basis import RealFourier, SphereBasis
from dedalus.core.field import Field

from ..errors import UnsupportedProblemError
from .notation import notation
from .trees import is_expression, is_literal, is_zero, split_number
from .types import Expression

_SUPPORTED = "grad, div, lap, curl, single derivatives, products, powers and NumPy's differentiable functions"


class _Term(NamedTuple):
    """One term of a node's weight: a number times an expression."""

    coefficient: float
    expression: Expression


def require_closed_domain(field: object) -> None:
    """Refuse anything but a real field on a periodic box or a sphere."""
    if not isinstance(field, Field) or not field.domain.bases:
        raise ValueError(f"fields must be Dedalus fields that have bases, not {field!r}.")
    if field.dtype != np.float64:
        raise UnsupportedProblemError(f"{field} is not of float64. Write a complex field as two real ones.")
    for basis in field.domain.bases:
        if not isinstance(basis, RealFourier | SphereBasis):
            raise UnsupportedProblemError(
                f"{field} lives on a {type(basis).__name__} basis, whose walls need conditions that an energy does not "
                "state. Write the equation and its wall conditions as a d3.IVP; the ETDMS schemes step that too."
            )


def integral(density: Expression, like: Field) -> Expression:
    """The integral of a density over the domain of the field `like`."""
    density = operators.convert(density, like.domain.bases) if is_expression(density) else density + like - like
    if isinstance(like.domain.bases[0], SphereBasis):
        return like.domain.volume * d3.ave(density)  # Dedalus has no integ on the sphere.
    return d3.integ(density)


def term_that_is_not_quadratic(density: Expression, fields: list[Field]) -> str | None:
    """The first term of the density that is neither of degree 2 in the fields nor free of them."""
    if isinstance(density, arithmetic.Add | arithmetic.MultiplyNumberField | operators.Convert):
        found = (term_that_is_not_quadratic(argument, fields) for argument in density.original_args)
        return next(filter(None, found), None)
    return None if _degree(density, fields) in (0, 2) else notation(density)


def _degree(node: Expression, fields: list[Field]) -> float:
    """The degree of a homogeneous polynomial in the fields, and NaN for anything else."""
    if not is_expression(node) or not node.has(*fields):
        return 0
    if isinstance(node, Field):
        return 1
    if isinstance(node, operators.LinearOperator):
        return _degree(node.operand, fields)
    degrees = [_degree(argument, fields) for argument in node.original_args]
    if isinstance(node, arithmetic.Add):
        return degrees[0] if degrees[0] == degrees[1] else np.nan
    if isinstance(node, arithmetic.Product):
        return sum(degrees)
    squares = getattr(node, "func", None) is np.square or (isinstance(node, operators.Power) and node.args[1] == 2)
    return 2 * degrees[0] if squares else np.nan


def variational_derivatives(density: Expression, fields: list[Field]) -> list[Expression]:
    """δ/δu of the density's integral, for each field u. One that vanishes is the number 0."""
    if not is_expression(density):
        return [0] * len(fields)
    keys: dict[Expression, Hashable] = {}
    order: dict[Hashable, Expression] = {}  # One node for each distinct subtree, operands first.

    def visit(node: Expression) -> None:
        if _key(node, keys) not in order and is_expression(node) and node.has(*fields):
            for operand in _operands(node):
                visit(operand)
            order[_key(node, keys)] = node

    visit(density)
    # Each subtree's weight is a sum of terms. They are stored by key, so that like terms can be collected.
    weights: dict[Hashable, dict[Hashable, _Term]] = {key: {} for key in order}
    weights[_key(density, keys)] = {1: _Term(1, 1)}
    total = lambda node: sum(c * term for c, term in weights.get(_key(node, keys), {}).values())
    for node in reversed(order.values()):
        coefficient, weight = split_number(total(node))
        if isinstance(node, Field) or coefficient == 0:
            continue
        for operand, share in _adjoint(node, weight, fields):
            number, term = split_number(share)
            like_terms, key = weights[_key(operand, keys)], _key(term, keys)
            collected = like_terms[key].coefficient if key in like_terms else 0
            like_terms[key] = _Term(collected + coefficient * number, term)
    return [total(field) for field in fields]


def _operands(node: Expression) -> list[Expression]:
    return [node.operand] if isinstance(node, operators.LinearOperator) else list(getattr(node, "original_args", ()))


def _key(node: Expression, known: dict[Expression, Hashable]) -> Hashable:
    """A key that is equal for subtrees that are written alike. `known` caches the keys found so far."""
    if not is_expression(node) or isinstance(node, Field | operators.GeneralFunction):
        return node.name if isinstance(node, Field) and is_literal(node) else node
    if node not in known:
        details = [
            getattr(node, name, None) for name in ("func", "coord", "coordsys", "index", "indices", "position", "n")
        ]
        shape = (type(node), node.domain, repr([id(x) if callable(x) else x for x in details]))
        known[node] = (*shape, *(_key(operand, known) for operand in _operands(node)))
    return known[node]


def _times(a: Expression, b: Expression) -> Expression:
    (m, x), (n, y) = split_number(a), split_number(b)
    return m * n * (x * y)


def _adjoint(node: Expression, weight: Expression, fields: list[Field]) -> Iterator[tuple[Expression, Expression]]:
    """Each operand that depends on the fields, and what the node's weight contributes to that operand's weight."""
    operands = _operands(node)
    for position, operand in enumerate(operands):
        if is_expression(operand) and operand.has(*fields):
            share = _unary_adjoint(node, weight) if len(operands) == 1 else _binary_adjoint(node, weight, position)
            if share is None:
                raise UnsupportedProblemError(
                    f"GradientFlow cannot take the variation of {notation(node)}. Write the density with {_SUPPORTED}, "
                    "or state the equation as a d3.IVP."
                )
            if not is_zero(share):
                yield operand, share


def _unary_adjoint(node: Expression, weight: Expression) -> Expression | None:
    """The adjoint of an operator with one operand, linearized if it is a function. None if there is no rule for it."""
    if isinstance(node, operators.Convert | operators.Copy):
        return weight
    if isinstance(node, operators.UnaryGridFunction):
        return None if node.deriv is None or node.tensorsig else _times(weight, node.deriv(node.original_args[0]))
    if isinstance(node, operators.Trace) and not node.tensorsig:
        return weight * node.dist.IdentityTensor(node.coordsys, dtype=node.dtype)
    if isinstance(node, operators.TransposeComponents):
        return d3.TransposeComponents(weight, node.indices)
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
    if isinstance(node, operators.Power) and not node.tensorsig:
        base, exponent = node.original_args
        return exponent * _times(weight, base ** (exponent - 1))
    if not isinstance(node, arithmetic.Product):
        return None
    own, other = node.original_args[position], node.original_args[1 - position]
    own_rank, other_rank = len(own.tensorsig), len(getattr(other, "tensorsig", ()))
    ordered = lambda product, x: product(weight, x) if position == 0 else product(x, weight)
    if isinstance(node, arithmetic.CrossProduct):
        return -ordered(d3.cross, other)
    if isinstance(node, arithmetic.DotProduct):
        if node.indices != (len(node.original_args[0].tensorsig) - 1, 0) or max(own_rank, other_rank) > 2:
            return None
        if other_rank == 2:
            return ordered(d3.dot, other.T)
        return ordered(_times, other) if own_rank == 2 else _times(weight, other)
    if other_rank == 0:
        return _times(weight, other)
    if other_rank == 1:
        return ordered(d3.dot, other)
    return d3.trace(weight @ other.T) if other_rank == 2 and own_rank == 0 else None
