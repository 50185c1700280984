"""The matrix of one of Dedalus's linear operators on a curved domain, found by applying it to a few fields.

So its mathematics is not written again. An operator keeps m, and couples only a few neighbours in the degree. One field
can therefore probe many coefficients at once, if their degrees lie far enough apart.
"""

from __future__ import annotations

from math import prod
from typing import NamedTuple

import numpy as np
from dedalus.core import operators
from scipy import sparse

from ...parallel.ranks import Ranks
from ..symbolic.trees import tensor_shape
from ..types import Expression, Field


class NoMatrixError(Exception):
    """Probing cannot find the operator's matrix, so Dedalus must evaluate it."""


class _Labels(NamedTuple):
    """For each of this rank's coefficients of a field.

    `orders` number what an operator keeps: m, or in 3D the pairs of m and ℓ. `parts` are 0 for a cosine and 1 for a sine.
    """

    components: np.ndarray
    orders: np.ndarray
    parts: np.ndarray
    degrees: np.ndarray
    used: np.ndarray

    @classmethod
    def of(cls, field: Field) -> _Labels:
        masked = field.dist.coeff_layout.local_group_arrays(field.domain, 1)
        groups, absent = np.ma.filled(masked, 0), np.ma.getmaskarray(masked)[[*field.domain.nonconstant]].any(axis=0)
        shape = (prod(tensor_shape(field)), *groups.shape[1:])
        components, rows, *_ = np.indices(shape)
        # Transforms carry the sine of m = 0 along with its cosine.
        used = np.reshape(field.valid_modes, shape)[:, np.arange(shape[1]) // 2 * 2] & ~absent
        orders = groups[0] if len(groups) == 2 else groups[0] + groups[1] * (groups[1] + 1) // 2
        return cls(*(np.broadcast_to(x, shape).ravel() for x in (components, orders, rows % 2, groups[-1], used)))


class OperatorProbe:
    """A linear operator with a field of its own as the operand. All methods are collective."""

    def __init__(self, node: Expression) -> None:
        operand, self._ranks = node.operand, Ranks(node.dist.comm_cart)
        self._field = node.dist.Field(bases=operand.domain.bases, tensorsig=operand.tensorsig)
        self._field.preset_scales(self._field.domain.dealias)
        if isinstance(node, operators.Convert):
            self._operator = operators.convert(self._field, node.domain.bases)
        elif type(node).new_operand is not operators.LinearOperator.new_operand:
            self._operator = node.new_operand(self._field)
        else:
            raise NoMatrixError(f"{node.name} cannot be given another operand")
        if self._operator.domain is not node.domain or getattr(self._operator, "args", [None])[0] is not self._field:
            raise NoMatrixError(f"{node} is not one operator on its operand")

    def works_in(self, layout: str) -> bool:
        self._field.preset_layout(layout)
        return bool(self._operator.check_conditions())

    def among_components(self) -> np.ndarray:
        """For an operator that works on the grid, point by point."""
        columns = []
        for index in np.ndindex(tensor_shape(self._field)):
            self._field["g"] = 0
            self._field.data[index] = 1
            values = self._operator.evaluate().allgather_data("g")
            columns.append(values.reshape(prod(tensor_shape(self._operator)), -1)[:, 0])
        return np.transpose(columns)

    def _apply(self, coefficients: np.ndarray) -> np.ndarray:
        self._field.preset_layout("c")
        self._field.data[...] = coefficients.reshape(self._field.data.shape)
        result = self._operator.evaluate()
        if type(result) is not Field:
            raise NoMatrixError(f"{self._operator.name} gives values that have no coefficients")
        return result["c"].ravel()

    def matrix(self) -> sparse.csr_matrix:
        """From this rank's coefficients of the operand to those of the result."""
        ranks, inputs = self._ranks, _Labels.of(self._field)
        outputs = _Labels.of(
            self._field.dist.Field(bases=self._operator.domain.bases, tensorsig=self._operator.tensorsig)
        )
        trial = np.random.default_rng(0).uniform(1, 2, inputs.used.size) * inputs.used
        expected = self._apply(trial) * outputs.used
        count = 1 + int(ranks.max(inputs.degrees.max(initial=0)))
        reached = (
            outputs.degrees[(self._apply(trial * (inputs.degrees == count // 2)) != 0) & outputs.used] - count // 2
        )
        below, above = int(ranks.max(reached.max(initial=0))), int(ranks.max(-reached.min(initial=0)))
        # An operator that is not banded, such as an integral, needs a field for each degree.
        for spacing in (min(below + above + 1, count), count):
            matrix = self._probed(inputs, outputs, below, spacing, count)
            if ranks.all((abs(matrix @ trial - expected) <= 1e-12 * (abs(matrix) @ trial) + 1e-300).all()):
                return matrix
        raise NoMatrixError(f"{self._operator.name} couples different m")

    def _probed(self, inputs: _Labels, outputs: _Labels, below: int, spacing: int, count: int) -> sparse.csr_matrix:
        """If each result reads `spacing` degrees, of which some lie `below` its own."""
        components, used = prod(tensor_shape(self._field)), np.flatnonzero(inputs.used)
        table = np.full((components, 2, 1 + max(x.orders.max(initial=0) for x in (inputs, outputs)), count), -1)
        table[inputs.components[used], inputs.parts[used], inputs.orders[used], inputs.degrees[used]] = used
        lowest = outputs.degrees - below if spacing < count else 0 * outputs.degrees
        kinds, entries = (inputs.components * 2 + inputs.parts) * spacing + inputs.degrees % spacing, []
        for kind, (component, part, remainder) in enumerate(np.ndindex(components, 2, spacing)):
            result = self._apply(inputs.used & (kinds == kind))
            rows = np.flatnonzero((result != 0) & outputs.used)
            degrees = (lowest[rows] + (remainder - lowest[rows]) % spacing).clip(0, count - 1)
            columns = table[component, part, outputs.orders[rows], degrees]
            entries.append([x[columns >= 0] for x in (result[rows], rows, columns)])
        values, rows, columns = map(np.concatenate, zip(*entries))
        return sparse.csr_matrix((values, (rows, columns)), (outputs.used.size, inputs.used.size))
