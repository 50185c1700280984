"""The partial derivatives of the pointwise operations, as nodes."""

from __future__ import annotations

from collections.abc import Callable
from math import log, pi, sqrt

import numpy as np

from .builder import Graph
from .expressions import Add, BinaryCall, Call, Multiply, Node, Operation, Power
from .pointwise import Binary, arctan2_slope, exceeds
from .values import Algebra


class NoTangentError(Exception):
    """An expression holds a function whose derivative is not known."""


class _Formula:
    """A node with Python's arithmetic, so that the formulas below read as they do in a table."""

    def __init__(self, graph: Graph, node: Node) -> None:
        self.graph, self.node = graph, node

    def _node_of(self, other: _Formula | float) -> Node:
        return other.node if isinstance(other, _Formula) else self.graph.number(other)

    def __add__(self, other: _Formula | float) -> _Formula:
        return _Formula(self.graph, self.graph.add(self.node, self._node_of(other)))

    def __mul__(self, other: _Formula | float) -> _Formula:
        return _Formula(self.graph, self.graph.multiply(self.node, self._node_of(other)))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> _Formula:
        return self * -1

    def __pow__(self, exponent: float) -> _Formula:
        return _Formula(
            self.graph, Algebra(self.graph).power(self.node, exponent) if exponent else self.graph.number(1)
        )

    def then(self, function: np.ufunc) -> _Formula:
        return _Formula(self.graph, self.graph.intern(Call(self.node, function)))

    def paired(self, function: Binary, other: _Formula) -> _Formula:
        return _Formula(self.graph, self.graph.intern(BinaryCall(self.node, other.node, function)))


#: By the name of the ufunc f: f′(x), from x and y = f(x). SciPy's functions are known by name to spare its import.
_FORMULAS: dict[str, Callable[[_Formula, _Formula], _Formula]] = {
    "absolute": lambda x, y: x.then(np.sign),
    "fabs": lambda x, y: x.then(np.sign),
    "positive": lambda x, y: x**0,
    "negative": lambda x, y: -(x**0),
    "conjugate": lambda x, y: x**0,
    "reciprocal": lambda x, y: -(y * y),
    "sqrt": lambda x, y: 0.5 * y**-1,
    "cbrt": lambda x, y: 1 / 3 * y**-2,
    "exp": lambda x, y: y,
    "expm1": lambda x, y: 1 + y,
    "exp2": lambda x, y: log(2) * y,
    "log": lambda x, y: x**-1,
    "log1p": lambda x, y: (1 + x) ** -1,
    "log2": lambda x, y: 1 / log(2) * x**-1,
    "log10": lambda x, y: 1 / log(10) * x**-1,
    "sin": lambda x, y: x.then(np.cos),
    "cos": lambda x, y: -x.then(np.sin),
    "tan": lambda x, y: 1 + y * y,
    "arcsin": lambda x, y: (1 + -(x * x)) ** -0.5,
    "arccos": lambda x, y: -((1 + -(x * x)) ** -0.5),
    "arctan": lambda x, y: (1 + x * x) ** -1,
    "sinh": lambda x, y: x.then(np.cosh),
    "cosh": lambda x, y: x.then(np.sinh),
    "tanh": lambda x, y: 1 + -(y * y),
    "arcsinh": lambda x, y: (1 + x * x) ** -0.5,
    "arccosh": lambda x, y: y.then(np.sinh) ** -1,
    "arctanh": lambda x, y: (1 + -(x * x)) ** -1,
    "erf": lambda x, y: 2 / sqrt(pi) * (-(x * x)).then(np.exp),
    "erfc": lambda x, y: -2 / sqrt(pi) * (-(x * x)).then(np.exp),
    "expit": lambda x, y: y + -(y * y),
    **dict.fromkeys(("sign", "floor", "ceil", "rint", "trunc"), lambda x, y: x * 0),
}


def slopes(graph: Graph, node: Operation) -> list[Node]:
    """∂node/∂operand for each operand. For complex values it holds only for analytic functions."""
    x, *others = (_Formula(graph, operand) for operand in node.operands)
    y = _Formula(graph, node)
    if isinstance(node, Add):
        found = [x**0, x**0]
    elif isinstance(node, Multiply):
        found = [others[0], x]
    elif isinstance(node, Power):
        found = [-(y * y) if node.exponent == -1 else node.exponent * x ** (node.exponent - 1)]  # type: ignore[operator]
    elif isinstance(node, BinaryCall):
        found = _of_two(node.function, x, others[0])
    elif isinstance(node, Call) and node.function.__name__ in _FORMULAS:
        found = [_FORMULAS[node.function.__name__](x, y)]
    else:
        raise NoTangentError
    return [slope.node for slope in found]


def _of_two(function: Binary, a: _Formula, b: _Formula) -> list[_Formula]:
    if function is exceeds:
        return [a * 0, a * 0]
    if function in (np.maximum, np.minimum):
        return [a.paired(exceeds, b), b.paired(exceeds, a)][:: 1 if function is np.maximum else -1]
    p, q = a.paired(arctan2_slope, b), b.paired(arctan2_slope, a)
    return [p, -q] if function is np.arctan2 else [-2 * p * q, q * q + -(p * p)]
