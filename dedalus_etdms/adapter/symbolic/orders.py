"""How many derivatives an expression takes across a wall, and lowering that number by an integration by parts."""

from __future__ import annotations

from functools import cache

import dedalus.public as d3
from dedalus.core import arithmetic, operators

from ..types import Expression, Field
from .contractions import Indexed, as_contraction
from .rewriting import COPIES, operands_of, rebuilt
from .sides import Side
from .trees import is_expression, readers


def order_across(expression: Expression, field: Field, side: Side) -> int:
    """The highest derivative of the field, if no terms cancel."""
    varying = readers(expression, [field])

    @cache
    def order(node: Expression) -> int:
        below = max((order(x) for x in operands_of(node) if is_expression(x) and x in varying), default=0)
        if isinstance(node, operators.Differentiate):
            return below + (node.coord is side.coord)
        is_first = isinstance(node, operators.Gradient | operators.Divergence | operators.Curl)
        return below + (2 if isinstance(node, operators.Laplacian) else is_first)

    return order(expression) if is_expression(expression) and expression in varying else 0


def by_parts(density: Expression, fields: list[Field]) -> Expression:
    """With −∇a·∇b in place of each term a Δb in which b depends on these fields."""
    if isinstance(density, (arithmetic.Add, arithmetic.MultiplyNumberField, *COPIES)):
        return rebuilt(density, [by_parts(x, fields) for x in operands_of(density)])
    if product := as_contraction(density):
        factors = [*map(_untransposed, (product.first, product.second))]
        for place, (tensor, labels) in enumerate(factors):
            if isinstance(tensor, operators.Laplacian) and tensor.has(*fields):
                factors[place] = Indexed(tensor.operand, labels)
                slopes = [[d3.Differentiate(x.tensor, coord) for x in factors] for coord in tensor.coordsys.coords]
                return -sum(
                    product._replace(
                        first=Indexed(a, factors[0].labels), second=Indexed(b, factors[1].labels)
                    ).expression()
                    for a, b in slopes
                    if is_expression(a) and is_expression(b)
                )
    return density


def _untransposed(factor: Indexed) -> Indexed:
    if not isinstance(factor.tensor, operators.TransposeComponents):
        return factor
    (i, j), labels = factor.tensor.indices, list(factor.labels)
    labels[i], labels[j] = labels[j], labels[i]
    return Indexed(factor.tensor.operand, labels)
