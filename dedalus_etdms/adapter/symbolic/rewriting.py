"""Takes Dedalus expressions apart, recognizes equal ones, and puts them together again."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable

from dedalus.core import arithmetic, operators
from dedalus.core.basis import SphereBasis
from dedalus.core.field import Field

from ..operators.multipliers import Multiplier
from ..operators.pointwise import BinaryFunction
from ..operators.uniform import Uniform, without_bases
from ..types import Expression
from .trees import is_expression, is_literal, split_number, subtrees

#: These only rearrange or add the components at each point.
AMONG_COMPONENTS = (operators.Trace, operators.TransposeComponents, operators.Skew)
#: Operators that have no coefficients but real numbers.
CALCULUS = (
    operators.Differentiate,
    operators.Gradient,
    operators.Divergence,
    operators.Laplacian,
    operators.Curl,
    *AMONG_COMPONENTS,
    operators.Integrate,
    operators.Average,
    operators.Interpolate,
)
#: These return their operand's values.
COPIES = (operators.Convert, operators.Copy, Uniform)
POINTWISE = (arithmetic.Add, arithmetic.Product, operators.Power, operators.UnaryGridFunction, BinaryFunction)
_DETAILS = ("func", "coord", "coordsys", "index", "indices", "position", "n")


def operands_of(node: Expression) -> list[Expression]:
    """The operands as they were written. Dedalus's own arguments may be derivatives of them."""
    return [node.operand] if isinstance(node, operators.LinearOperator) else list(getattr(node, "original_args", ()))


def can_rebuild(node: Expression) -> bool:
    return isinstance(node, (*CALCULUS, *COPIES, *POINTWISE, Multiplier))


def rebuilt(node: Expression, operands: list[Expression]) -> Expression:
    """The same operator with other operands. Dedalus converts between bases by itself, so a conversion is left out."""
    if isinstance(node, COPIES):
        return operands[0]
    if isinstance(node, operators.Average):
        if isinstance(node.input_basis, SphereBasis):
            return without_bases(operators.Average(*operands, node.coord))
        return operators.Integrate(*operands, node.coord) / node.input_basis.volume  # A left side takes no average.
    return node.new_operand(*operands) if isinstance(node, operators.LinearOperator) else node.new_operands(*operands)


def times(a: Expression, b: Expression) -> Expression:
    """The product, with its numeric factors in front."""
    (m, x), (n, y) = split_number(a), split_number(b)
    return m * n * (x * y)


def evaluated_once(expression: Expression) -> Expression:
    """Have Dedalus evaluate each shared subtree once, and return the expression.

    By default it starts over for each use, in later sweeps, and gives up after ten of them.
    """
    for node in subtrees([expression]):
        if not isinstance(node, Field):
            node.store_last = True
    return expression


class Keys:
    """Gives the same small key to subtrees that are written alike, but for the order of scalar factors."""

    def __init__(self) -> None:
        self._known: dict[Expression, int] = {}
        self._numbers: dict[Hashable, int] = {}

    def __call__(self, node: Expression) -> Hashable:
        if not is_expression(node):
            return ("number", node)
        if node not in self._known:
            self._known[node] = self._numbers.setdefault(self._description(node), len(self._numbers))
        return self._known[node]

    def _description(self, node: Expression) -> Hashable:
        if isinstance(node, Field | operators.GeneralFunction):
            return node.name if isinstance(node, Field) and is_literal(node) else id(node)
        details = repr([id(x) if callable(x) else x for x in (getattr(node, name, None) for name in _DETAILS)])
        symbol = node.symbol if isinstance(node, Multiplier) else None
        operands = operands_of(node)
        keys = tuple(map(self, operands))
        commutes = isinstance(node, arithmetic.MultiplyFields) and not all(x.tensorsig for x in operands)
        return type(node), node.domain, details, symbol, frozenset(Counter(keys).items()) if commutes else keys
