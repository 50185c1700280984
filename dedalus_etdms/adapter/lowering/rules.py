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
from dataclasses import dataclass

import dedalus.public as d3
import numpy as np
from dedalus.core import arithmetic, operators
from dedalus.core.coords import Coordinate

from ...compiler.graph.builder import Graph
from ...compiler.graph.expressions import BinaryCall, Call, Node, Spectrum, Time
from ...compiler.graph.recursion import deep_recursion
from ...compiler.graph.values import Algebra, Value, apply_symbol, average, average_fully, each, tabulate
from ...errors import UnsupportedProblemError
from ..operators.multipliers import Multiplier
from ..operators.pointwise import BinaryFunction
from ..solver.evaluation import Evaluation
from ..symbolic.notation import notation
from ..symbolic.trees import calls_user_code, fields_in, is_expression, is_literal, is_locked, is_zero, tensor_shape
from ..types import Expression, Field, Solver
from .leaves import Leaves
from .region import Region

#: The two spaces. Each is the parity of the sweeps that end in it.
COEFFICIENTS, GRID = 0, 1
_STARTS_ON_GRID = -1


class NotASymbolError(Exception):
    """A left side is not a sum of derivatives and multipliers with constant coefficients, so it has no Fourier symbol."""


@dataclass(frozen=True)
class Tensor:
    """A lowered expression, and the sweep in which Dedalus would compute it."""

    values: np.ndarray  # Of Value, with the tensor's shape.
    sweep: int
    locked_to: int | None = None  # The space that it cannot leave, if any. Locked to the grid, it is never truncated.


class Lowering:
    """Lowers expressions of one solver into one graph. Without a solver, all fields count as parameters.

    With `frozen`, constant fields count as numbers and only linear operators with a symbol are accepted, as the left side
    needs. Otherwise parameter fields and unknown subtrees are listed in `external`, for Dedalus to supply.
    """

    def __init__(self, box: Region, solver: Solver | None = None, *, frozen: bool = False) -> None:
        self.graph = Graph(box.walls, box.real)
        #: The external expressions that could be compiled, but seldom change.
        self.hoisted: dict[Expression, np.ndarray] = {}
        self._solver, self._box, self._frozen = solver, box, frozen
        self._state = solver.state if solver else []
        self._algebra, self._leaves = Algebra(self.graph), Leaves(self.graph, box, self._state)
        self.external = self._leaves.external
        self._done: dict[Expression, Tensor] = {}
        for variable, values in self._leaves.variables():
            # On the right side, a variable without bases is one number.
            self._done[variable] = Tensor(values if frozen or variable.domain.bases else each(average_fully, values), 0)
        if solver:
            time = self._algebra.from_grid(self.graph.intern(Time()))
            self._done[solver.problem.time] = Tensor(tabulate((), lambda _: time), _STARTS_ON_GRID)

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
                self.hoisted[node] = self._leaves.supplied(node, node, on_grid=False)
            return self.hoisted[node]
        return each(self._algebra.truncate, tensor.values)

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
            operators.TimeDerivative: self._copy,  # It occurs only when a left side's symmetry is checked.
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
            BinaryFunction: self._binary_function,
            operators.Differentiate: self._derivative,
            Multiplier: self._multiplier,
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
            values = each(lambda n: Value(graph.forward(graph.number(constants.item(n)))), components)
            return Tensor(values, _STARTS_ON_GRID)

        sweep = self._sweep_of_external(node)
        space = sweep % 2
        needs_lock = space == GRID and node.domain.bases and not isinstance(node, Field)
        supplied = d3.Grid(node) if needs_lock else node  # The lock stops Dedalus from truncating the result.
        values = self._leaves.supplied(node, supplied, space == GRID)
        return Tensor(values, sweep, locked_to=space if is_locked(node) else None)

    def _sweep_of_external(self, node: Expression) -> int:
        """The sweep in which its value is ready, if the fields start as `Evaluation.settle_layouts` leaves them."""
        if isinstance(node, Field):
            on_grid = all(node.layout.grid_space) if is_locked(node) else not node.domain.bases
            return _STARTS_ON_GRID if on_grid else 0
        on_grid = (
            isinstance(node, operators.UnaryGridFunction | BinaryFunction)
            or getattr(node, "layout", None) is node.dist.grid_layout
        )
        sweeps = [self._lower(x).sweep if self._box.holds(x) else 0 for x in node.original_args if is_expression(x)]
        return _next_sweep(max(sweeps, default=_STARTS_ON_GRID), GRID if on_grid else COEFFICIENTS)

    def _constant(self, node: Expression) -> np.ndarray:
        result = node if isinstance(node, Field) else Evaluation(self._solver, [node])()[0]
        return result.allgather_data().ravel()

    # Sweeps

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
        return Tensor(each(self._algebra.add, *arrays), sweep)

    def _scaled(self, _: Expression, number: complex, operand: Expression) -> Tensor:
        (values,), sweep = self._meet([operand])
        return Tensor(each(lambda value: self._algebra.scale(number, value), values), sweep)

    def _outer_product(self, _: Expression, *factors: Expression) -> Tensor:
        (a, b), sweep = self._meet(factors, GRID)
        return Tensor(
            tabulate(a.shape + b.shape, lambda i: self._algebra.multiply(a[i[: a.ndim]], b[i[a.ndim :]])), sweep
        )

    def _dot_product(self, node: Expression, *factors: Expression) -> Tensor:
        arrays, sweep = self._meet(factors, GRID)
        a, b = (np.moveaxis(array, index, -1) for array, index in zip(arrays, node.indices))
        split = a.ndim - 1
        contract = lambda i: self._algebra.add(*map(self._algebra.multiply, a[i[:split]], b[i[split:]]))
        return Tensor(tabulate(a.shape[:-1] + b.shape[:-1], contract), sweep)

    def _antisymmetric(self, node: Expression, pair: Callable[[int, int], Value]) -> np.ndarray:
        """Σ εᵢⱼₖ pair(j, k)."""
        sign = 1 if node.tensorsig[0].right_handed else -1
        cyclic = [(1, 2), (2, 0), (0, 1)]
        parts = [(self._algebra.scale(sign, pair(j, k)), self._algebra.scale(-sign, pair(k, j))) for j, k in cyclic]
        return tabulate((3,), lambda i: self._algebra.add(*parts[i[0]]))

    def _cross_product(self, node: Expression, *factors: Expression) -> Tensor:
        (a, b), sweep = self._meet(factors, GRID)
        return Tensor(self._antisymmetric(node, lambda j, k: self._algebra.multiply(a[j], b[k])), sweep)

    def _curl(self, node: Expression, _: Expression) -> Tensor | None:
        if len(node.tensorsig) != 1:
            return None
        (a,), sweep = self._meet([node.operand], COEFFICIENTS)
        values = self._antisymmetric(node, lambda j, k: self._differentiate(a[k], node.coordsys.coords[j]))
        return Tensor(values, sweep + 1)  # Dedalus assembles the components on the grid.

    def _pointwise(self, operand: Expression, function: Callable[[Node], Node]) -> Tensor:
        (values,), sweep = self._meet([operand], GRID)
        return Tensor(
            each(lambda value: self._algebra.from_grid(function(self._algebra.on_grid(value))), values), sweep
        )

    def _power(self, _: Expression, base: Expression, exponent: float) -> Tensor:
        return self._pointwise(base, lambda x: self._algebra.power(x, exponent))

    def _function(self, node: Expression, operand: Expression) -> Tensor | None:
        if node.func is np.square:
            return self._power(node, operand, 2)
        if isinstance(node.func, np.ufunc):
            return self._pointwise(operand, lambda x: self.graph.intern(Call(x, node.func)))
        return None

    def _binary_function(self, node: BinaryFunction, *arguments: Expression | float) -> Tensor:
        arrays, sweep = self._meet([x for x in arguments if is_expression(x)], GRID)
        grids = (self._algebra.on_grid(array.item()) for array in arrays)
        a, b = (next(grids) if is_expression(x) else self.graph.number(x) for x in arguments)
        result = self._algebra.from_grid(self.graph.intern(BinaryCall(a, b, node.func)))
        return Tensor(tabulate((), lambda _: result), sweep)

    def _multiplier(self, node: Multiplier, operand: Expression) -> Tensor:
        (values,), sweep = self._meet([operand], COEFFICIENTS)
        table = self._leaves.table(node.symbol, node.domain)
        return Tensor(each(lambda value: apply_symbol(value, table), values), sweep)

    def _differentiate(self, value: Value, coordinate: Coordinate) -> Value:
        place = self._box.places.get(self._box.dist.get_axis(coordinate))
        return Value() if place is None else self._box.derivative(value, place, self.graph)

    def _derivative(self, node: Expression, operand: Expression) -> Tensor:
        (values,), sweep = self._meet([operand], COEFFICIENTS)
        return Tensor(each(lambda value: self._differentiate(value, node.coord), values), sweep)

    def _integral(self, node: Expression, operand: Expression) -> Tensor:
        (values,), sweep = self._meet([operand], COEFFICIENTS)
        place = self._box.places[node.first_axis]
        length = node.input_basis.volume if isinstance(node, operators.Integrate) else 1

        def integrate(value: Value) -> Value:
            if any(self.graph.parities.of_term(term) >> place & 9 for term in value.spectrum):
                raise UnsupportedProblemError(
                    f"The integrand of {notation(node)} is not even about the no-flux walls across "
                    f"{self._box.axes[place].name}, so its cosine series does not give the integral. Integrate its square, "
                    "or sum box.values(...) yourself."
                )
            return self._algebra.scale(length, average(value, place) if node.domain.bases else average_fully(value))

        return Tensor(each(integrate, values), sweep)

    def _gradient(self, _: Expression, *derivatives: Expression) -> Tensor:
        arrays, sweep = self._meet(derivatives)
        return Tensor(np.stack(arrays), sweep)

    def _component(self, node: Expression, operand: Expression) -> Tensor:
        (values,), sweep = self._meet([operand])
        return Tensor(np.moveaxis(values, node.index, 0)[node.coord_subaxis, ...], sweep)

    def _trace(self, _: Expression, operand: Expression) -> Tensor:
        (values,), sweep = self._meet([operand], GRID)
        return Tensor(each(self._algebra.add, *(values[i, i, ...] for i in range(len(values)))), sweep)

    def _transpose(self, node: Expression, operand: Expression) -> Tensor:
        (values,), sweep = self._meet([operand])
        return Tensor(np.swapaxes(values, *node.indices), sweep)

    def _skew(self, node: Expression, operand: Expression) -> Tensor:
        (values,), sweep = self._meet([operand])
        values = np.moveaxis(values, node.index, 0)
        turned = np.stack([each(lambda value: self._algebra.scale(-1, value), values[1, ...]), values[0, ...]])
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
