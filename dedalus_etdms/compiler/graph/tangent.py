"""The pass that turns F(u) into F′(u) v, by forward differentiation of the graph.

It gives two schedules. The first computes, once for each u, all that depends on u alone. The second reads that as its
inputs and v as its state, so it is linear and calls no function.
"""

from __future__ import annotations

from collections import defaultdict
from functools import reduce
from typing import NamedTuple

import numpy as np

from .builder import Graph
from .expressions import (
    Backward,
    Call,
    External,
    ExternalGrid,
    ExternalModes,
    ExternalScalar,
    Forward,
    Mapped,
    Mean,
    Node,
    Operation,
    Power,
    Source,
    Spectrum,
    StateModes,
    Term,
    accumulate,
    nodes_of,
    walk,
)
from .pointwise import TINY_MODULUS
from .schedule import Schedule, build_schedule, schedule_as_written
from .slopes import NoTangentError, slopes

#: The change of a grid value: for each of some nodes that are linear in v, its coefficient, which depends on u alone.
_Change = dict[Node, Node]
#: A change with more terms than this is summed up. Otherwise n fields that all interact would need n² coefficients.
_MOST_TERMS = 3


class Tangent(NamedTuple):
    """The two schedules, and what the first hands to the second."""

    coefficients: Schedule
    product: Schedule
    #: For each input of `product`: the node that `coefficients` exports for it, or the number of its output.
    handover: dict[External, Node | int]


def tangent_of(graph: Graph, schedule: Schedule, real: bool) -> Tangent:
    """Raise NoTangentError if some function has no known derivative."""
    walker = _Differentiation(graph, real)
    for node in walk(nodes_of(term for spectrum in schedule.outputs for term in spectrum)):
        walker.visit(node)
    product = schedule_as_written([*map(walker.of_output, schedule.outputs)], [], schedule.axis_names)
    handover = {node: walker.frozen[node] for node in product.inputs}
    exports = [node for node in handover.values() if isinstance(node, Node)]
    return Tangent(build_schedule(graph, walker.spectra, [], schedule.axis_names, exports), product, handover)


class _Differentiation:
    """Visits each node after its operands. In the nodes that it makes, `StateModes` stands for v."""

    def __init__(self, graph: Graph, real: bool) -> None:
        self._graph, self._real, self._one = graph, real, graph.number(1)
        #: The changes of the nodes that depend on the state.
        self._values: dict[Node, _Change] = {}
        self._sources: dict[Node, Source] = {}
        self._inputs: dict[Node, Node] = {}
        #: What the product reads of u, and the spectra among that.
        self.frozen: dict[External, Node | int] = {}
        self.spectra: list[Spectrum] = []

    def visit(self, node: Node) -> None:
        graph, sources = self._graph, self._sources
        if isinstance(node, StateModes):
            sources[node] = node
        elif isinstance(node, Mapped) and node.operand in sources:
            sources[node] = graph.mapped(sources[node.operand], node.profile)
        elif isinstance(node, Forward) and node.operand in self._values:
            change = self._summed(self._values[node.operand])
            if change.uniform:  # A transform needs a value at each point.
                change = graph.multiply(change, self._input(graph.intern(Power(node.operand, 0.0))))
            sources[node] = graph.intern(Forward(change, parity=node.parity))
        elif isinstance(node, Mean) and node.operand in sources:
            self._values[node] = {graph.intern(Mean(sources[node.operand])): self._one}
        elif isinstance(node, Backward):
            linear, by_factor = self._of_terms(dict(node.terms))
            changes = [{graph.backward(linear): self._one}] if linear else []
            changes += [self._scaled(self._values[x], graph.backward(rest)) for x, rest in by_factor.items()]
            self._note(node, changes)
        elif isinstance(node, Operation) and any(x in self._values for x in node.operands):
            self._note(node, self._of_operation(node))

    def _of_operation(self, node: Operation) -> list[_Change]:
        graph = self._graph
        if not self._real and isinstance(node, Call) and node.function in (np.conjugate, np.absolute, np.sign):
            change, conjugate = self._values[node.operand], lambda x: graph.intern(Call(x, np.conjugate))
            mirrored: _Change = {conjugate(self._summed(change)): self._one}
            if node.function is np.conjugate:
                return [mirrored]
            if node.function is np.sign:
                raise NoTangentError
            half = graph.scale(0.5, graph.intern(Power(graph.add(node, graph.number(TINY_MODULUS)), -1.0)))
            direction = graph.multiply(node.operand, half)
            return [self._scaled(change, conjugate(direction)), self._scaled(mirrored, direction)]
        pairs = zip(node.operands, slopes(graph, node))
        return [self._scaled(self._values[x], slope) for x, slope in pairs if x in self._values]

    def _scaled(self, change: _Change, factor: Node) -> _Change:
        return {leaf: self._graph.multiply(factor, coefficient) for leaf, coefficient in change.items()}

    def _note(self, node: Node, changes: list[_Change]) -> None:
        total, zero = dict[Node, Node](), self._graph.number(0)
        for leaf, coefficient in (item for change in changes for item in change.items()):
            total[leaf] = self._graph.add(total.get(leaf, zero), coefficient)
        if total := {leaf: coefficient for leaf, coefficient in total.items() if coefficient is not zero}:
            self._values[node] = total if len(total) <= _MOST_TERMS else {self._summed(total): self._one}

    def _summed(self, change: _Change) -> Node:
        return reduce(self._graph.add, (self._graph.multiply(self._input(c), leaf) for leaf, c in change.items()))

    def _input(self, node: Node) -> Node:
        """A value that depends on u alone, as the product reads it."""
        graph = self._graph
        number, core = graph.split(node)
        if core is not None and core not in self._inputs:
            kind, index = ExternalScalar if core.uniform else ExternalGrid, -1 - len(self.frozen)
            given = graph.intern(kind(index, 0, f"c{-index}", parity=graph.parities.of_value(core)))
            self._inputs[core], self.frozen[given] = given, core
        return graph.scale(number, core and self._inputs[core])

    def _of_terms(self, spectrum: Spectrum) -> tuple[Spectrum, dict[Node, Spectrum]]:
        """The part of its change that comes from the sources; and for each factor that changes, what that multiplies."""
        linear: list[tuple[Term, complex]] = []
        by_factor = defaultdict(list)
        for term, coefficient in spectrum.items():
            if term.source in self._sources:
                changed = {term._replace(source=self._sources[term.source], factor=None): coefficient}
                linear += self._graph.scale_spectrum(self._input(term.factor or self._one), changed).items()
            if term.factor in self._values:
                by_factor[term.factor].append((term._replace(factor=None), coefficient))
        return accumulate(linear), {factor: accumulate(terms) for factor, terms in by_factor.items() if factor}

    def of_output(self, spectrum: Spectrum) -> Spectrum:
        graph = self._graph
        linear, by_factor = self._of_terms(spectrum)
        terms = list(linear.items())
        for factor, rest in by_factor.items():
            if list(rest) != [graph.unit]:
                index = -1 - len(self.frozen)
                given = graph.intern(
                    ExternalModes(index, 0, f"c{-index}", parity=graph.parities.of_term(next(iter(rest))))
                )
                self.frozen[given] = len(self.spectra)
                self.spectra.append(rest)
                rest = {Term(given): 1}
            terms += graph.scale_spectrum(self._summed(self._values[factor]), rest).items()
        return accumulate(terms)
