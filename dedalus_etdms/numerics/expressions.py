"""Scalar expressions on a periodic box, in the two forms that a spectral code can evaluate.

A *node* is either an array of Fourier modes, called a *source*, or a value at each grid point. A *spectrum* is a linear
combination of derivatives of sources. `Forward` and `Backward` transforms connect the two forms. A `Graph` makes equal
nodes one object, so that nothing is computed twice.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple, TypeVar, cast

import numpy as np

#: In place of a derivative's order: keep only the wavenumber zero along that axis.
MEAN = -1
UNDIFFERENTIATED = (0, 0, 0)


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
        if isinstance(self, Add | Multiply | Power | Call):
            return all(operand.uniform for operand in self.operands)
        return isinstance(self, Number | Time | ExternalScalar)

    def evaluate(self, time: float, scalars: Mapping[Node, complex]) -> complex:
        """The value of a uniform node. `scalars` holds the value of each `ExternalScalar`."""
        raise TypeError(f"A {type(self).__name__} node is not uniform.")


@dataclass(frozen=True, eq=False)
class StateModes(Node):
    """The modes of one component of the state. Components are counted through all variables."""

    component: int
    label: str


@dataclass(frozen=True, eq=False)
class UnitModes(Node):
    """The modes of the constant function 1."""


@dataclass(frozen=True, eq=False)
class External(Node):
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


class Forward(_Unary):
    """The modes of a grid value, truncated to the basis."""


@dataclass(frozen=True, eq=False)
class Power(_Unary):
    """A grid value raised to a constant exponent."""

    exponent: complex

    def evaluate(self, time: float, scalars: Mapping[Node, complex]) -> complex:
        return np.power(self.operand.evaluate(time, scalars), self.exponent)


@dataclass(frozen=True, eq=False)
class Call(_Unary):
    """A NumPy function of a grid value."""

    function: np.ufunc

    def evaluate(self, time: float, scalars: Mapping[Node, complex]) -> complex:
        argument = np.array([self.operand.evaluate(time, scalars)])
        self.function(argument, out=argument)  # The form in which Dedalus calls a grid function.
        return argument[0]


@dataclass(frozen=True, eq=False)
class _Binary(Node):
    """An operation on two grid values."""

    left: Node
    right: Node

    @property
    def operands(self) -> tuple[Node, ...]:
        return self.left, self.right


class Add(_Binary):
    """The sum of two grid values."""

    def evaluate(self, time: float, scalars: Mapping[Node, complex]) -> complex:
        return self.left.evaluate(time, scalars) + self.right.evaluate(time, scalars)


class Multiply(_Binary):
    """The product of two grid values. A numeric factor is always `left`."""

    def evaluate(self, time: float, scalars: Mapping[Node, complex]) -> complex:
        return self.left.evaluate(time, scalars) * self.right.evaluate(time, scalars)


@dataclass(frozen=True, eq=False)
class Backward(Node):
    """The grid values of a spectrum, which is given as pairs of a term and its coefficient."""

    terms: tuple[tuple[Term, complex], ...]

    @property
    def operands(self) -> tuple[Node, ...]:
        return tuple(nodes_of(term for term, _ in self.terms))


class Term(NamedTuple):
    """A derivative of a source, times a uniform factor that is known only at run time."""

    source: Node
    orders: tuple[int, ...] = UNDIFFERENTIATED
    factor: Node | None = None


Spectrum = dict[Term, complex]
_NodeT = TypeVar("_NodeT", bound=Node)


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


class Graph:
    """Builds nodes, simplifying as it goes."""

    def __init__(self) -> None:
        self._nodes: dict[tuple[object, ...], Node] = {}
        self._serials: dict[Node | None, int] = {None: -1}  # The order of creation, which fixes the order of operands.
        self.unit = Term(self.intern(UnitModes()), (MEAN,) * 3)

    def intern(self, node: _NodeT) -> _NodeT:
        """The graph's one node with this class and these fields. It is `node` itself if there was none."""
        key = (type(node), *(getattr(node, field.name) for field in fields(node)))
        known = self._nodes.setdefault(key, node)
        self._serials.setdefault(known, len(self._nodes))
        _ = known.uniform  # Cached while the operands' answers are known, so that asking never recurses.
        return cast(_NodeT, known)

    def number(self, value: complex) -> Node:
        value = complex(value)
        return self.intern(Number(value if value.imag else value.real))

    def add(self, left: Node, right: Node) -> Node:
        if isinstance(left, Number) and isinstance(right, Number):
            return self.number(left.value + right.value)
        if left is self.number(0) or right is self.number(0):
            return right if left is self.number(0) else left
        return self.intern(Add(*sorted((left, right), key=self._serials.__getitem__)))

    def multiply(self, left: Node, right: Node) -> Node:
        """The product. Numeric factors are collected in front, so that they can be moved out of a transform."""
        (a, x), (b, y) = self.split(left), self.split(right)
        if x is None or y is None:
            return self.scale(a * b, x or y)
        return self.scale(a * b, self.intern(Multiply(*sorted((x, y), key=self._serials.__getitem__))))

    def scale(self, coefficient: complex, core: Node | None) -> Node:
        """coefficient * core, where None stands for 1."""
        if core is None or coefficient == 0:
            return self.number(coefficient)
        return core if coefficient == 1 else self.intern(Multiply(self.number(coefficient), core))

    @staticmethod
    def split(node: Node) -> tuple[complex, Node | None]:
        """The inverse of `scale`: a node's numeric factor, and the rest."""
        match node:
            case Number(value=value):
                return value, None
            case Multiply(left=Number(value=value), right=rest):
                return value, rest
        return 1, node

    def scale_spectrum(self, uniform: Node, spectrum: Spectrum) -> Spectrum:
        terms = []
        for term, coefficient in spectrum.items():
            number, factor = self.split(self.multiply(uniform, self.scale(coefficient, term.factor)))
            terms.append((term._replace(factor=factor), number))
        return accumulate(terms)

    def forward(self, node: Node) -> Spectrum:
        """The modes of a grid value."""
        if node.uniform:
            return self.scale_spectrum(node, {self.unit: 1})
        coefficient, core = self.split(node)
        assert core is not None
        return {Term(self.intern(Forward(core))): coefficient}

    def backward(self, spectrum: Spectrum) -> Node:
        """The grid values of a spectrum. Spectra that differ by a factor or a constant share one transform."""
        total = self.number(0)
        varying = []
        for term, coefficient in spectrum.items():
            if term.source is self.unit.source:
                total = self.add(total, self.scale(coefficient, term.factor))
            else:
                varying.append((term, coefficient))
        if not varying:
            return total

        def position(item: tuple[Term, complex]) -> tuple[int, tuple[int, ...], int]:
            term, _ = item
            return self._serials[term.source], term.orders, self._serials[term.factor]

        varying.sort(key=position)
        first, leading = varying[0]
        common = first.factor if all(term.factor is first.factor for term, _ in varying) else None
        terms = tuple((term._replace(factor=None) if common else term, c / leading) for term, c in varying)
        source = first.source
        core: Node = Backward(terms)
        if len(terms) == 1 and isinstance(source, ExternalModes) and first.orders == UNDIFFERENTIATED:
            core = ExternalGrid(source.index, source.component, source.label)  # Transformed only when it changes.
        return self.add(total, self.multiply(self.scale(leading, common), self.intern(core)))


def evaluate_symbol(terms: Iterable[tuple[tuple[int, ...], complex]], wavenumbers: list[np.ndarray]) -> np.ndarray:
    """Σ coefficient · (ik)^orders on the outer product of three axes' wavenumbers.

    It is summed in extended precision, so that modes whose symbols are mathematically equal get the same double and
    can share their time-stepping weights.
    """
    shape = tuple(len(k) for k in wavenumbers)
    parts, magnitude = np.zeros((2, *shape), np.longdouble), np.zeros(shape)
    for orders, coefficient in terms:
        a, b, c = (k == 0 if n == MEAN else k**n for k, n in zip(np.ix_(*wavenumbers), orders))
        monomial = a * b * c
        coefficient = coefficient * imaginary_power(orders)
        for part, value in zip(parts, (coefficient.real, coefficient.imag)):
            if value:
                part += value * monomial
        magnitude += abs(coefficient) * np.abs(monomial)
    real, imaginary = parts.astype(float)
    symbol = real + 1j * imaginary if imaginary.any() else real.copy()
    # Where the terms cancel, round-off would be mistaken for a coupling or for a negative eigenvalue.
    symbol[np.abs(symbol) < 4e-16 * magnitude] = 0
    return symbol


def imaginary_power(orders: tuple[int, ...]) -> complex:
    """The power of i that a derivative's symbol holds."""
    return (1, 1j, -1, -1j)[sum(n for n in orders if n != MEAN) % 4]
