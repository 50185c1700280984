"""Dedalus expressions written the way a user would type them."""

from __future__ import annotations

from dedalus.core import arithmetic, operators
from dedalus.core.field import Field

from ...compiler.graph.recursion import deep_recursion
from ..operators.multipliers import Multiplier
from ..operators.pointwise import BinaryFunction
from ..types import Expression
from .trees import as_written, is_expression, is_literal, split_number

#: Precedences, from the loosest to the tightest.
_SUM, _PRODUCT, _POWER, _ATOM = range(4)


@deep_recursion()
def notation(node: Expression | complex, context: int = _SUM) -> str:
    """The expression as text, in parentheses if it binds less tightly than `context`."""
    text, precedence = _write(as_written(node))
    return f"({text})" if precedence < context else text


def _write(node: Expression) -> tuple[str, int]:
    """The text of an expression or a number, and the precedence of its outermost operation."""
    if not is_expression(node):
        if node.imag and node.real:
            return f"({node:.12g})", _ATOM
        number = node.imag or node.real
        return f"{number:.12g}{'j' if node.imag else ''}", _ATOM if number >= 0 else _PRODUCT
    if isinstance(node, Field):
        return _write(float(node.name)) if is_literal(node) and "j" not in node.name else (node.name or "field", _ATOM)
    a, b = (*node.original_args, None, None)[:2]
    if isinstance(node, operators.Convert):
        return _write(a)
    if isinstance(node, arithmetic.Add):
        return f"{notation(a)} + {notation(b)}".replace("+ -", "- "), _SUM
    if isinstance(node, arithmetic.MultiplyNumberField):
        number, rest = split_number(node)
        return {1: "", -1: "-"}.get(number, notation(number, _PRODUCT) + "*") + notation(rest, _PRODUCT), _PRODUCT
    if isinstance(node, arithmetic.Multiply):
        return f"{notation(a, _PRODUCT)}*{notation(b, _PRODUCT)}", _PRODUCT
    if isinstance(node, arithmetic.DotProduct):
        return f"({notation(a, _POWER)}@{notation(b, _POWER)})", _ATOM
    if isinstance(node, operators.Power):
        return f"{notation(a, _ATOM)}**{notation(b)}", _POWER
    if isinstance(node, operators.Differentiate):
        return f"d{node.coord.name}({notation(node.operand)})", _ATOM
    if isinstance(node, Multiplier):
        return f"{node.name}({notation(node.operand)}, {node.parameter})", _ATOM
    if isinstance(node, BinaryFunction):
        return f"{node.name}({notation(a)}, {notation(b)})", _ATOM
    arguments = (
        [node.operand] if isinstance(node, operators.LinearOperator) else filter(is_expression, node.original_args)
    )
    name = {"Integrate": "integ", "Average": "ave", "TransposeComponents": "transpose"}.get(
        node.name, node.name.lower()
    )
    return f"{name}({', '.join(map(notation, arguments))})", _ATOM
