"""Scalar expressions on a periodic box, in the two forms that a spectral code can evaluate.

A *spectrum* is a linear combination of derivatives of mode arrays. A *node* is a mode array (a source), or a value at
each grid point. Transforms connect the two. Equal nodes are one object, so nothing is computed twice.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

#: In place of a derivative's order: keep only the wavenumber zero along that axis.
MEAN = -1
UNDIFFERENTIATED = (0, 0, 0)


@dataclass(frozen=True, eq=False)
class Node:
    """One operation.

    Sources are `state`, `modes` (of an outside field), `forward` and `unit`. Grid values are `backward`, `grid` (of an
    outside field), `add`, `multiply`, `power` and `call`, and the uniform `number`, `time` and `scalar`.
    """

    kind: str
    operands: tuple[Node, ...]
    detail: Any
    serial: int
    uniform: bool


class Term(NamedTuple):
    """A derivative of a source, times a uniform factor that is known only at run time."""

    source: Node
    orders: tuple[int, ...] = UNDIFFERENTIATED
    factor: Node | None = None


Spectrum = dict[Term, complex]


def accumulate(terms: Iterable[tuple[Term, complex]]) -> Spectrum:
    """Sum like terms."""
    total: Spectrum = {}
    for term, coefficient in terms:
        total[term] = total.get(term, 0) + coefficient
    return {term: coefficient for term, coefficient in total.items() if coefficient != 0}


def walk(roots: Iterable[Node], stop: tuple[str, ...] = ()) -> Iterator[Node]:
    """Each node under `roots` once, operands first. Nodes of the kinds in `stop` count as leaves."""
    seen: set[Node] = set()

    def visit(node: Node) -> Iterator[Node]:
        if node not in seen:
            seen.add(node)
            if node.kind not in stop:
                for operand in node.operands:
                    yield from visit(operand)
            yield node

    for root in roots:
        yield from visit(root)


class Graph:
    """Builds nodes, simplifying as it goes."""

    def __init__(self) -> None:
        self._nodes: dict[Any, Node] = {}
        self.unit = Term(self.node("unit"), (MEAN,) * 3)

    def node(self, kind: str, *operands: Node, detail: Any = None) -> Node:
        key = (kind, operands, detail)
        if key not in self._nodes:
            arithmetic = kind in ("add", "multiply", "power", "call")
            uniform = kind in ("number", "time", "scalar") or (arithmetic and all(x.uniform for x in operands))
            self._nodes[key] = Node(kind, operands, detail, len(self._nodes), uniform)
        return self._nodes[key]

    def number(self, value: complex) -> Node:
        value = complex(value)
        return self.node("number", detail=value if value.imag else value.real)

    def add(self, left: Node, right: Node) -> Node:
        if left.kind == right.kind == "number":
            return self.number(left.detail + right.detail)
        if left is self.number(0) or right is self.number(0):
            return right if left is self.number(0) else left
        return self.node("add", *sorted((left, right), key=lambda node: node.serial))

    def multiply(self, left: Node, right: Node) -> Node:
        """The product, with its numeric factor on the outside, where a transform can pass it."""
        (a, x), (b, y) = self.split(left), self.split(right)
        if x is None or y is None:
            return self.scale(a * b, x or y)
        return self.scale(a * b, self.node("multiply", *sorted((x, y), key=lambda node: node.serial)))

    def scale(self, coefficient: complex, core: Node | None) -> Node:
        if core is None or coefficient == 0:
            return self.number(coefficient)
        return core if coefficient == 1 else self.node("multiply", self.number(coefficient), core)

    @staticmethod
    def split(node: Node) -> tuple[complex, Node | None]:
        """A node's numeric factor, and the rest."""
        if node.kind == "number":
            return node.detail, None
        if node.kind == "multiply" and node.operands[0].kind == "number":
            return node.operands[0].detail, node.operands[1]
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
        return {Term(self.node("forward", core)): coefficient}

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
        varying.sort(key=lambda item: (item[0].source.serial, item[0].orders, _serial(item[0].factor)))
        first, leading = varying[0]
        common = first.factor if all(term.factor is first.factor for term, _ in varying) else None
        terms = tuple((term._replace(factor=None) if common else term, c / leading) for term, c in varying)
        if len(terms) == 1 and first.source.kind == "modes" and first.orders == UNDIFFERENTIATED:
            core = self.node("grid", detail=first.source.detail)
        else:
            needs = [node for term, _ in terms for node in (term.source, term.factor) if node]
            core = self.node("backward", *needs, detail=terms)
        return self.add(total, self.multiply(self.scale(leading, common), core))


def _serial(node: Node | None) -> int:
    return -1 if node is None else node.serial


def evaluate_uniform(node: Node, time: float, scalars: dict[Any, Any]) -> Any:
    """The value of a uniform node. `scalars` holds the outside fields that have no bases."""
    values = [evaluate_uniform(operand, time, scalars) for operand in node.operands]
    match node.kind:
        case "number":
            return node.detail
        case "time":
            return np.float64(time)
        case "scalar":
            return scalars[node.detail]
        case "add":
            return values[0] + values[1]
        case "multiply":
            return values[0] * values[1]
        case "power":
            return np.power(values[0], node.detail)
    argument = np.array(values, ndmin=1)
    node.detail(argument, out=argument)  # The form in which Dedalus calls a grid function.
    return argument[0]


def evaluate_symbol(terms: Iterable[tuple[tuple[int, ...], complex]], wavenumbers: list[np.ndarray]) -> np.ndarray:
    """Σ coefficient · (ik)^orders on the outer product of three axes' wavenumbers.

    Extended precision makes symbols that are equal on paper equal in the result, so they can share their weights.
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
    # What cancellation leaves of a zero must not pass for a coupling, or for a negative eigenvalue.
    symbol[np.abs(symbol) < 4e-16 * magnitude] = 0
    return symbol


def imaginary_power(orders: tuple[int, ...]) -> complex:
    """The power of i that a derivative's symbol holds."""
    return (1, 1j, -1, -1j)[sum(n for n in orders if n != MEAN) % 4]
