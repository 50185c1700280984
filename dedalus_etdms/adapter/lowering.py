"""From Dedalus's expression trees to spectra and grid values.

Dedalus evaluates a tree in sweeps between coefficient space and the grid, and every result that has to wait for a later
sweep is truncated to the basis on the way. To agree with it on unresolved data too, each value here records its sweep:
even ones end in coefficient space, odd ones on the grid.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import dedalus.public as d3
import numpy as np
from dedalus.core import arithmetic, operators
from dedalus.core.field import Field

from ..numerics.expressions import MEAN, Graph, Node, Spectrum, Term, accumulate
from .evaluation import Evaluation
from .periodic_box import PeriodicBox
from .trees import is_expression, is_literal, is_locked, is_zero, tensor_shape

COEFFICIENTS, GRID = 0, 1
_LARGEST_UNROLLED_POWER = 16


class NotASymbolError(Exception):
    """A left side is more than derivatives with constant coefficients."""


@dataclass(frozen=True)
class Value:
    """One component: a part that lies within the basis, and a part on the grid that is not truncated yet."""

    spectrum: Spectrum = field(default_factory=dict)
    pointwise: Node | None = None


@dataclass(frozen=True)
class Tensor:
    values: np.ndarray  # Of Value, with the tensor's shape.
    sweep: int
    locked: bool = False  # Held on the grid, so never truncated.


def _tensor(shape: tuple[int, ...], make: Callable[[Any], Value]) -> np.ndarray:
    values = np.empty(shape, object)
    for index in np.ndindex(shape):
        values[index] = make(index)
    return values


def _each(function: Callable[..., Value], *arrays: np.ndarray) -> np.ndarray:
    return _tensor(arrays[0].shape, lambda index: function(*(array[index] for array in arrays)))


class Lowering:
    """Lowers expressions of one solver into one graph.

    With `frozen`, constant fields count as numbers and only linear operators with a symbol are accepted, as the left side
    needs. Otherwise parameter fields and unknown subtrees are listed in `outside`, for Dedalus to supply.
    """

    def __init__(self, solver: Any, box: PeriodicBox, *, frozen: bool = False) -> None:
        self.graph = Graph()
        self.outside: list[Any] = []
        self._solver, self._box, self._frozen = solver, box, frozen
        self._done: dict[Any, Tensor] = {}
        first = 0
        for variable in solver.state:
            numbers = first + self._numbering(variable)
            sources = _each(lambda n: Value({Term(self.graph.node("state", detail=int(n))): 1}), numbers)
            self._done[variable] = Tensor(sources, 0)
            first += numbers.size
        self._done[solver.problem.time] = Tensor(_tensor((), lambda _: self._uniform(self.graph.node("time"))), 0)

    def spectra(self, expression: Any, like: Any) -> list[Spectrum]:
        """The modes of each component. `like` gives the number of components of a zero."""
        if is_zero(expression):
            return [{} for _ in np.ndindex(tensor_shape(like))]
        return [self._truncate(value).spectrum for value in self._lower(expression).values.flat]

    def _lower(self, node: Any) -> Tensor:
        if node not in self._done:
            tensor = self._dispatch(node)
            if not node.domain.bases and all(self._as_uniform(value) for value in tensor.values.flat):
                tensor = Tensor(tensor.values, 0)
            self._done[node] = tensor
        return self._done[node]

    def _dispatch(self, node: Any) -> Tensor:
        if isinstance(node, Field):
            return self._supplied(node)
        if self._frozen and not node.has(*self._solver.state):
            return self._supplied(node)
        if not all(self._box.holds(x) for x in node.original_args if is_expression(x)):
            return self._supplied(node)
        for kinds, rule in self._rules():
            if isinstance(node, kinds) and (tensor := rule(node, *node.original_args)) is not None:
                return tensor
        return self._supplied(node)

    def _rules(self) -> list[tuple[Any, Callable[..., Tensor | None]]]:
        sums_of_derivatives = (operators.CartesianDivergence, operators.CartesianLaplacian)
        return [
            ((operators.Convert, operators.Copy, *sums_of_derivatives), lambda _, x: self._lower(x)),
            (arithmetic.AddFields, self._sum),
            (arithmetic.MultiplyNumberField, self._scaled),
            (arithmetic.MultiplyFields, self._outer_product),
            (arithmetic.DotProduct, self._dot_product),
            (arithmetic.CrossProduct, self._cross_product),
            (operators.PowerFieldConstant, self._power),
            (operators.UnaryGridFunction, self._function),
            (operators.Differentiate, self._derivative),
            ((operators.Integrate, operators.Average), self._integral),
            (operators.CartesianGradient, self._gradient),
            (operators.CartesianCurl, self._curl),
            (operators.CartesianComponent, self._component),
            (operators.CartesianTrace, self._trace),
            (operators.StandardTransposeComponents, self._transpose),
            (operators.CartesianSkew, self._skew),
            (operators.Lock, self._lock),
        ]

    # Leaves

    def _supplied(self, node: Any) -> Tensor:
        """A parameter field, or a subtree that is left to Dedalus."""
        graph, numbers = self.graph, self._numbering(node)
        if self._frozen and (node.domain.bases or node.has(*self._solver.state)):
            raise NotASymbolError(str(node))
        if self._frozen or (isinstance(node, Field) and is_literal(node)):
            constants = self._constant(node)
            return Tensor(_each(lambda n: self._uniform(graph.number(constants.item(n))), numbers), 0)

        index = len(self.outside)
        self.outside.append(node)
        sweep, on_grid = self._sweep_of_supplied(node)
        if not node.domain.bases:
            return Tensor(_each(lambda n: self._uniform(graph.node("scalar", detail=(index, n))), numbers), sweep)
        if on_grid:
            if not isinstance(node, Field):
                self.outside[index] = d3.Grid(node)
            values = _each(lambda n: Value({}, graph.node("grid", detail=(index, n))), numbers)
            return Tensor(values, sweep, locked=is_locked(node))
        return Tensor(_each(lambda n: Value({Term(graph.node("modes", detail=(index, n))): 1}), numbers), sweep)

    def _sweep_of_supplied(self, node: Any) -> tuple[int, bool]:
        if isinstance(node, Field):
            on_grid = is_locked(node) and all(node.layout.grid_space)
            return int(on_grid), on_grid
        arguments = [x for x in node.original_args if is_expression(x) and x.domain.bases]
        if not arguments:
            return 0, False
        layout = getattr(node, "layout", None)
        space = (
            GRID if isinstance(node, operators.UnaryGridFunction) or layout is node.dist.grid_layout else COEFFICIENTS
        )
        sweep = max((self._lower(x).sweep for x in arguments if self._box.holds(x)), default=0)
        return sweep + (sweep - space) % 2, space == GRID

    def _constant(self, node: Any) -> np.ndarray:
        result = node if isinstance(node, Field) else Evaluation(self._solver, [node])()[0]
        return result.allgather_data().ravel()

    @staticmethod
    def _numbering(operand: Any) -> np.ndarray:
        shape = tensor_shape(operand)
        return np.arange(int(np.prod(shape))).reshape(shape)

    # Arithmetic of components

    def _uniform(self, node: Node) -> Value:
        return Value(self.graph.forward(node))

    def _as_uniform(self, value: Value) -> Node | None:
        if value.pointwise is None and all(term.source.kind == "unit" for term in value.spectrum):
            return self.graph.backward(value.spectrum)
        return None

    def _on_grid(self, value: Value) -> Node:
        return self.graph.add(self.graph.backward(value.spectrum), value.pointwise or self.graph.number(0))

    def _from_grid(self, node: Node) -> Value:
        return self._uniform(node) if node.uniform else Value({}, node)

    def _truncate(self, value: Value) -> Value:
        if value.pointwise is None:
            return value
        return Value(accumulate([*value.spectrum.items(), *self.graph.forward(value.pointwise).items()]))

    def _add(self, *values: Value) -> Value:
        pointwise = [value.pointwise for value in values if value.pointwise]
        spectrum = accumulate(item for value in values for item in value.spectrum.items())
        return Value(spectrum, reduce(self.graph.add, pointwise) if pointwise else None)

    def _scale(self, factor: Node | complex, value: Value) -> Value:
        factor = factor if isinstance(factor, Node) else self.graph.number(factor)
        if factor is self.graph.number(0):
            return Value()
        pointwise = value.pointwise and self.graph.multiply(factor, value.pointwise)
        return Value(self.graph.scale_spectrum(factor, value.spectrum), pointwise)

    def _multiply(self, left: Value, right: Value) -> Value:
        for a, b in ((left, right), (right, left)):
            if factor := self._as_uniform(a):
                return self._scale(factor, b)
        return self._from_grid(self.graph.multiply(self._on_grid(left), self._on_grid(right)))

    def _differentiate(self, value: Value, coordinate: Any) -> Value:
        place = self._box.places.get(self._box.dist.get_axis(coordinate))
        if place is None:
            return Value()
        terms = [(term, c) for term, c in value.spectrum.items() if term.orders[place] != MEAN]
        return Value({_with_order(term, place, term.orders[place] + 1): c for term, c in terms})

    def _meet(self, arguments: Any, space: int | None = None) -> tuple[list[np.ndarray], int]:
        """The arguments as they are in the first sweep in which all are ready and that ends in `space`."""
        tensors = [self._lower(argument) for argument in arguments]
        sweep = max(tensor.sweep for tensor in tensors)
        if space is None and any(tensor.locked for tensor in tensors):
            space = GRID
        if space is not None:
            sweep += (sweep - space) % 2
        fresh = lambda tensor: tensor.sweep == sweep or (tensor.locked and space == GRID)
        return [tensor.values if fresh(tensor) else _each(self._truncate, tensor.values) for tensor in tensors], sweep

    # Operators

    def _sum(self, _: Any, *terms: Any) -> Tensor:
        arrays, sweep = self._meet(terms)
        return Tensor(_each(self._add, *arrays), sweep)

    def _scaled(self, _: Any, number: complex, operand: Any) -> Tensor:
        (values,), sweep = self._meet([operand])
        return Tensor(_each(lambda value: self._scale(number, value), values), sweep)

    def _outer_product(self, _: Any, *factors: Any) -> Tensor:
        (a, b), sweep = self._meet(factors, GRID)
        return Tensor(_tensor(a.shape + b.shape, lambda i: self._multiply(a[i[: a.ndim]], b[i[a.ndim :]])), sweep)

    def _dot_product(self, node: Any, *factors: Any) -> Tensor:
        arrays, sweep = self._meet(factors, GRID)
        a, b = (np.moveaxis(array, index, -1) for array, index in zip(arrays, node.indices))
        split = a.ndim - 1
        contract = lambda i: self._add(*map(self._multiply, a[i[:split]], b[i[split:]]))
        return Tensor(_tensor(a.shape[:-1] + b.shape[:-1], contract), sweep)

    def _antisymmetric(self, node: Any, pair: Callable[[int, int], Value]) -> np.ndarray:
        """Σ εᵢⱼₖ pair(j, k)."""
        sign = 1 if node.tensorsig[0].right_handed else -1
        cyclic = [(1, 2), (2, 0), (0, 1)]
        parts = [(self._scale(sign, pair(j, k)), self._scale(-sign, pair(k, j))) for j, k in cyclic]
        return _tensor((3,), lambda i: self._add(*parts[i[0]]))

    def _cross_product(self, node: Any, *factors: Any) -> Tensor:
        (a, b), sweep = self._meet(factors, GRID)
        return Tensor(self._antisymmetric(node, lambda j, k: self._multiply(a[j], b[k])), sweep)

    def _curl(self, node: Any, _: Any) -> Tensor | None:
        if len(node.tensorsig) != 1:
            return None
        (a,), sweep = self._meet([node.operand], COEFFICIENTS)
        values = self._antisymmetric(node, lambda j, k: self._differentiate(a[k], node.coordsys.coords[j]))
        return Tensor(values, sweep + 1)  # Dedalus assembles the components on the grid.

    def _pointwise(self, operand: Any, function: Callable[[Node], Node]) -> Tensor:
        (values,), sweep = self._meet([operand], GRID)
        return Tensor(_each(lambda value: self._from_grid(function(self._on_grid(value))), values), sweep)

    def _raise(self, base: Node, exponent: Any) -> Node:
        if np.iscomplexobj(exponent) or exponent % 1 or not 0 < abs(exponent) <= _LARGEST_UNROLLED_POWER:
            return self.graph.node("power", base, detail=exponent)
        if exponent < 0:
            return self.graph.node("power", self._raise(base, -exponent), detail=-1.0)
        if exponent == 1:
            return base
        root = self._raise(base, exponent // 2)
        square = self.graph.multiply(root, root)
        return self.graph.multiply(square, base) if exponent % 2 else square

    def _power(self, _: Any, base: Any, exponent: Any) -> Tensor:
        return self._pointwise(base, lambda x: self._raise(x, exponent))

    def _function(self, node: Any, operand: Any) -> Tensor | None:
        if node.func is np.square:
            return self._power(node, operand, 2)
        if isinstance(node.func, np.ufunc):
            return self._pointwise(operand, lambda x: self.graph.node("call", x, detail=node.func))
        return None

    def _derivative(self, node: Any, operand: Any) -> Tensor:
        (values,), sweep = self._meet([operand], COEFFICIENTS)
        return Tensor(_each(lambda value: self._differentiate(value, node.coord), values), sweep)

    def _integral(self, node: Any, operand: Any) -> Tensor:
        (values,), sweep = self._meet([operand], COEFFICIENTS)
        place = self._box.places[node.first_axis]
        length = node.input_basis.volume if isinstance(node, operators.Integrate) else 1

        def integrate(value: Value) -> Value:
            terms = [(term, c) for term, c in value.spectrum.items() if term.orders[place] <= 0]
            return Value(accumulate((_with_order(term, place, MEAN), c * length) for term, c in terms))

        return Tensor(_each(integrate, values), sweep)

    def _gradient(self, _: Any, *derivatives: Any) -> Tensor:
        arrays, sweep = self._meet(derivatives)
        return Tensor(np.stack(arrays), sweep)

    def _component(self, node: Any, operand: Any) -> Tensor:
        (values,), sweep = self._meet([operand])
        return Tensor(np.moveaxis(values, node.index, 0)[node.coord_subaxis, ...], sweep)

    def _trace(self, _: Any, operand: Any) -> Tensor:
        (values,), sweep = self._meet([operand], GRID)
        return Tensor(_each(self._add, *(values[i, i, ...] for i in range(len(values)))), sweep)

    def _transpose(self, node: Any, operand: Any) -> Tensor:
        (values,), sweep = self._meet([operand])
        return Tensor(np.swapaxes(values, *node.indices), sweep)

    def _skew(self, node: Any, operand: Any) -> Tensor:
        (values,), sweep = self._meet([operand])
        values = np.moveaxis(values, node.index, 0)
        turned = np.stack([_each(lambda value: self._scale(-1, value), values[1, ...]), values[0, ...]])
        return Tensor(np.moveaxis(turned, 0, node.index), sweep)

    def _lock(self, node: Any, operand: Any) -> Tensor:
        space = GRID if node.layouts == [node.dist.grid_layout] else COEFFICIENTS
        (values,), sweep = self._meet([operand], space)
        return Tensor(values, sweep, locked=space == GRID)


def _with_order(term: Term, place: int, order: int) -> Term:
    return term._replace(orders=(*term.orders[:place], order, *term.orders[place + 1 :]))
