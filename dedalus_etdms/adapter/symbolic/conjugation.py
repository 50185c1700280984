"""Complex conjugates and moduli in expressions."""

from __future__ import annotations

from functools import cache

import numpy as np
from dedalus.core import arithmetic, operators
from dedalus.core.field import Field

from ...parallel.ranks import Ranks
from ..operators.fourier_symbol import LaplacianPower, Symbol
from ..operators.multipliers import Multiplier
from ..types import Expression
from .rewriting import CALCULUS, COPIES, Keys, can_rebuild, operands_of, rebuilt
from .trees import is_expression, is_literal, is_zero, subtrees


def applies(function: np.ufunc, node: Expression) -> bool:
    """Whether the node is this function of something."""
    return isinstance(node, operators.UnaryGridFunction) and node.func is function


def conjugate(node: Expression) -> Expression:
    """The conjugate, written so that two conjugations cancel. A real expression is returned as it is."""
    if not is_expression(node):
        return node.conjugate()
    if node.is_real or applies(np.absolute, node):
        return node
    if isinstance(node, Field) and is_literal(node):
        return np.conj(node) if complex(node.name).imag else node
    if applies(np.conjugate, node):
        return node.original_args[0]
    if isinstance(node, COPIES):
        return conjugate(node.operand)
    # The conjugate of a derivative shares that derivative's transform. The derivative of a conjugate needs its own.
    cancels = isinstance(node, CALCULUS) and any(applies(np.conjugate, x) for x in subtrees([node]))
    if cancels or isinstance(node, arithmetic.Add | arithmetic.Product | operators.Power):
        return rebuilt(node, [*map(conjugate, operands_of(node))])
    return np.conj(node)


def multiplier_adjoint(node: Multiplier, weight: Expression) -> Expression:
    """The multiplier with the conjugate symbol, applied to the weight."""
    if node.is_real or isinstance(node.symbol, LaplacianPower):
        return node.adjoint(weight)
    if not is_expression(weight):
        return conjugate(node.adjoint(conjugate(weight)))
    return Multiplier(node.name, weight, _conjugate_symbol(node, node.symbol))


def _conjugate_multiplier(node: Multiplier, operand: Expression) -> Expression:
    """conj(node(conj(operand)))."""
    if node.is_real or isinstance(node.symbol, LaplacianPower):
        return node.new_operand(operand)
    return Multiplier(node.name, operand, _conjugate_symbol(node, node.symbol.transposed(node.domain)))


def _conjugate_symbol(node: Multiplier, symbol: Symbol) -> Symbol:
    if not Ranks(node.dist.comm_cart).any(symbol.table(node.domain).values.imag.any()):
        return symbol
    return Symbol(lambda *k: np.conj(symbol.function(*k)), f"conj({symbol.name})")


def real_part(node: Expression) -> Expression:
    return node.real if is_expression(node) else float(np.real(node))


def standard_form(density: Expression) -> Expression:
    """With conj(z)*z for each square of abs(z), which is smooth at 0 and plainly quadratic, and with averages rebuilt."""
    key = Keys()

    @cache
    def rewrite(node: Expression) -> Expression:
        if not can_rebuild(node):
            return node
        old = operands_of(node)
        new = [rewrite(x) if is_expression(x) else x for x in old]
        if applies(np.absolute, new[0]):
            z = new[0].original_args[0]
            exponent = 2 if applies(np.square, node) else new[1] if isinstance(node, operators.Power) else 0
            if np.real(exponent) >= 2 and not z.tensorsig:
                return conjugate(z) * z if exponent == 2 else (conjugate(z) * z) ** (exponent / 2)
            inner_product = isinstance(node, arithmetic.Product) and not node.tensorsig
            if inner_product and key(new[0]) == key(new[1]):
                return rebuilt(node, [conjugate(z), z])
        unchanged = all(a is b for a, b in zip(old, new)) and not isinstance(node, operators.Average)
        return node if unchanged else rebuilt(node, new)

    return rewrite(density)


def split_by_conjugation(linear: Expression, fields: list[Field]) -> tuple[Expression, Expression]:
    """Of an expression that is linear over the reals, the part in the fields and the part in their conjugates.

    Dedalus takes only the first on a left side.
    """

    @cache
    def part(node: Expression, conjugated: bool) -> Expression:
        """The part of the node, or of its conjugate, that is linear over the complex numbers."""
        if isinstance(node, Field):
            return 0 if conjugated else node
        if applies(np.conjugate, node):
            return part(node.original_args[0], not conjugated)
        coefficient = conjugate if conjugated else lambda x: x
        varies = lambda x: is_expression(x) and x.has(*fields)
        parts = [part(x, conjugated) if varies(x) else coefficient(x) for x in operands_of(node)]
        if isinstance(node, arithmetic.Add):
            return sum(parts)
        if any(map(is_zero, parts)):
            return 0
        return (
            _conjugate_multiplier(node, *parts) if conjugated and isinstance(node, Multiplier) else rebuilt(node, parts)
        )

    if not any(applies(np.conjugate, x) and x.has(*fields) for x in subtrees([linear])):
        return linear, 0
    if linear.is_real:
        return part(linear, False) + part(linear, True), 0
    mirrored = part(linear, True)
    return part(linear, False), mirrored if is_zero(mirrored) else np.conj(mirrored)
