"""From Dedalus's expression trees to spectra and grid values.

Dedalus evaluates a tree in sweeps. Each sweep moves all fields and intermediate results to coefficient space or to the
grid, and evaluates the operators that can work there. A result on the grid that has to wait for a later sweep passes
through coefficient space, which truncates it to the basis. To agree with Dedalus on unresolved data too, each tensor
here records the sweep that computes it: even sweeps end in coefficient space, and odd ones on the grid.

Before sweep 0, Dedalus evaluates what it can without moving any field. For operands that start on the grid (the time,
constants, and fields locked there by `d3.Grid`) this counts as sweep −1. So with such a locked field G, `G*u` uses G
as it is, but `-G*u` computes `-G` in sweep −1 and truncates it before multiplying.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce

import dedalus.public as d3
import numpy as np
from dedalus.core import arithmetic, operators
from dedalus.core.coords import Coordinate

from ..errors import UnsupportedProblemError
from ..machine.recursion import deep_recursion
from ..numerics.expressions import (
    MEAN,
    Call,
    External,
    ExternalGrid,
    ExternalModes,
    ExternalScalar,
    Multiply,
    Node,
    Power,
    Spectrum,
    StateModes,
    Term,
    Time,
    UnitModes,
    accumulate,
    walk,
)
from ..numerics.graph import Graph
from .evaluation import Evaluation
from .mirror import is_odd, walls_of, zero_components
from .notation import notation
from .periodic_box import PeriodicBox
from .trees import calls_user_code, fields_in, is_expression, is_literal, is_locked, is_zero, tensor_shape
from .types import Expression, Field, Solver

#: The two spaces. Each is the parity of the sweeps that end in it.
COEFFICIENTS, GRID = 0, 1
_STARTS_ON_GRID = -1
_LARGEST_UNROLLED_POWER = 16


class NotASymbolError(Exception):
    """A left side is not a sum of derivatives with constant coefficients, so it has no Fourier symbol."""


@dataclass(frozen=True)
class Value:
    """One component of a tensor, as the sum of a spectrum and a grid value that is not truncated yet."""

    spectrum: Spectrum = field(default_factory=dict)
    pointwise: Node | None = None


@dataclass(frozen=True)
class Tensor:
    """A lowered expression, and the sweep in which Dedalus would compute it."""

    values: np.ndarray  # Of Value, with the tensor's shape.
    sweep: int
    locked_to: int | None = None  # The space that it cannot leave, if any. Locked to the grid, it is never truncated.


def _tensor(shape: tuple[int, ...], make: Callable[[tuple[int, ...]], Value]) -> np.ndarray:
    values = np.empty(shape, object)
    for index in np.ndindex(shape):
        values[index] = make(index)
    return values


def _each(function: Callable[..., Value], *arrays: np.ndarray) -> np.ndarray:
    return _tensor(arrays[0].shape, lambda index: function(*(array[index] for array in arrays)))


class Lowering:
    """Lowers expressions of one solver into one graph. Without a solver, all fields count as parameters.

    With `frozen`, constant fields count as numbers and only linear operators with a symbol are accepted, as the left side
    needs. Otherwise parameter fields and unknown subtrees are listed in `external`, for Dedalus to supply.
    """

    def __init__(self, box: PeriodicBox, solver: Solver | None = None, *, frozen: bool = False) -> None:
        self.graph = Graph(box.walls, box.real)
        self.external: list[Expression] = []
        #: The external expressions that could be compiled, but seldom change.
        self.hoisted: dict[Expression, np.ndarray] = {}
        self._solver, self._box, self._frozen = solver, box, frozen
        self._state = solver.state if solver else []
        self._done: dict[Expression, Tensor] = {}
        first = 0
        for variable in self._state:
            sources = np.empty(tensor_shape(variable), object)
            for component, index in enumerate(np.ndindex(sources.shape), start=first):
                source = StateModes(component, _label(variable, index), parity=box.parity(variable, index))
                sources[index] = Value({Term(self.graph.intern(source)): 1})
            self._done[variable] = Tensor(sources, 0)
            first += sources.size
        if solver:
            time = self._uniform(self.graph.intern(Time()))
            self._done[solver.problem.time] = Tensor(_tensor((), lambda _: time), _STARTS_ON_GRID)

    @deep_recursion()
    def spectra(self, expression: Expression, like: Expression) -> list[Spectrum]:
        """The modes of each component. `like` gives the number of components of a zero."""
        if is_zero(expression):
            return [{} for _ in np.ndindex(tensor_shape(like))]
        return [value.spectrum for value in self._truncated(expression).flat]

    def parities(self, expression: Expression) -> list[set[int]]:
        """For each component, the parities of its terms."""
        return [{*map(self.graph.parities.of_term, spectrum)} for spectrum in self.spectra(expression, expression)]

    def _truncated(self, node: Expression) -> np.ndarray:
        """The values of an expression that has passed through coefficient space.

        One that is made of locked fields alone is left to Dedalus, so that it is transformed only when they change.
        """
        tensor = self._lower(node)
        if tensor.locked_to is None and any(value.pointwise for value in tensor.values.flat) and _is_mask(node):
            if node not in self.hoisted:
                self.hoisted[node] = self._inputs(node, node, COEFFICIENTS)
            return self.hoisted[node]
        return _each(self._truncate, tensor.values)

    def _lower(self, node: Expression) -> Tensor:
        if node not in self._done:
            self._done[node] = self._dispatch(node)
        return self._done[node]

    def _dispatch(self, node: Expression) -> Tensor:
        if isinstance(node, Field):
            return self._external(node)
        if self._frozen and not node.has(*self._state):
            return self._external(node)
        if not all(self._box.holds(x) for x in node.original_args if is_expression(x)):
            return self._external(node)
        arguments = node.original_args
        for operator, rule in self._rules().items():
            if isinstance(node, operator) and (tensor := rule(node, *arguments)) is not None:
                return tensor
        return self._external(node)

    def _rules(self) -> dict[type, Callable[..., Tensor | None]]:
        """For each class of operator, a function of the operator and its arguments. None leaves it to Dedalus."""
        return {
            operators.Convert: self._copy,
            operators.Copy: self._copy,
            operators.TimeDerivative: self._copy,  # Only the check of the symmetry meets one.
            # Dedalus builds these two as sums of derivatives, and makes that sum their argument.
            operators.CartesianDivergence: self._copy,
            operators.CartesianLaplacian: self._copy,
            arithmetic.AddFields: self._sum,
            arithmetic.MultiplyNumberField: self._scaled,
            arithmetic.MultiplyFields: self._outer_product,
            arithmetic.DotProduct: self._dot_product,
            arithmetic.CrossProduct: self._cross_product,
            operators.PowerFieldConstant: self._power,
            operators.UnaryGridFunction: self._function,
            operators.Differentiate: self._derivative,
            operators.Integrate: self._integral,
            operators.Average: self._integral,
            operators.CartesianGradient: self._gradient,
            operators.CartesianCurl: self._curl,
            operators.CartesianComponent: self._component,
            operators.CartesianTrace: self._trace,
            operators.StandardTransposeComponents: self._transpose,
            operators.CartesianSkew: self._skew,
            operators.Lock: self._lock,
        }

    # Leaves

    def _external(self, node: Expression) -> Tensor:
        """A parameter field, or a subtree that is left to Dedalus."""
        graph, shape = self.graph, tensor_shape(node)
        components = np.arange(int(np.prod(shape))).reshape(shape)
        if self._frozen and (node.domain.bases or node.has(*self._state)):
            raise NotASymbolError(str(node))
        if self._frozen or (isinstance(node, Field) and is_literal(node)):
            constants = self._constant(node)
            return Tensor(_each(lambda n: self._uniform(graph.number(constants.item(n))), components), _STARTS_ON_GRID)

        sweep = self._sweep_of_external(node)
        space = sweep % 2
        needs_lock = space == GRID and node.domain.bases and not isinstance(node, Field)
        supplied = d3.Grid(node) if needs_lock else node  # The lock stops Dedalus from truncating the result.
        return Tensor(self._inputs(node, supplied, space), sweep, locked_to=space if is_locked(node) else None)

    def _inputs(self, node: Expression, supplied: Expression, space: int) -> np.ndarray:
        """The components of `node`, which Dedalus delivers in this space by evaluating `supplied`."""
        position, shape = len(self.external), tensor_shape(node)
        self.external.append(supplied)
        zeros = self._zero_components(node)

        def value(index: tuple[int, ...]) -> Value:
            def leaf(form: type[External]) -> External:
                component = int(np.ravel_multi_index(index, shape)) if shape else 0
                return self.graph.intern(
                    form(position, component, _label(node, index), parity=self._box.parity(node, index))
                )

            if zeros[index]:
                return Value()
            if not node.domain.bases:
                return self._uniform(leaf(ExternalScalar))
            return Value({}, leaf(ExternalGrid)) if space == GRID else Value({Term(leaf(ExternalModes)): 1})

        return _tensor(shape, value)

    def _zero_components(self, node: Expression) -> np.ndarray:
        """The components to leave out of a tensor that is constant across some wall, such as a unit vector."""
        box, shape = self._box, tensor_shape(node)
        lacking = [basis for basis in walls_of(box) if basis not in node.domain.bases]
        if not (shape and lacking and isinstance(node, Field)) or node in self._state:
            return np.zeros(shape, bool)
        if node not in box.zero_components:
            zeros = zero_components(node)
            if zeros.all():  # It has not been given its values yet.
                zeros = np.reshape([any(is_odd(node, i, x) for x in lacking) for i in np.ndindex(shape)], shape)
            box.zero_components[node] = zeros
        return box.zero_components[node]

    def _sweep_of_external(self, node: Expression) -> int:
        """The sweep in which its value is ready, if the fields start as `Evaluation.settle_layouts` leaves them."""
        if isinstance(node, Field):
            on_grid = all(node.layout.grid_space) if is_locked(node) else not node.domain.bases
            return _STARTS_ON_GRID if on_grid else 0
        on_grid = (
            isinstance(node, operators.UnaryGridFunction) or getattr(node, "layout", None) is node.dist.grid_layout
        )
        sweeps = [self._lower(x).sweep if self._box.holds(x) else 0 for x in node.original_args if is_expression(x)]
        return _next_sweep(max(sweeps, default=_STARTS_ON_GRID), GRID if on_grid else COEFFICIENTS)

    def _constant(self, node: Expression) -> np.ndarray:
        result = node if isinstance(node, Field) else Evaluation(self._solver, [node])()[0]
        return result.allgather_data().ravel()

    # Arithmetic of components

    def _uniform(self, node: Node) -> Value:
        return Value(self.graph.forward(node))

    def _as_uniform(self, value: Value) -> Node | None:
        if value.pointwise is None and all(isinstance(term.source, UnitModes) for term in value.spectrum):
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

    def _differentiate(self, value: Value, coordinate: Coordinate) -> Value:
        place = self._box.places.get(self._box.dist.get_axis(coordinate))
        if place is None:
            return Value()
        terms = [(term, c) for term, c in value.spectrum.items() if term.orders[place] != MEAN]
        return Value({_with_order(term, place, term.orders[place] + 1): c for term, c in terms})

    def _meet(self, arguments: Sequence[Expression], space: int | None = None) -> tuple[list[np.ndarray], int]:
        """The values that an operator receives, and the sweep in which it runs.

        That is the first sweep in which all arguments are ready and that ends in `space`, if the operator needs one
        space. Arguments from earlier sweeps arrive truncated, unless they are locked.
        """
        tensors = [self._lower(argument) for argument in arguments]
        sweep = max(tensor.sweep for tensor in tensors)
        if space is None:
            space = next((tensor.locked_to for tensor in tensors if tensor.locked_to is not None), None)
        if space is not None:
            sweep = _next_sweep(sweep, space)
        intact = lambda tensor: tensor.sweep == sweep or tensor.locked_to == space == GRID
        return [x.values if intact(x) else self._truncated(node) for node, x in zip(arguments, tensors)], sweep

    # Operators

    def _copy(self, _: Expression, operand: Expression) -> Tensor:
        tensor = self._lower(operand)
        return Tensor(tensor.values, tensor.sweep)  # The result is not locked, even if the operand is.

    def _sum(self, _: Expression, *terms: Expression) -> Tensor:
        arrays, sweep = self._meet(terms)
        return Tensor(_each(self._add, *arrays), sweep)

    def _scaled(self, _: Expression, number: complex, operand: Expression) -> Tensor:
        (values,), sweep = self._meet([operand])
        return Tensor(_each(lambda value: self._scale(number, value), values), sweep)

    def _outer_product(self, _: Expression, *factors: Expression) -> Tensor:
        (a, b), sweep = self._meet(factors, GRID)
        return Tensor(_tensor(a.shape + b.shape, lambda i: self._multiply(a[i[: a.ndim]], b[i[a.ndim :]])), sweep)

    def _dot_product(self, node: Expression, *factors: Expression) -> Tensor:
        arrays, sweep = self._meet(factors, GRID)
        a, b = (np.moveaxis(array, index, -1) for array, index in zip(arrays, node.indices))
        split = a.ndim - 1
        contract = lambda i: self._add(*map(self._multiply, a[i[:split]], b[i[split:]]))
        return Tensor(_tensor(a.shape[:-1] + b.shape[:-1], contract), sweep)

    def _antisymmetric(self, node: Expression, pair: Callable[[int, int], Value]) -> np.ndarray:
        """Σ εᵢⱼₖ pair(j, k)."""
        sign = 1 if node.tensorsig[0].right_handed else -1
        cyclic = [(1, 2), (2, 0), (0, 1)]
        parts = [(self._scale(sign, pair(j, k)), self._scale(-sign, pair(k, j))) for j, k in cyclic]
        return _tensor((3,), lambda i: self._add(*parts[i[0]]))

    def _cross_product(self, node: Expression, *factors: Expression) -> Tensor:
        (a, b), sweep = self._meet(factors, GRID)
        return Tensor(self._antisymmetric(node, lambda j, k: self._multiply(a[j], b[k])), sweep)

    def _curl(self, node: Expression, _: Expression) -> Tensor | None:
        if len(node.tensorsig) != 1:
            return None
        (a,), sweep = self._meet([node.operand], COEFFICIENTS)
        values = self._antisymmetric(node, lambda j, k: self._differentiate(a[k], node.coordsys.coords[j]))
        return Tensor(values, sweep + 1)  # Dedalus assembles the components on the grid.

    def _pointwise(self, operand: Expression, function: Callable[[Node], Node]) -> Tensor:
        (values,), sweep = self._meet([operand], GRID)
        return Tensor(_each(lambda value: self._from_grid(function(self._on_grid(value))), values), sweep)

    def _raise(self, base: Node, exponent: float) -> Node:
        # A uniform node is evaluated once for each use, so nested powers of it would take exponential time if unrolled.
        nested = base.uniform and any(isinstance(node, Multiply) for node in walk([base]))
        if nested or np.iscomplexobj(exponent) or exponent % 1 or not 0 < abs(exponent) <= _LARGEST_UNROLLED_POWER:
            return self.graph.intern(Power(base, exponent))
        if exponent < 0:
            return self.graph.intern(Power(self._raise(base, -exponent), -1.0))
        if exponent == 1:
            return base
        root = self._raise(base, exponent // 2)
        square = self.graph.multiply(root, root)
        return self.graph.multiply(square, base) if exponent % 2 else square

    def _power(self, _: Expression, base: Expression, exponent: float) -> Tensor:
        return self._pointwise(base, lambda x: self._raise(x, exponent))

    def _function(self, node: Expression, operand: Expression) -> Tensor | None:
        if node.func is np.square:
            return self._power(node, operand, 2)
        if isinstance(node.func, np.ufunc):
            return self._pointwise(operand, lambda x: self.graph.intern(Call(x, node.func)))
        return None

    def _derivative(self, node: Expression, operand: Expression) -> Tensor:
        (values,), sweep = self._meet([operand], COEFFICIENTS)
        return Tensor(_each(lambda value: self._differentiate(value, node.coord), values), sweep)

    def _integral(self, node: Expression, operand: Expression) -> Tensor:
        (values,), sweep = self._meet([operand], COEFFICIENTS)
        place = self._box.places[node.first_axis]
        length = node.input_basis.volume if isinstance(node, operators.Integrate) else 1

        def integrate(value: Value) -> Value:
            terms = [(term, c) for term, c in value.spectrum.items() if term.orders[place] <= 0]
            if any(self.graph.parities.of_term(term) >> place & 9 for term in value.spectrum):
                raise UnsupportedProblemError(
                    f"The integrand of {notation(node)} is not even about the no-flux walls across "
                    f"{self._box.axes[place].name}, so its cosine series does not give the integral. Integrate its square, "
                    "or sum box.values(...) yourself."
                )
            return Value(accumulate((_with_order(term, place, MEAN), c * length) for term, c in terms))

        return Tensor(_each(integrate, values), sweep)

    def _gradient(self, _: Expression, *derivatives: Expression) -> Tensor:
        arrays, sweep = self._meet(derivatives)
        return Tensor(np.stack(arrays), sweep)

    def _component(self, node: Expression, operand: Expression) -> Tensor:
        (values,), sweep = self._meet([operand])
        return Tensor(np.moveaxis(values, node.index, 0)[node.coord_subaxis, ...], sweep)

    def _trace(self, _: Expression, operand: Expression) -> Tensor:
        (values,), sweep = self._meet([operand], GRID)
        return Tensor(_each(self._add, *(values[i, i, ...] for i in range(len(values)))), sweep)

    def _transpose(self, node: Expression, operand: Expression) -> Tensor:
        (values,), sweep = self._meet([operand])
        return Tensor(np.swapaxes(values, *node.indices), sweep)

    def _skew(self, node: Expression, operand: Expression) -> Tensor:
        (values,), sweep = self._meet([operand])
        values = np.moveaxis(values, node.index, 0)
        turned = np.stack([_each(lambda value: self._scale(-1, value), values[1, ...]), values[0, ...]])
        return Tensor(np.moveaxis(turned, 0, node.index), sweep)

    def _lock(self, node: Expression, operand: Expression) -> Tensor:
        space = GRID if node.layouts == [node.dist.grid_layout] else COEFFICIENTS
        (values,), sweep = self._meet([operand], space)
        return Tensor(values, sweep, locked_to=space)


def _is_mask(node: Expression) -> bool:
    """Whether it depends on nothing but numbers and locked fields."""
    return all(is_locked(x) or is_literal(x) for x in fields_in([node])) and not calls_user_code([node])


def _next_sweep(earliest: int, space: int) -> int:
    """The first sweep from `earliest` on that ends in `space`."""
    return earliest + (earliest - space) % 2


def _label(operand: Expression, index: tuple[int, ...]) -> str:
    """The name of one component in a printed schedule."""
    name = (operand.name or "unnamed") if isinstance(operand, Field) else f"dedalus({operand})"
    return f"{name}{list(index)}" if index else name


def _with_order(term: Term, place: int, order: int) -> Term:
    return term._replace(orders=(*term.orders[:place], order, *term.orders[place + 1 :]))
