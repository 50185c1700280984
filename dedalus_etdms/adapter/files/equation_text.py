"""A solver's equations in a form that is the same in any process and on any ranks, up to round-off in the numbers."""

from __future__ import annotations

from numbers import Number
from typing import TypedDict

import numpy as np
from dedalus.core import arithmetic, operators
from dedalus.core.field import Field

from ...compiler.graph.recursion import deep_recursion
from ..operators.fourier_symbol import LaplacianPower, local_indices
from ..operators.multipliers import Multiplier
from ..solver.connection import SolverAdapter
from ..solver.watch import coefficients_of
from ..symbolic.rewriting import COPIES, operands_of
from ..symbolic.trees import as_written, is_expression, is_literal, tensor_shape
from ..types import Expression
from .storage import local_part

_SIGNS = {arithmetic.Add: " + ", arithmetic.Multiply: "*", arithmetic.DotProduct: "@", operators.Power: "**"}
_SHORT_NAMES = {"Laplacian": "lap", "Gradient": "grad", "Divergence": "div", "TimeDerivative": "dt"}
#: What tells two operators of one class apart.
_DETAILS = ("func", "coord", "index", "indices", "comp", "position", "n")
#: A subtree with more nodes is written once and then referred to. Shared subtrees could make the text grow exponentially.
_MOST_NODES = 100


class EquationText(TypedDict):
    """What a checkpoint knows of its equations."""

    #: Each without the terms that stand on both of its sides.
    equations: list[str]
    #: Those terms. They change F but not the solution, and a flow's reference mobility may differ from run to run.
    on_both_sides: list[str]
    #: For each parameter field of the left side and each symbol, by name: its norm and some sums of its values.
    values: dict[str, list[float]]


@deep_recursion()
def equation_text(adapter: SolverAdapter) -> EquationText:
    """Collective."""
    writer, equations, shared = _Writer(adapter), [], []
    for equation in adapter.solver.problem.equations:
        left, right = ([*map(writer.term, _terms(equation[side]))] for side in ("LHS", "RHS"))
        for term in list(left):
            if term in right:
                left.remove(term)
                right.remove(term)
                shared.append(term)
        condition = "" if equation["condition"] == "True" else f" if {equation['condition']}"
        equations.append(f"{' + '.join(left) or 0} = {' + '.join(right) or 0}{condition}")
    for field, copy in adapter.left_parameters.copies.items():
        writer.note(writer.label(field, "field"), field, coefficients_of(field, copy.data))
    return {"equations": equations, "on_both_sides": shared, "values": writer.values}


def _terms(node: Expression) -> list[Expression]:
    if isinstance(node, (arithmetic.Add, *COPIES)):
        return [term for operand in operands_of(node) for term in _terms(operand)]
    return [node]


class _Writer:
    """Writes terms, and numbers the unnamed fields and the symbols in the order in which it meets them."""

    def __init__(self, adapter: SolverAdapter) -> None:
        self.values: dict[str, list[float]] = {}
        self._ranks = adapter.ranks
        self._labels: dict[object, str] = {}
        self._written: dict[Expression, tuple[str, int]] = {}
        self._long: dict[str, int] = {}
        for field in adapter.live:
            self.label(field, "field")

    def term(self, node: Expression) -> str:
        self._written, self._long = {}, {}
        return self._write(node)[0] + "".join(f" where [{n}] is {text};" for text, n in self._long.items())

    def label(self, thing: object, kind: str) -> str:
        if thing not in self._labels:
            name = str(thing.name or "") if isinstance(thing, Field) else ""
            # Dedalus puts the address of an unnamed field into the names that it makes.
            usable = name and "<" not in name and name not in self._labels.values()
            self._labels[thing] = name if usable else f"{kind}_{len(self._labels)}"
        return self._labels[thing]

    def note(self, name: str, like: Expression, coefficients: np.ndarray) -> None:
        """Record weighted sums of the values. The weights look random, and are the same on any number of ranks."""
        starts = [place.start or 0 for place in local_part(like)]
        indices = np.ix_(*(start + np.arange(size) for start, size in zip(starts, coefficients.shape)))
        phases = sum(np.sqrt(axis + 2.5) * index for axis, index in enumerate(indices)) ** 2
        total = np.sum(coefficients * np.exp(1j * phases))
        square, *sums = self._ranks.sum(np.array([np.vdot(coefficients, coefficients).real, total.real, total.imag]))
        self.values[name] = [float(x) for x in (np.sqrt(square), *sums)]

    def _write(self, node: Expression) -> tuple[str, int]:
        """The text, and the number of nodes in it."""
        if not is_expression(node := as_written(node)):
            return _plain(node), 1
        if isinstance(node, Field):
            return _plain(complex(node.name)) if is_literal(node) else self.label(node, "field"), 1
        if node not in self._written:
            parts = [*map(self._write, operands_of(node))]
            text, count = self._operation(node, [text for text, _ in parts]), 1 + sum(count for _, count in parts)
            if count > _MOST_NODES:
                text, count = f"[{self._long.setdefault(text, len(self._long) + 1)}]", 1
            self._written[node] = text, count
        return self._written[node]

    def _operation(self, node: Expression, operands: list[str]) -> str:
        if isinstance(node, COPIES):
            return operands[0]
        if isinstance(node, operators.Power) and isinstance(node.original_args[0], arithmetic.Multiply):
            operands[0] = f"({operands[0]})"
        for kind, sign in _SIGNS.items():
            if isinstance(node, kind):
                return sign.join(operands) if sign == "*" else f"({sign.join(operands)})"
        if isinstance(node, Multiplier):
            return f"{node.name}({operands[0]}, {self._symbol(node)})"
        # Dedalus's classes for the several bases derive from one that is named after the operator.
        names = [kind.__name__ for kind in type(node).__mro__]
        name = next((_SHORT_NAMES[x] for x in names if x in _SHORT_NAMES), getattr(node, "name", None) or names[0])
        details = [_plain(x) for x in (getattr(node, key, None) for key in _DETAILS) if x is not None]
        if name in _SHORT_NAMES.values():
            details = [x for x in details if x != "0"]
        return f"{name}({', '.join([*operands, *(x for x in details if x != name)])})"

    def _symbol(self, node: Multiplier) -> str:
        if isinstance(node.symbol, LaplacianPower):
            return _plain(node.symbol.power)
        name = self.label((node.symbol, node.domain), "symbol")
        if name not in self.values:
            values = node.symbol.table(node.domain).at(local_indices(node.domain))
            # The arcsinh shrinks a steep symbol's large values, which would hide a change in its small ones.
            values = np.arcsinh(values.real) + 1j * np.arcsinh(values.imag)
            self.note(name, node, np.broadcast_to(values, tensor_shape(node) + values.shape))
        return name


def _plain(value: object) -> str:
    """The text of a value that is not an expression. It contains no memory address."""
    if isinstance(value, Number):
        number = complex(value)  # type: ignore[call-overload]
        return repr(number) if number.imag else repr(number.real).removesuffix(".0")
    if isinstance(value, tuple | list):
        return f"({', '.join(map(_plain, value))})"
    names = (value, getattr(value, "__name__", None), getattr(value, "name", None), type(value).__name__)
    return next(name for name in names if isinstance(name, str))
