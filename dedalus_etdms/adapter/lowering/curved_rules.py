"""The lowering on a curved domain, where linear operators mix the components and the degrees.

What Dedalus computes among the coefficients becomes a sparse matrix, a `Series`. Only the work on the grid goes into the
graph. A `Synthesis` hands a series to the graph as modes, and an `Analysis` takes modes back.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from math import prod
from typing import NamedTuple

import numpy as np
from dedalus.core import arithmetic, operators
from scipy import sparse

from ...compiler.graph.expressions import Spectrum, StateModes, Term
from ...compiler.graph.recursion import deep_recursion
from ...compiler.graph.values import Value, each
from ..operators.pointwise import BinaryFunction
from ..symbolic.rewriting import Keys
from ..symbolic.trees import coefficient_shape, fields_in, is_expression, tensor_shape
from ..types import Expression, Field, Solver
from .curved import CurvedDomain
from .probing import NoMatrixError, OperatorProbe
from .rules import GRID, Lowering, Tensor

_ON_THE_GRID = (
    arithmetic.MultiplyFields,
    arithmetic.DotProduct,
    arithmetic.CrossProduct,
    operators.Power,
    operators.UnaryGridFunction,
    BinaryFunction,
    operators.Lock,
)


class Analysis(NamedTuple):
    """The coefficients, on the bases of `like`, of a tensor whose components have these modes."""

    like: Expression
    spectra: tuple[Spectrum, ...]


#: For each source, its matrix. A source is a variable, an expression that Dedalus supplies, or the number of an analysis.
Series = dict[Expression | int, sparse.csr_matrix]


class Synthesis(NamedTuple):
    """The modes of a series on the bases of `like`. The graph reads them as its state, from `first_slot` on."""

    like: Expression
    series: Series
    first_slot: int


class CurvedLowering(Lowering):
    """Dedalus supplies the operators that it does not know, and what is needed on the grid of only an edge or a radius."""

    def __init__(self, domain: CurvedDomain, solver: Solver) -> None:
        super().__init__(domain, solver)
        self.analyses: list[Analysis] = []
        self.syntheses: list[Synthesis] = []
        self.slot_count = 0
        self._domain, self._time, self._key = domain, solver.problem.time, Keys()
        self._first_alike: dict[Hashable, Expression] = {}
        self._series: dict[Expression, Series] = {}
        self._modes: dict[Expression, np.ndarray] = {}
        self._unknown: set[Expression] = set()
        for variable in self._state:
            del self._done[variable]

    def _representative(self, node: Expression) -> Expression:
        layouts = tuple(map(id, node.layouts)) if isinstance(node, operators.Lock) else ()
        return self._first_alike.setdefault((self._key(node), layouts), node)

    def _varies(self, node: Expression) -> bool:
        """Whether it is ours to compute. The rest reads only parameters, or the time along an edge or a radius."""
        if node in self._unknown:
            return False
        read = fields_in([node])
        return any(x in self._state for x in read) or (self._time in read and self._domain.is_covered_by(node))

    def _lower(self, node: Expression) -> Tensor:
        return super()._lower(self._representative(node))

    def _dispatch(self, node: Expression) -> Tensor:
        operands = [x for x in getattr(node, "original_args", ()) if is_expression(x)]
        if isinstance(node, Field):
            return (
                self._among_coefficients(node, {node: _identity(node)}, 0)
                if self._varies(node)
                else self._parameter(node)
            )
        if isinstance(node, operators.Convert) and not (node.operand.domain.bases or self._varies(node.operand)):
            return self._copy(node, node.operand)
        if isinstance(node, arithmetic.Add | arithmetic.MultiplyNumberField):
            return self._combination(node, operands)
        is_linear = isinstance(node, operators.LinearOperator) and len(operands) == 1
        if isinstance(node, _ON_THE_GRID):
            rule = next((rule for kind, rule in self._rules().items() if isinstance(node, kind)), None)
            if rule and (tensor := rule(node, *node.original_args)) is not None:
                return tensor
        elif is_linear:
            with suppress(NoMatrixError):
                if (tensor := self._linear_on_the_grid(node)) is not None:
                    return tensor
                if self._varies(node):
                    return self._linear(node)
        self._unknown.add(node)
        return self._parameter(node)

    def _parameter(self, node: Expression) -> Tensor:
        """Dedalus evaluates it again only when it may have changed."""
        tensor = self._external(node)
        if tensor.sweep % 2 == GRID or not node.domain.bases:
            return tensor
        return Tensor(_NOT_ON_THE_GRID, tensor.sweep, tensor.locked_to)

    def _among_coefficients(self, node: Expression, series: Series, sweep: int) -> Tensor:
        self._series[node] = series
        return Tensor(_NOT_ON_THE_GRID, sweep)

    def _combination(self, node: Expression, operands: list[Expression]) -> Tensor:
        """A sum or a multiple, in whichever space its last operand arrives."""
        tensors, is_sum = [*map(self._lower, operands)], isinstance(node, arithmetic.Add)
        sweep = max(x.sweep for x in tensors)
        if sweep % 2 == GRID or any(x.locked_to == GRID for x in tensors):
            return (self._sum if is_sum else self._scaled)(node, *node.original_args)
        if not self._varies(node):
            return self._parameter(node)
        factor, total = 1 if is_sum else node.original_args[0], Series()
        for source, matrix in (item for x in operands for item in self.series(x).items()):
            total[source] = total[source] + factor * matrix if source in total else factor * matrix
        return self._among_coefficients(node, total, sweep)

    def _linear_on_the_grid(self, node: Expression) -> Tensor | None:
        """An operator among the components, such as a trace, runs there if its operand does."""
        before = self._lower(node.operand)
        if before.sweep % 2 != GRID or not self._domain.is_covered_by(node.operand):
            return None
        if not (probe := OperatorProbe(node)).works_in("g"):
            return None
        values = before.values.ravel()
        rows = [self._algebra.add(*map(self._algebra.scale, row.round(14), values)) for row in probe.among_components()]
        return Tensor(np.array(rows, object).reshape(tensor_shape(node)), before.sweep)

    def _linear(self, node: Expression) -> Tensor:
        matrix, sweep = OperatorProbe(node).matrix(), self._lower(node.operand).sweep
        series = {source: matrix @ x for source, x in self.series(node.operand).items()}
        return self._among_coefficients(node, series, sweep + sweep % 2)

    def _meet(self, arguments: Sequence[Expression], space: int | None = None) -> tuple[list[np.ndarray], int]:
        arrays, sweep = super()._meet(arguments, space)
        return [self._truncated(x) if y is _NOT_ON_THE_GRID else y for x, y in zip(arguments, arrays)], sweep

    @deep_recursion()
    def series(self, node: Expression) -> Series:
        """This rank's coefficients of an expression."""
        node = self._representative(node)
        if not self._varies(node):
            return {node: _identity(node)}
        values = self._lower(node).values  # That may show it to be unknown.
        if node in self._unknown or not (node in self._series or self._domain.is_covered_by(node)):
            return {node: _identity(node)}
        if node not in self._series:
            self._series[node] = {len(self.analyses): _identity(node)}
            self.analyses.append(Analysis(node, tuple(self._algebra.truncate(x).spectrum for x in values.flat)))
        return self._series[node]

    def _truncated(self, node: Expression) -> np.ndarray:
        node = self._representative(node)
        if node not in self._modes:
            self._modes[node] = self._from_coefficients(node)
        return self._modes[node]

    def _from_coefficients(self, node: Expression) -> np.ndarray:
        values = self._lower(node).values
        if not self._varies(node):
            is_uniform = values is not _NOT_ON_THE_GRID and not any(x.pointwise for x in values.flat)
            return values if is_uniform else self._leaves.supplied(node, node, on_grid=True)
        if isinstance(node, arithmetic.MultiplyNumberField):  # A multiple shares its operand's transform.
            number, operand = node.original_args
            return each(lambda value: self._algebra.scale(number, value), self._truncated(operand))
        if not self._domain.is_covered_by(node):
            return self._leaves.supplied(node, node, on_grid=True)
        series, shape = self.series(node), tensor_shape(node)
        self.syntheses.append(Synthesis(node, series, self.slot_count))
        slots = self.slot_count + np.arange(prod(shape)).reshape(shape)
        self.slot_count += slots.size
        return each(lambda slot: Value({Term(self.graph.intern(StateModes(int(slot), f"s{slot}"))): 1}), slots)


#: In place of the values of a tensor that has so far been computed only among the coefficients.
_NOT_ON_THE_GRID = np.empty(0, object)


def _identity(like: Expression) -> sparse.csr_matrix:
    return sparse.identity(prod(coefficient_shape(like)), format="csr")
