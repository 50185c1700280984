"""What a lowered expression reads: the variables, what Dedalus supplies, and the tables of multipliers."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from dedalus.core.domain import Domain

from ...compiler.graph.builder import Graph
from ...compiler.graph.expressions import External, ExternalGrid, ExternalModes, ExternalScalar, StateModes, Table, Term
from ...compiler.graph.values import Value, tabulate
from ..operators.fourier_symbol import Symbol
from ..operators.mirror import is_odd, walls_of, zero_components
from ..symbolic.trees import tensor_shape
from ..types import Expression, Field
from .region import Region


class Leaves:
    """Makes the leaves of one graph. `external` lists the expressions that Dedalus must evaluate for them."""

    def __init__(self, graph: Graph, box: Region, state: list[Field]) -> None:
        self.external: list[Expression] = []
        self._graph, self._box, self._state = graph, box, state
        self._tables: dict[tuple[Symbol, Domain], Table] = {}

    def variables(self) -> Iterator[tuple[Field, np.ndarray]]:
        """Each variable and its components."""
        first = 0
        for variable in self._state:
            values = np.empty(tensor_shape(variable), object)
            for component, index in enumerate(np.ndindex(values.shape), start=first):
                source = StateModes(component, _label(variable, index), parity=self._box.parity(variable, index))
                values[index] = Value({Term(self._graph.intern(source)): 1})
            yield variable, values
            first += values.size

    def supplied(self, node: Expression, by: Expression, on_grid: bool) -> np.ndarray:
        """The components of `node`, which Dedalus delivers on the grid or as modes by evaluating `by`."""
        position, shape = len(self.external), tensor_shape(node)
        self.external.append(by)
        zeros = self._zero_components(node)

        def value(index: tuple[int, ...]) -> Value:
            def leaf(form: type[External]) -> External:
                component = int(np.ravel_multi_index(index, shape)) if shape else 0
                return self._graph.intern(
                    form(position, component, _label(node, index), parity=self._box.parity(node, index))
                )

            if zeros[index]:
                return Value()
            if not node.domain.bases:
                return Value(self._graph.forward(leaf(ExternalScalar)))
            return Value({}, leaf(ExternalGrid)) if on_grid else Value({Term(leaf(ExternalModes)): 1})

        return tabulate(shape, value)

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

    def table(self, symbol: Symbol, domain: Domain) -> Table:
        """A symbol on the box's modes, for an operand in this domain."""
        if (symbol, domain) not in self._tables:
            box, table = self._box, symbol.table(domain)
            indices, shape, parity = [np.zeros(1, int)] * box.dist.dim, [1, 1, 1], 0
            for axis in map(box.dist.get_basis_axis, domain.bases):
                place = box.places[axis]
                indices[axis], shape[place] = box.axes[place].indices, box.shape[place]
                if box.axes[place].mirrored:
                    odd = symbol.parity(domain, (axis,))
                    parity |= (8 if odd is None else odd) << place
            values = np.broadcast_to(table.at(indices).reshape(shape), box.shape)
            at_origin = table.values.item(0)
            self._tables[symbol, domain] = Table(len(self._tables), symbol.name, values, at_origin, parity)
        return self._tables[symbol, domain]


def _label(operand: Expression, index: tuple[int, ...]) -> str:
    """The name of one component in a printed schedule."""
    name = (operand.name or "unnamed") if isinstance(operand, Field) else f"dedalus({operand})"
    return f"{name}{list(index)}" if index else name
