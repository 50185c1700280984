"""How fast a flow's fields move down their potentials: by numbers, by expressions, or by a matrix of those."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from itertools import combinations
from numbers import Real
from typing import TypeAlias

import dedalus.public as d3
import numpy as np

from ..adapter.symbolic.notation import notation
from ..adapter.symbolic.problems import largest_value, tensor_rank, varies_in_space
from ..adapter.symbolic.sides import Side
from ..adapter.symbolic.trees import is_expression, is_zero
from ..adapter.symbolic.truncation import grid_values, on_the_grid, within_the_basis, without_stray_truncations
from ..adapter.types import Expression, Field
from ..errors import UnsupportedProblemError, one_for_each, require_number, require_positive
from ..parallel.ranks import Ranks

#: As `GradientFlow` takes it.
Mobilities: TypeAlias = Expression | float | Sequence[Expression | float] | Sequence[Sequence[Expression | float]]
_ROUND_OFF = 1e-10


class Mobility:
    """The matrix m in ∂uᵢ/∂t = −Σⱼ mᵢⱼ μⱼ, or in ∂uᵢ/∂t = Σⱼ ∇·(mᵢⱼ ∇μⱼ) for conserved fields. Collective."""

    def __init__(self, given: Mobilities, conserved: list[bool], fields: list[Field]) -> None:
        self.conserved, self._fields, count = conserved, fields, len(fields)
        entries = given.tolist() if isinstance(given, np.ndarray) else given
        if isinstance(entries, list | tuple) and any(isinstance(row, list | tuple | np.ndarray) for row in entries):
            if len(entries) != count or not all(
                isinstance(x, Sequence | np.ndarray) and len(x) == count for x in entries
            ):
                raise ValueError(f"A mobility matrix needs a row and a column for each of the {count} fields.")
            rows = [{j: x for j, x in enumerate(row) if j == i or not is_zero(x)} for i, row in enumerate(entries)]
        else:
            rows = [{i: x} for i, x in enumerate(one_for_each("mobility", entries, fields))]
        #: For each field, whether it stays at equilibrium; and otherwise the entries of its row that are not zero.
        self.infinite = [isinstance(row[i], Real) and row[i] == math.inf for i, row in enumerate(rows)]
        self.coupled = [i for i, row in enumerate(rows) if len(row) > 1 or any(i in x for x in rows if x is not row)]
        if all(self.infinite) or any(self.infinite[i] for i in self.coupled):
            raise ValueError(
                "A field whose mobility is np.inf follows the others. Let one move, and couple none to it."
            )
        self.rows = [
            {} if still else {j: _entry(x, alone=i not in self.coupled) for j, x in row.items()}
            for i, (row, still) in enumerate(zip(rows, self.infinite))
        ]
        self.expressions = [x for row in self.rows for x in row.values() if is_expression(x)]
        if self.coupled:
            self._require_descent()

    def _require_descent(self) -> None:
        """Judge the matrix by the values that it has now, at each point."""
        fields, ranks = self._fields, Ranks(self._fields[0].dist.comm)
        for i, j in [(row, column) for row in self.coupled for column in self.rows[row]]:
            if self.conserved[i] != self.conserved[j] or fields[i].tensorsig != fields[j].tensorsig:
                raise ValueError(
                    f"mobility couples {fields[i]} and {fields[j]}, which must be alike in rank and in conserved."
                )
        entries = [grid_values(self.rows[i].get(j, 0), fields[0]).real for i in self.coupled for j in self.coupled]
        matrices = np.stack(entries, axis=-1).reshape(-1, len(self.coupled), len(self.coupled))
        matrices = matrices[np.isfinite(matrices).all(axis=(1, 2))]
        allowed = _ROUND_OFF * ranks.largest_entry(matrices)
        for (a, i), (b, j) in combinations(enumerate(self.coupled), 2):
            if ranks.largest_entry(matrices[:, a, b] - matrices[:, b, a]) > allowed:
                raise ValueError(
                    f"mobility must be symmetric, but its two entries for {fields[i]} and {fields[j]} differ."
                )
        if (excess := ranks.max(-float(np.linalg.eigvalsh(matrices).min(initial=0)))) > allowed:
            raise ValueError(
                f"mobility must be positive semi-definite, or the energy could rise, but it has the eigenvalue "
                f"{-excess:.3g}. If it depends on the fields, give them their initial values first."
            )

    def descent(self, potentials: Sequence[Expression], across: Side | None = None) -> list[Expression]:
        """The rate at which each field changes in these potentials. It is 0 for one that stays at equilibrium.

        With `across`, it is the component across that wall of the vector whose divergence is the rate, if there is one.
        """
        return [self._rate(i, row, potentials, across) for i, row in enumerate(self.rows)]

    def varies(self, index: int) -> bool:
        """Whether a field's mobility, or any that it is coupled to, is an expression."""
        group = self.coupled if index in self.coupled else [index]
        return any(is_expression(x) for i in group for x in self.rows[i].values())

    def reference(self, index: int, given: float | None) -> float:
        """The number that stands on the left side for a mobility that varies. For any other it is 0."""
        if not self.varies(index):
            return 0.0
        if given is None:  # By Gershgorin's theorem, these sums make a matrix that is no smaller.
            given = sum(largest_value(x) if is_expression(x) else abs(x) for x in self.rows[index].values()) or 1.0
        return require_positive("reference_mobility", given)

    def sides(
        self,
        index: int,
        linear: list[Expression],
        rest: list[Expression],
        reference: float,
        across: Side | None = None,
    ) -> tuple[Expression, Expression]:
        """The left side without the time derivative, and the right side, for the two parts of each δE/δu."""
        row, rate = self.rows[index], partial(self._rate, index, across=across)
        if not self.varies(index):
            return rate({j: -x for j, x in row.items()}, linear), rate(row, rest)
        # The linear term with the reference mobility is added to both sides, so that the left side holds the stiffness.
        shift = rate({index: -reference}, linear)
        return shift, rate(row, {j: linear[j] + rest[j] for j in row}) + shift

    def _rate(
        self,
        index: int,
        row: dict[int, Expression],
        potentials: Sequence[Expression] | dict[int, Expression],
        across: Side | None,
    ) -> Expression:
        pairs = [(x, potentials[j]) for j, x in row.items() if not is_zero(potentials[j])]
        if across:
            return sum(on_the_grid(x) * across.derivative(potential) for x, potential in pairs if self.conserved[index])
        return sum(_term(x, potential, self.conserved[index]) for x, potential in pairs)

    def numbers(self, user: str) -> np.ndarray:
        """The matrix, with 0 for a field at equilibrium. `user` names what needs it."""
        for expression in self.expressions:
            raise UnsupportedProblemError(
                f"{user} needs a mobility that is a number, not {notation(expression)}. With a mobility that depends on "
                "the fields or on the position, the noise is not additive and white."
            )
        return np.array([[row.get(j, 0.0) for j in range(len(self.rows))] for row in self.rows])


def _entry(value: Expression | float, alone: bool) -> Expression | float:
    if not is_expression(value):
        return (require_positive if alone else require_number)("mobility", value)
    if tensor_rank(value):
        raise UnsupportedProblemError("mobility must be a scalar. For a tensor, state the equation as a d3.IVP.")
    return without_stray_truncations(value)


def _term(mobility: Expression, potential: Expression, conserved: bool) -> Expression:
    """The energy falls by a sum over the grid of the mobility times a square, if exactly these two are multiplied there.

    Cut to the basis, a mobility would dip below zero where it is small.
    """
    if not conserved:
        return (
            on_the_grid(-mobility) * within_the_basis(potential) if varies_in_space(mobility) else -mobility * potential
        )
    if not varies_in_space(potential):
        return 0
    return (
        d3.div(on_the_grid(mobility) * d3.grad(potential)) if is_expression(mobility) else mobility * d3.lap(potential)
    )
