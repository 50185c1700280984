"""Questions about Dedalus expressions, and their evaluation by Dedalus."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Number
from operator import itemgetter
from typing import Any

import numpy as np
from dedalus.core import arithmetic, operators
from dedalus.core.basis import SphereBasis
from dedalus.core.evaluator import SystemHandler
from dedalus.core.field import Field, LockedField, Operand
from dedalus.core.future import Future


def is_expression(value: Any) -> bool:
    return isinstance(value, Operand)


def require_scalar(name: str, expression: Any, dist: Any) -> Any:
    """Return an expression whose value is one number, or raise a ValueError that names it."""
    if not is_expression(expression) or expression.dist is not dist or not _is_one_number(expression):
        raise ValueError(
            f"{name} must be a Dedalus expression of the solver's fields whose value is one number, such as "
            f"d3.integ(density), not {expression}."
        )
    return expression


def _is_one_number(expression: Any) -> bool:
    """An average over the sphere keeps a basis, of one point."""
    return not expression.tensorsig and set(expression.dist.grid_layout.global_shape(expression.domain, 1)) == {1}


def excess_over(expression: Any, limit: float) -> Any:
    """A number that is 0 while the size of a scalar or vector stays within the limit, and positive otherwise."""
    if not is_expression(expression) or len(expression.tensorsig) > 1 or not expression.domain.bases:
        raise ValueError(f"bound must start with a scalar or vector expression of the fields, not {expression}.")
    conjugate = np.conj(expression) if expression.is_complex else expression
    margin = (conjugate @ expression if expression.tensorsig else conjugate * expression) - limit**2
    on_sphere = isinstance(expression.domain.bases[0], SphereBasis)
    return (operators.Average if on_sphere else operators.Integrate)(margin * (1 + np.sign(margin)))


def outer_arithmetic(expression: Any, leaves: list[Any]) -> Callable[[Sequence[float]], float]:
    """Split a scalar such as sqrt(ave(a))/ave(b) into integrals, which join `leaves`, and a function of their values."""
    if not is_expression(expression):
        return lambda _: expression
    rule: Any = None
    if isinstance(expression, arithmetic.Add):
        rule = np.add
    elif isinstance(expression, arithmetic.Multiply):
        rule = np.multiply
    elif isinstance(expression, operators.Power):
        rule = np.power
    elif isinstance(expression, operators.UnaryGridFunction) and isinstance(expression.func, np.ufunc):
        rule = expression.func
    if rule is None or expression.is_complex:
        if expression not in leaves:
            leaves.append(expression)
        return itemgetter(leaves.index(expression))
    parts = [outer_arithmetic(argument, leaves) for argument in expression.original_args]
    return lambda values: rule(*(part(values) for part in parts))


def is_zero(value: Any) -> bool:
    return isinstance(value, Number) and value == 0


def is_locked(field: Any) -> bool:
    return isinstance(field, LockedField)


def is_literal(field: Any) -> bool:
    """Whether Dedalus made this field to hold a number in an expression, so that nobody can change it."""
    try:
        complex(field.name)
    except (TypeError, ValueError):
        return False
    return not field.domain.bases and not field.name[0].isalpha()


def tensor_shape(operand: Any) -> tuple[int, ...]:
    return tuple(coordinates.dim for coordinates in operand.tensorsig)


def subtrees(expressions: Iterable[Any]) -> list[Any]:
    """Each operator and field in the expressions, once."""
    found: dict[int, Any] = {}
    pending = list(expressions)[::-1]
    while pending:
        node = pending.pop()
        if isinstance(node, Operand) and id(node) not in found:
            found[id(node)] = node
            pending.extend(reversed(getattr(node, "original_args", ())))
    return list(found.values())


def differential_variables(solver: Any) -> list[bool]:
    """For each variable, whether some equation holds its time derivative."""
    masses = [equation["M"] for equation in solver.problem.equations if not is_zero(equation["M"])]
    return [any(mass.has(variable) for mass in masses) for variable in solver.state]


def fields_in(expressions: Iterable[Any]) -> list[Any]:
    return [node for node in subtrees(expressions) if isinstance(node, Field)]


def calls_user_code(expressions: Iterable[Any]) -> bool:
    """Whether the value may depend on things that the expression does not show."""
    return any(
        isinstance(node, operators.GeneralFunction)
        or (isinstance(node, operators.UnaryGridFunction) and not isinstance(node.func, np.ufunc))
        for node in subtrees(expressions)
    )


def coefficient_copy(field: Any) -> Any:
    """A copy of the field in coefficient space. The original keeps its layout and its bits."""
    copy = field.copy()
    copy.change_layout("c")
    return copy


@contextmanager
def preserving(fields: Iterable[Any]) -> Iterator[None]:
    """Put the fields back as they were, bit for bit."""
    saved = [(field, field.scales, field.layout, field.data.copy()) for field in fields]
    try:
        yield
    finally:
        for field, scales, layout, data in saved:
            field.preset_scales(scales)
            field[layout] = data


class Evaluation:
    """Expressions that Dedalus's evaluator computes together, outside any schedule."""

    def __init__(self, solver: Any, expressions: list[Any]) -> None:
        self._evaluator = solver.evaluator
        self._handler = SystemHandler(solver.dist, {})
        for expression in expressions:
            self._handler.add_task(expression, name="")
        self._operators = [node for node in subtrees(expressions) if isinstance(node, Future)]
        self._fields = [field for field in fields_in(expressions) if not is_locked(field)]

    def settle_layouts(self) -> None:
        """Start from fixed layouts. Where Dedalus truncates a product depends on those that it finds."""
        for field in self._fields:
            field.change_layout("c" if field.domain.bases else "g")

    def __call__(self) -> list[Any]:
        """The results, in coefficient space unless locked elsewhere. The next call overwrites them."""
        try:
            self._evaluator.evaluate_handlers([self._handler])
        except BaseException:
            for node in self._operators:  # An interrupted operator holds on to stale arguments.
                node.reset()
            raise
        return [task["out"] for task in self._handler.tasks]

    def release_memory(self) -> None:
        """Drop the intermediate results. Dedalus allocates them again if it needs them."""
        roots = {id(task["operator"]) for task in self._handler.tasks}
        for node in self._operators:
            if id(node) not in roots:
                node.out = node.last_out = node.last_id = None


def split_number(expression: Any) -> tuple[Any, Any]:
    """A numeric factor, and the rest."""
    if not is_expression(expression):
        return expression, 1
    if isinstance(expression, arithmetic.MultiplyNumberField):
        number, rest = split_number(expression.original_args[1])
        return expression.original_args[0] * number, rest
    return 1, expression
