"""Questions about Dedalus expressions."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from numbers import Number
from typing import Any

import numpy as np
from dedalus.core import arithmetic, operators
from dedalus.core.coords import CartesianCoordinates
from dedalus.core.field import Field, LockedField, Operand

from ..types import Expression, Solver


def is_expression(value: object) -> bool:
    return isinstance(value, Operand)


def is_zero(value: object) -> bool:
    return isinstance(value, Number) and value == 0


def is_locked(field: object) -> bool:
    return isinstance(field, LockedField)


def unlocked_copy(field: Field) -> Field:
    """A copy that may change its layout, even if the field is locked."""
    return field.unlock() if is_locked(field) else field.copy()


def is_literal(field: Field) -> bool:
    """Whether Dedalus made this field to hold a number in an expression, so that nobody can change it."""
    try:
        complex(field.name)
    except (TypeError, ValueError):
        return False
    return not field.domain.bases and not field.name[0].isalpha()


def unwritten(node: Expression) -> Expression:
    """Mark an operator that only says where its operand is truncated, so that the text of an equation leaves it out."""
    node.is_unwritten = True
    return node


def as_written(node: Expression) -> Expression:
    return node.original_args[0] if getattr(node, "is_unwritten", False) else node


def could_keep_a_constraint(solver: Solver) -> bool:
    """Whether the equations hold an integral of the state, or move several numbers at each point, as that needs."""
    moving = [x for x, evolves in zip(solver.state, differential_variables(solver)) if evolves]
    sides = [equation[side] for equation in solver.problem.equations for side in ("LHS", "RHS")]
    integrals = [x for x in subtrees(sides) if isinstance(x, operators.Integrate | operators.Average)]
    count = sum(np.prod(tensor_shape(x)) * (1 + x.is_complex) for x in moving)
    return bool(count > 1 or set(fields_in(integrals)) & set(moving))


def tensor_shape(operand: Expression) -> tuple[int, ...]:
    return tuple(coordinates.dim for coordinates in operand.tensorsig)


def coefficient_shape(operand: Expression) -> tuple[int, ...]:
    """On this rank."""
    return tensor_shape(operand) + operand.dist.coeff_layout.local_shape(operand.domain, 1)


def has_curved_components(operand: Expression) -> bool:
    """Whether it is a tensor whose unit vectors turn from point to point."""
    return not all(isinstance(coordinates, CartesianCoordinates) for coordinates in operand.tensorsig)


def subtrees(expressions: Iterable[Expression | int]) -> list[Expression]:
    """Each operator and field in the expressions, once."""
    found: dict[int, Expression] = {}
    pending = list(expressions)[::-1]
    while pending:
        node = pending.pop()
        if isinstance(node, Operand) and id(node) not in found:
            found[id(node)] = node
            pending.extend(reversed(getattr(node, "original_args", ())))
    return list(found.values())


def differential_variables(solver: Solver) -> list[bool]:
    """For each variable, whether some equation holds its time derivative."""
    masses = [equation["M"] for equation in solver.problem.equations if not is_zero(equation["M"])]
    return [any(mass.has(variable) for mass in masses) for variable in solver.state]


def fields_in(expressions: Iterable[Expression | int]) -> list[Field]:
    return [node for node in subtrees(expressions) if isinstance(node, Field)]


def readers(expression: Expression, fields: Iterable[Field]) -> set[Expression]:
    """The subtrees that depend on any of the fields. Dedalus's `has` would search each of them again."""
    parents = defaultdict(list)
    for node in subtrees([expression]):
        for operand in filter(is_expression, getattr(node, "original_args", ())):
            parents[operand].append(node)
    found, pending = set(), list(fields)
    while pending:
        if (node := pending.pop()) not in found:
            found.add(node)
            pending += parents[node]
    return found


def balanced_sum(terms: Sequence[Expression]) -> Expression:
    """A sum whose tree is shallow. Dedalus's searches of a tree take a time that grows with its depth."""
    half = len(terms) // 2
    return balanced_sum(terms[:half]) + balanced_sum(terms[half:]) if half else sum(terms)


def calls_user_code(expressions: Iterable[Expression | int]) -> bool:
    """Whether they call a user's Python function, whose value may change while its arguments do not."""
    return bool(user_calls(expressions))


def user_calls(expressions: Iterable[Expression | int]) -> list[Expression]:
    """The subtrees that call a user's Python function."""
    return [
        node
        for node in subtrees(expressions)
        if isinstance(node, operators.GeneralFunction)
        or (isinstance(node, operators.UnaryGridFunction) and not isinstance(node.func, np.ufunc))
    ]


def split_number(expression: Expression) -> tuple[Any, Expression]:
    """Split an expression into its numeric factor and the rest. A plain number gives itself and 1."""
    if not is_expression(expression):
        return expression, 1
    if isinstance(expression, arithmetic.MultiplyNumberField):
        number, rest = split_number(expression.original_args[1])
        return expression.original_args[0] * number, rest
    return 1, expression
