"""Averages over the sphere as plain numbers. Dedalus gives them a one-point basis that combines with no other."""

from __future__ import annotations

from dedalus.core import operators
from dedalus.core.domain import Domain

from ..symbolic.trees import is_expression
from ..types import Expression, Field


class Uniform(operators.LinearOperator):
    """A scalar that is the same everywhere, without its bases."""

    name = "Uniform"

    def __init__(self, operand: Expression) -> None:
        super().__init__(operand)
        self.operand, self.domain, self.tensorsig, self.dtype = operand, Domain(operand.dist, ()), (), operand.dtype

    def check_conditions(self) -> bool:
        return self.args[0].layout is self.dist.grid_layout

    def enforce_conditions(self) -> None:
        self.args[0].change_layout("g")

    def operate(self, out: Field) -> None:
        out["g"] = self.args[0].allgather_data().flat[0]


def without_bases(number: Expression) -> Expression:
    """An expression whose value is one number, in a form that can multiply any field."""
    return Uniform(number) if is_expression(number) and number.domain.bases else number
