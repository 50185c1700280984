"""Arithmetic on the components of tensors, which stays among the modes for as long as it can."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from math import prod

import numpy as np

from .builder import Graph
from .expressions import AVERAGED, MEAN, Mean, Multiply, Node, Power, Spectrum, Table, Term, UnitModes, accumulate, walk

_LARGEST_UNROLLED_POWER = 16


@dataclass(frozen=True)
class Value:
    """One component of a tensor, as the sum of a spectrum and a grid value that is not truncated yet."""

    spectrum: Spectrum = field(default_factory=dict)
    pointwise: Node | None = None


def tabulate(shape: tuple[int, ...], make: Callable[[tuple[int, ...]], Value]) -> np.ndarray:
    """An array of values, from a function of the index."""
    values = np.empty(shape, object)
    for index in np.ndindex(shape):
        values[index] = make(index)
    return values


def each(function: Callable[..., Value], *arrays: np.ndarray) -> np.ndarray:
    return tabulate(arrays[0].shape, lambda index: function(*(array[index] for array in arrays)))


class Algebra:
    """The operations on values. Those that act on modes take values that have been truncated."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def on_grid(self, value: Value) -> Node:
        return self.graph.add(self.graph.backward(value.spectrum), value.pointwise or self.graph.number(0))

    def from_grid(self, node: Node) -> Value:
        return Value(self.graph.forward(node)) if node.uniform else Value({}, node)

    def truncate(self, value: Value) -> Value:
        if value.pointwise is None:
            return value
        return Value(accumulate([*value.spectrum.items(), *self.graph.forward(value.pointwise).items()]))

    def add(self, *values: Value) -> Value:
        pointwise = [value.pointwise for value in values if value.pointwise]
        spectrum = accumulate(item for value in values for item in value.spectrum.items())
        return Value(spectrum, reduce(self.graph.add, pointwise) if pointwise else None)

    def scale(self, factor: Node | complex, value: Value) -> Value:
        factor = factor if isinstance(factor, Node) else self.graph.number(factor)
        if factor is self.graph.number(0):
            return Value()
        pointwise = value.pointwise and self.graph.multiply(factor, value.pointwise)
        return Value(self.graph.scale_spectrum(factor, value.spectrum), pointwise)

    def multiply(self, left: Value, right: Value) -> Value:
        # A constant is tried before a mean, so that their product stays linear in what is averaged.
        for is_uniform in (lambda term: isinstance(term.source, UnitModes), lambda term: term.orders == AVERAGED):
            for a, b in ((left, right), (right, left)):
                if a.pointwise is None and all(map(is_uniform, a.spectrum)):
                    return self.scale(self.on_grid(a), b)
        return self.from_grid(self.graph.multiply(self.on_grid(left), self.on_grid(right)))

    def power(self, base: Node, exponent: float) -> Node:
        # A uniform node is evaluated once for each use, so nested powers of it would take exponential time if unrolled.
        nested = base.uniform and any(isinstance(node, Multiply) for node in walk([base], stop=(Mean,)))
        if nested or np.iscomplexobj(exponent) or exponent % 1 or not 0 < abs(exponent) <= _LARGEST_UNROLLED_POWER:
            return self.graph.intern(Power(base, exponent))
        if exponent < 0:
            return self.graph.intern(Power(self.power(base, -exponent), -1.0))
        if exponent == 1:
            return base
        root = self.power(base, exponent // 2)
        square = self.graph.multiply(root, root)
        return self.graph.multiply(square, base) if exponent % 2 else square


def differentiate(value: Value, place: int) -> Value:
    terms = [(term, c) for term, c in value.spectrum.items() if term.orders[place] != MEAN]
    return Value({_with_order(term, place, term.orders[place] + 1): c for term, c in terms})


def apply_symbol(value: Value, table: Table) -> Value:
    terms = []
    for term, c in value.spectrum.items():
        if term.orders == AVERAGED:
            terms.append((term, c * table.at_origin))
        elif not any(order == MEAN and table.parity >> place & 1 for place, order in enumerate(term.orders)):
            terms.append((term._replace(tables=tuple(sorted((*term.tables, table)))), c))
    return Value(accumulate(terms))


def average(value: Value, place: int) -> Value:
    """The mean along one axis."""
    terms = [(term, c) for term, c in value.spectrum.items() if term.orders[place] <= 0]
    return Value(accumulate((_with_order(term, place, MEAN), c) for term, c in terms))


def average_fully(value: Value) -> Value:
    """The mean over all axes, which the graph then treats as one number."""
    return Value(
        accumulate(
            (Term(term.source, AVERAGED, term.factor), c * prod(table.at_origin for table in term.tables))
            for term, c in value.spectrum.items()
            if max(term.orders) <= 0
        )
    )


def _with_order(term: Term, place: int, order: int) -> Term:
    return term._replace(orders=(*term.orders[:place], order, *term.orders[place + 1 :]))
