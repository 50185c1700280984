"""Scalar expressions on a box or a layer, in the two forms that a spectral code can evaluate.

A *node* is either an array of Fourier modes, called a *source*, or a value at each grid point. A *spectrum* is a linear
combination of derivatives of sources. `Forward` and `Backward` transforms connect the two forms. `builder.py` builds them.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, reduce
from math import prod
from typing import NamedTuple

import numpy as np

from ...numerics.double_double import DoubleDouble
from ..geometry.across import Across
from .pointwise import Binary

#: In place of a derivative's order: keep only the wavenumber zero along that axis.
MEAN = -1
UNDIFFERENTIATED = (0, 0, 0)
#: The orders of a term that is the same at every point.
AVERAGED = (MEAN, MEAN, MEAN)


@dataclass(frozen=True, eq=False)
class Node:
    """One operation. Nodes compare by identity, so pass each new one through `Graph.intern`."""

    @property
    def operands(self) -> tuple[Node, ...]:
        """The nodes that must be computed before this one."""
        return ()

    @cached_property
    def uniform(self) -> bool:
        """Whether this is a grid value that is the same at every point."""
        if isinstance(self, Operation):
            return all(operand.uniform for operand in self.operands)
        return isinstance(self, Number | Time | ExternalScalar | Mean)

    def evaluate(self, time: float, scalars: Mapping[Node, complex]) -> complex:
        """The value of a uniform node. `scalars` holds the value of each `ExternalScalar` and `Mean`."""
        raise TypeError(f"A {type(self).__name__} node is not uniform.")


@dataclass(frozen=True, eq=False)
class Source(Node):
    """A node that is, or can be had as, an array of modes. `parity` is as in `parity.py`, and 0 without walls."""

    parity: int = field(default=0, kw_only=True)


class Operation(Node):
    """A function of grid values, point by point."""

    def apply(self, *operands: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def evaluate(self, time: float, scalars: Mapping[Node, complex]) -> complex:
        return self.apply(*(np.asarray(operand.evaluate(time, scalars)) for operand in self.operands)).flat[0]


@dataclass(frozen=True, eq=False)
class StateModes(Source):
    """The modes of one component of the state. Components are counted through all variables."""

    component: int
    label: str


@dataclass(frozen=True, eq=False)
class UnitModes(Source):
    """The modes of the constant function 1."""


@dataclass(frozen=True, eq=False)
class External(Source):
    """One component of a parameter field, or of an expression that Dedalus evaluates. `index` tells which one."""

    index: int
    component: int
    label: str


class ExternalModes(External):
    """An external input, as modes."""


class ExternalGrid(External):
    """An external input, as grid values."""


class ExternalScalar(External):
    """An external input that has no bases, as one number."""

    def evaluate(self, time: float, scalars: Mapping[Node, complex]) -> complex:
        return scalars[self]


@dataclass(frozen=True, eq=False)
class Number(Node):
    """A constant. A real one is held as a float."""

    value: complex

    def evaluate(self, time: float, scalars: Mapping[Node, complex]) -> complex:
        return self.value


@dataclass(frozen=True, eq=False)
class Time(Node):
    """The simulation time."""

    def evaluate(self, time: float, scalars: Mapping[Node, complex]) -> complex:
        return np.float64(time)


@dataclass(frozen=True, eq=False)
class _Unary(Node):
    """An operation on one grid value."""

    operand: Node

    @property
    def operands(self) -> tuple[Node, ...]:
        return (self.operand,)


@dataclass(frozen=True, eq=False)
class Forward(_Unary, Source):
    """The modes of a grid value, truncated to the basis."""


class Export(_Unary):
    """A grid value that is kept for whoever runs the schedule."""


@dataclass(frozen=True, eq=False)
class Profile:
    """A linear map across a layer, from a source's first entries along that axis to values at all its grid points."""

    name: str
    across: Across
    plain: bool  # Whether it only sums a series.


@dataclass(frozen=True, eq=False)
class Mapped(Source):
    """A source seen through a profile."""

    operand: Source
    profile: Profile

    @property
    def operands(self) -> tuple[Node, ...]:
        return (self.operand,)


@dataclass(frozen=True, eq=False)
class Mean(_Unary):
    """The mode 0 of a source, as one number that all ranks know. That of a `Forward` is a sum over the grid."""

    def evaluate(self, time: float, scalars: Mapping[Node, complex]) -> complex:
        return scalars[self]


@dataclass(frozen=True, eq=False)
class Power(_Unary, Operation):
    """A grid value raised to a constant exponent."""

    exponent: complex

    def apply(self, *operands: np.ndarray) -> np.ndarray:
        return np.power(operands[0], self.exponent)


@dataclass(frozen=True, eq=False)
class Call(_Unary, Operation):
    """A NumPy function of a grid value."""

    function: np.ufunc

    def apply(self, *operands: np.ndarray) -> np.ndarray:
        argument = np.array(operands)
        self.function(argument, out=argument)  # The form in which Dedalus calls a grid function.
        return argument[0]


@dataclass(frozen=True, eq=False)
class _Binary(Operation):
    """An operation on two grid values."""

    left: Node
    right: Node

    @property
    def operands(self) -> tuple[Node, ...]:
        return self.left, self.right


class Add(_Binary):
    """The sum of two grid values."""

    def apply(self, *operands: np.ndarray) -> np.ndarray:
        return operands[0] + operands[1]

    def evaluate(self, time: float, scalars: Mapping[Node, complex]) -> complex:
        return self.left.evaluate(time, scalars) + self.right.evaluate(time, scalars)


class Multiply(_Binary):
    """The product of two grid values. A numeric factor is always `left`."""

    def apply(self, *operands: np.ndarray) -> np.ndarray:
        return operands[0] * operands[1]

    def evaluate(self, time: float, scalars: Mapping[Node, complex]) -> complex:
        return self.left.evaluate(time, scalars) * self.right.evaluate(time, scalars)


@dataclass(frozen=True, eq=False)
class BinaryCall(_Binary):
    """A function of two real grid values."""

    function: Binary

    def apply(self, *operands: np.ndarray) -> np.ndarray:
        return self.function(*operands)


@dataclass(frozen=True, eq=False)
class Backward(Node):
    """The grid values of a spectrum, which is given as pairs of a term and its coefficient."""

    terms: tuple[tuple[Term, complex], ...]

    @property
    def operands(self) -> tuple[Node, ...]:
        return tuple(nodes_of(term for term, _ in self.terms))


#: The inputs of pointwise work. A walk that stops at these visits only the grid values of one stage.
GRID_LEAVES = (Backward, ExternalGrid, Mean)


@dataclass(frozen=True, order=True)
class Table:
    """A multiplier's symbol on this rank's modes. `serial` tells the tables of one graph apart."""

    serial: int
    name: str = field(compare=False)
    values: np.ndarray = field(compare=False)
    at_origin: complex = field(compare=False)  # Known on every rank.
    parity: int = field(compare=False)


class Term(NamedTuple):
    """A derivative of a source, times some symbols and a uniform factor that is known only at run time."""

    source: Source
    orders: tuple[int, ...] = UNDIFFERENTIATED
    factor: Node | None = None
    tables: tuple[Table, ...] = ()


Spectrum = dict[Term, complex]


def nodes_of(terms: Iterable[Term]) -> list[Node]:
    """The sources and the factors of the terms."""
    return [node for term in terms for node in (term.source, term.factor) if node]


def accumulate(terms: Iterable[tuple[Term, complex]]) -> Spectrum:
    """Sum like terms."""
    total: Spectrum = {}
    for term, coefficient in terms:
        total[term] = total.get(term, 0) + coefficient
    return {term: coefficient for term, coefficient in total.items() if coefficient != 0}


def walk(roots: Iterable[Node], stop: tuple[type[Node], ...] = ()) -> Iterator[Node]:
    """Each node under `roots` once, operands first. Nodes of the classes in `stop` count as leaves."""
    seen: set[Node] = set()
    pending = [(root, False) for root in roots][::-1]
    while pending:
        node, expanded = pending.pop()
        if expanded:
            yield node
        elif node not in seen:
            seen.add(node)
            pending.append((node, True))
            if not isinstance(node, stop):
                pending += [(operand, False) for operand in reversed(node.operands)]


def evaluate_symbol(terms: Iterable[tuple[Term, complex]], wavenumbers: list[DoubleDouble]) -> np.ndarray:
    """Σ coefficient · (ik)^orders · tables on the outer product of three axes' wavenumbers.

    It is summed in extended precision, so that modes whose symbols are mathematically equal get the same double and
    can share their time-stepping weights.
    """
    shape = tuple(len(k) for k in wavenumbers)
    axes = [k.reshape(along) for k, along in zip(wavenumbers, ((-1, 1, 1), (1, -1, 1), (1, 1, -1)))]
    parts, magnitude = [DoubleDouble.of(0)] * 2, np.zeros(shape)
    for term, number in terms:
        # Without the axes that a term does not depend on, most products are of small arrays.
        factors = [DoubleDouble.of(k.high == 0) if n == MEAN else k**n for k, n in zip(axes, term.orders) if n]
        coefficient = number * imaginary_power(term.orders) * table_product(term.tables)
        for index, value in enumerate((coefficient.real, coefficient.imag)):
            if np.any(value):
                parts[index] += prod(factors, start=DoubleDouble.of(value))
        magnitude += prod((abs(factor.high) for factor in factors), start=abs(coefficient))
    real, imaginary = (np.broadcast_to(part.astype(float), shape) for part in parts)
    symbol = real + 1j * imaginary if imaginary.any() else real.copy()
    # Where the terms cancel, round-off would be mistaken for a coupling or for a negative eigenvalue.
    symbol[np.abs(symbol) < 4e-16 * magnitude] = 0
    return symbol


def table_product(tables: Iterable[Table]) -> np.ndarray:
    return reduce(np.multiply, (table.values for table in tables), np.ones(()))


def imaginary_power(orders: tuple[int, ...]) -> complex:
    """The power of i that a derivative's symbol holds."""
    return (1, 1j, -1, -1j)[sum(n for n in orders if n != MEAN) % 4]
