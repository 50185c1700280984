"""Builds expressions. It makes equal nodes one object, so that nothing is computed twice."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import fields
from typing import TypeVar, cast

from .expressions import (
    AVERAGED,
    UNDIFFERENTIATED,
    Add,
    Backward,
    ExternalGrid,
    ExternalModes,
    Forward,
    Mapped,
    Mean,
    Multiply,
    Node,
    Number,
    Profile,
    Source,
    Spectrum,
    Term,
    UnitModes,
    accumulate,
)
from .parity import Parities

_NodeT = TypeVar("_NodeT", bound=Node)


class Graph:
    """Builds nodes, simplifying as it goes. The bits of `walls` tell which axes have no-flux walls."""

    def __init__(self, walls: int, real: bool) -> None:
        self.parities = Parities(walls, real)
        self._nodes: dict[tuple[object, ...], Node] = {}
        self._serials: dict[Node | None, int] = {None: -1}  # The order of creation, which fixes the order of operands.
        self.unit = Term(self.intern(UnitModes()), AVERAGED)

    def intern(self, node: _NodeT) -> _NodeT:
        """The graph's one node with this class and these fields. It is `node` itself if there was none."""
        key = (type(node), *(getattr(node, field.name) for field in fields(node)))
        known = self._nodes.setdefault(key, node)
        self._serials.setdefault(known, len(self._nodes))
        _ = known.uniform  # Cache it now, while the operands' values are cached, so that it never recurses.
        return cast(_NodeT, known)

    def mapped(self, source: Source, profile: Profile) -> Mapped:
        """A profile acts across the layer, so it keeps the parity along the other axes."""
        return self.intern(Mapped(source, profile, parity=source.parity))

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
        return {Term(self.transformed(core)): coefficient}

    def transformed(self, node: Node) -> Forward:
        return self.intern(Forward(node, parity=self.parities.of_value(node)))

    def backward(self, spectrum: Spectrum) -> Node:
        """The grid values of a spectrum. Spectra that differ by a factor or a constant share one transform."""
        total = self.number(0)
        varying = defaultdict(list)  # Each parity needs a transform of its own.
        for term, coefficient in spectrum.items():
            if term.source is self.unit.source:
                total = self.add(total, self.scale(coefficient, term.factor))
            elif term.orders == AVERAGED:
                mean = self.intern(Mean(term.source))
                total = self.add(total, self.multiply(self.scale(coefficient, term.factor), mean))
            else:
                varying[self.parities.of_term(term)].append((term, coefficient))
        for parity in sorted(varying):
            total = self.add(total, self._transform_back(varying[parity]))
        return total

    def _transform_back(self, varying: list[tuple[Term, complex]]) -> Node:
        def position(item: tuple[Term, complex]) -> tuple[object, ...]:
            term, _ = item
            return self._serials[term.source], term.orders, self._serials[term.factor], term.tables

        varying.sort(key=position)
        first, leading = varying[0]
        common = first.factor if all(term.factor is first.factor for term, _ in varying) else None
        terms = tuple((term._replace(factor=None) if common else term, c / leading) for term, c in varying)
        source = first.source
        if isinstance(source, Mapped) and source.profile.plain:
            source = source.operand
        core: Node = Backward(terms)
        if (
            len(terms) == 1
            and isinstance(source, ExternalModes)
            and first.orders == UNDIFFERENTIATED
            and not first.tables
        ):
            # Take a parameter's grid values from Dedalus, so that it is transformed only when it changes.
            core = ExternalGrid(source.index, source.component, source.label, parity=source.parity)
        return self.multiply(self.scale(leading, common), self.intern(core))
