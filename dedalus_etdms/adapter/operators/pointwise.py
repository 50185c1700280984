"""Functions of two fields, point by point. Dedalus has functions of one field only."""

from __future__ import annotations

from numbers import Real

import numpy as np
from dedalus.core import arithmetic, operators
from dedalus.core.future import FutureField

from ...compiler.graph.pointwise import Binary, arctan2_slope, exceeds
from ...errors import UnsupportedProblemError
from ..symbolic.trees import is_expression
from ..types import Expression, Field


def arctan2(a: Expression | float, b: Expression | float) -> Expression:
    """The angle of the vector (b, a), between −π and π, as a Dedalus operator.

    Where both arguments vanish, its derivatives count as 0.

    Parameters
    ----------
    a, b : Dedalus expression or float
        Real scalars: the y component and then the x component, as in NumPy.

    Examples
    --------
    >>> box = etd.Box((8,), 1.0)
    >>> print(box.values(etd.arctan2(box.field("u", 2.0), -2))[0] / np.pi)
    0.75
    """
    return _apply(np.arctan2, a, b)


def maximum(a: Expression | float, b: Expression | float) -> Expression:
    """The larger of two values at each point, as a Dedalus operator.

    Parameters
    ----------
    a, b : Dedalus expression or float
        Real scalars.

    Examples
    --------
    >>> box = etd.Box((8,), 1.0)
    >>> print(box.values(etd.maximum(box.field("u", 2.0), 3))[0])
    3.0
    """
    return _apply(np.maximum, a, b)


def minimum(a: Expression | float, b: Expression | float) -> Expression:
    """The smaller of two values at each point, as a Dedalus operator.

    Parameters
    ----------
    a, b : Dedalus expression or float
        Real scalars.

    Examples
    --------
    >>> box = etd.Box((8,), 1.0)
    >>> print(box.values(etd.minimum(box.field("u", 2.0), 3))[0])
    2.0
    """
    return _apply(np.minimum, a, b)


def _apply(func: Binary, a: Expression | float, b: Expression | float) -> Expression:
    name = func.__name__
    for x in (a, b):
        if not (isinstance(x, Real) or (is_expression(x) and not x.tensorsig)):  # type: ignore[union-attr]
            raise ValueError(
                f"{name} takes scalar Dedalus expressions and real numbers, not {x!r}. Put an array in a field, and "
                "take a vector's component as u @ ex."
            )
        if getattr(x, "is_complex", False):
            raise UnsupportedProblemError(f"{name} takes real fields, but {x} is complex. Write it as two real ones.")
    if not (is_expression(a) or is_expression(b)):
        return float(func(a, b))
    if is_expression(a) and is_expression(b):
        bases = arithmetic.Add(a, b).domain.bases
        a, b = operators.convert(a, bases), operators.convert(b, bases)
    return BinaryFunction(func, *(x if is_expression(x) else float(x) for x in (a, b)))


class BinaryFunction(operators.NonlinearOperator, FutureField):
    """func(a, b) on the grid. One argument may be a number; otherwise the two have the same bases."""

    def __init__(self, func: Binary, a: Expression | float, b: Expression | float) -> None:
        super().__init__(a, b)
        self.func, self.name = func, func.__name__
        operand = self._operands()[0]
        self.domain, self.tensorsig, self.dtype = operand.domain, (), operand.dtype

    def new_operands(self, a: Expression | float, b: Expression | float) -> Expression:
        return _apply(self.func, a, b)

    def partials(self) -> tuple[Expression, Expression]:
        """The derivatives with respect to the two arguments."""
        a, b = self.original_args
        if self.func is exceeds:
            return 0, 0
        if self.func in (np.maximum, np.minimum):
            above, below = BinaryFunction(exceeds, a, b), BinaryFunction(exceeds, b, a)
            return (above, below) if self.func is np.maximum else (below, above)
        p, q = BinaryFunction(arctan2_slope, a, b), BinaryFunction(arctan2_slope, b, a)
        return (p, -q) if self.func is np.arctan2 else (-2 * p * q, q * q - p * p)

    # Dedalus's protocol

    def sym_diff(self, var: Field) -> Expression:
        return sum(slope * x.sym_diff(var) for slope, x in zip(self.partials(), self.original_args) if is_expression(x))

    def reinitialize(self, **kw: object) -> Expression:
        return self.new_operands(*(x.reinitialize(**kw) if is_expression(x) else x for x in self.original_args))

    def require_first_order(self, *ops: type, **kw: object) -> None:
        for operand in self._operands():
            operand.require_first_order(*ops, **kw)

    def prep_nccs(self, vars: list[Field]) -> None:
        for operand in self._operands():
            operand.prep_nccs(vars)

    def gather_ncc_coeffs(self) -> None:
        for operand in self._operands():
            operand.gather_ncc_coeffs()

    def check_conditions(self) -> bool:
        return all(operand.layout is self.dist.grid_layout for operand in self._operands())

    def enforce_conditions(self) -> None:
        for operand in self._operands():
            operand.change_layout("g")

    def operate(self, out: Field) -> None:
        out.preset_layout("g")
        self.func(*(x.data if is_expression(x) else x for x in self.args), out=out.data)

    def _operands(self) -> list[Expression]:
        return [x for x in self.args if is_expression(x)]
