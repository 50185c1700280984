"""Products of two tensors in index notation, in which one rule gives the adjoints of all of them."""

from __future__ import annotations

from typing import NamedTuple

import dedalus.public as d3
from dedalus.core import arithmetic, operators

from ..types import Expression
from .conjugation import conjugate
from .rewriting import times
from .trees import is_expression, split_number


class Indexed(NamedTuple):
    """A tensor, with a label for each of its indices."""

    tensor: Expression
    labels: list[int]


class Contraction(NamedTuple):
    """The product of two tensors, summed over the labels that they share. `labels` orders the others."""

    first: Indexed
    second: Indexed
    labels: list[int]

    def adjoint(self, weight: Expression, position: int) -> Expression:
        """The weight of the factor at this position, given that of the product."""
        own, other = (self.second, self.first) if position else (self.first, self.second)
        pair = [Indexed(weight, self.labels), Indexed(conjugate(other.tensor), other.labels)]
        if position and self.labels and other.labels:  # This order needs the fewest transposes.
            pair.reverse()
        return Contraction(pair[0], pair[1], own.labels).expression()

    def expression(self) -> Expression:
        a, b = self.first, self.second
        shared = [label for label in a.labels if label in b.labels]
        if not shared:
            return _arranged(Indexed(times(a.tensor, b.tensor), a.labels + b.labels), self.labels)
        # A dot product sums over one label, and a trace over each of the others.
        kept_a, kept_b = ([label for label in x.labels if label != shared[-1]] for x in (a, b))
        product = _arranged(a, [*kept_a, shared[-1]]) @ _arranged(b, [shared[-1], *kept_b])
        twins = [~label if label in shared else label for label in kept_b]
        pairs = [x for label in shared[:-1] for x in (label, ~label)]
        product = _arranged(Indexed(product, kept_a + twins), pairs + self.labels)
        for _ in shared[:-1]:
            product = d3.trace(product)
        return product


def as_contraction(node: Expression) -> Contraction | None:
    """A product with the traces and transposes around it, unless a trace is over one factor alone."""
    if isinstance(node, arithmetic.Multiply | arithmetic.DotProduct):
        a, b = node.original_args
        first = list(range(_rank(a)))
        second = list(range(len(first), len(first) + _rank(b)))
        product = Contraction(Indexed(a, first), Indexed(b, second), first + second)
        if isinstance(node, arithmetic.DotProduct):
            return _summed(product, first[node.indices[0]], second[node.indices[1]])
        return product
    if not isinstance(node, operators.Trace | operators.TransposeComponents):
        return None
    if (inner := as_contraction(node.operand)) is None:
        return None
    if isinstance(node, operators.Trace):
        return _summed(inner, *sorted(inner.labels[:2]))
    (i, j), labels = node.indices, list(inner.labels)
    labels[i], labels[j] = labels[j], labels[i]
    return inner._replace(labels=labels)


def inner_product(a: Expression, b: Expression) -> Expression:
    """The sum of conj(a) b over all components."""
    labels = list(range(_rank(b)))
    return Contraction(Indexed(conjugate(a), labels), Indexed(b, labels), []).expression()


def transposed(tensor: Expression, indices: tuple[int, int]) -> Expression:
    """The tensor with two indices swapped. Two such swaps cancel."""
    number, rest = split_number(tensor)
    undoes = isinstance(rest, operators.TransposeComponents) and set(rest.indices) == set(indices)
    return number * (rest.operand if undoes else d3.TransposeComponents(rest, indices))


def _summed(product: Contraction, of_first: int, of_second: int) -> Contraction | None:
    if of_first not in product.first.labels or of_second not in product.second.labels:
        return None
    second = product.second._replace(labels=[of_first if x == of_second else x for x in product.second.labels])
    return Contraction(product.first, second, [x for x in product.labels if x not in (of_first, of_second)])


def _arranged(indexed: Indexed, order: list[int]) -> Expression:
    tensor, labels = indexed.tensor, list(indexed.labels)
    for i, label in enumerate(order):
        if (j := labels.index(label)) != i:
            tensor, labels[i], labels[j] = transposed(tensor, (i, j)), label, labels[i]
    return tensor


def _rank(factor: Expression) -> int:
    return len(factor.tensorsig) if is_expression(factor) else 0
