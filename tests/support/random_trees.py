"""Random expression trees that Hypothesis can shrink.

A tree is plain data: the name of a leaf, or a tuple of an operator's name and its subtrees. `build` turns it into a
Dedalus expression.
"""

from functools import cache

import dedalus.public as d3
import numpy as np
from dedalus.core.field import LockedField
from dedalus.core.future import FutureLockedField
from hypothesis import strategies as st

import dedalus_etdms as etd

SCALAR, VECTOR = "scalar", "vector"

#: u, v and w are variables and t is the time. f is a parameter field, g one with a single basis, and a a constant.
#: G and W are rough fields that are locked to the grid.
LEAVES = {SCALAR: ["u", "v", "f", "g", "a", "t", "G"], VECTOR: ["w", "W"]}


def operator(*operands, function, dimensions=(1, 2, 3)):
    return operands, function, dimensions


def unlocked(x):
    """Dedalus accepts a locked field neither as a whole right side nor under a derivative. It does accept its negative."""
    return -x if isinstance(x, LockedField | FutureLockedField) else x


def differentiable(leaves, x):
    """An operand that Dedalus can differentiate along every axis."""
    return unlocked(x) if len(x.domain.bases) == x.dist.dim else x * leaves["v"]


def coordinate(x, axis):
    return x.dist.coords[axis]


def slanted(*k):
    """A symbol without a parity, whose real and imaginary parts both matter."""
    return (2 + k[0] * k[-1] + 1j * (k[0] + 2 * k[-1])) / (1 + sum(x * x for x in k))


def real_only(function):
    """Functions of two fields refuse complex ones, which get a product instead."""
    return lambda _, x, y: x * y if x.is_complex else function(x, y)


S, V = SCALAR, VECTOR
OPERATORS = {
    SCALAR: {
        "multiply": operator(S, S, function=lambda _, x, y: x * y),
        "add": operator(S, S, function=lambda _, x, y: x + y),
        "add twice": operator(S, S, function=lambda _, x, y: x + 2 * y),
        "negate": operator(S, function=lambda _, x: -x),
        "one minus": operator(S, function=lambda _, x: 1 - x),
        "square": operator(S, function=lambda _, x: x**2),
        "cube": operator(S, function=lambda _, x: x**3),
        "divide": operator(S, S, function=lambda _, x, y: x / (3 + abs(y))),
        "divide by root": operator(S, S, function=lambda _, x, y: x / (3 + abs(y)) ** 0.5),
        "divide by power": operator(S, S, function=lambda _, x, y: x / (3 + abs(y)) ** 1.3),
        "np.square": operator(S, function=lambda _, x: np.square(x)),
        "np.conj": operator(S, function=lambda _, x: np.conj(x)),
        "np.arcsinh": operator(S, function=lambda _, x: np.arcsinh(x)),
        "lock": operator(S, function=lambda _, x: d3.Grid(x)),
        "d first": operator(S, function=lambda s, x: d3.Differentiate(differentiable(s, x), coordinate(x, 0))),
        "d last": operator(S, function=lambda s, x: d3.Differentiate(differentiable(s, x), coordinate(x, -1))),
        "lap": operator(S, function=lambda s, x: d3.lap(differentiable(s, x)) / 9),
        "ave first": operator(S, function=lambda s, x: d3.ave(differentiable(s, x), coordinate(x, 0))),
        "integ last": operator(S, function=lambda s, x: d3.integ(differentiable(s, x), coordinate(x, -1)) / 9),
        "ave": operator(S, function=lambda s, x: d3.ave(differentiable(s, x))),
        "times ave": operator(S, S, function=lambda s, x, y: x * d3.ave(differentiable(s, y))),
        "multiplier": operator(S, function=lambda _, x: etd.multiplier(unlocked(x), slanted)),
        "inverse lap": operator(S, function=lambda _, x: etd.fractional_laplacian(unlocked(x), -1)),
        "maximum": operator(S, S, function=real_only(etd.maximum)),
        "minimum": operator(S, S, function=real_only(lambda x, y: etd.minimum(0.1, x) + etd.minimum(x, y))),
        "arctan2": operator(S, S, function=real_only(lambda x, y: etd.arctan2(x, 1 + abs(y)))),
        "slope of arctan2": operator(S, S, function=real_only(lambda x, y: etd.arctan2(x, 1 + abs(y)).partials()[1])),
        "div": operator(V, function=lambda s, x: d3.div(differentiable(s, x))),
        "dot": operator(V, V, function=lambda _, x, y: x @ y),
        "trace of grad": operator(V, function=lambda s, x: d3.trace(d3.grad(differentiable(s, x)))),
    },
    VECTOR: {
        "grad": operator(S, function=lambda s, x: d3.grad(differentiable(s, x))),
        "scale": operator(S, V, function=lambda _, x, y: x * y),
        "subtract": operator(V, V, function=lambda _, x, y: x - y),
        "advect": operator(V, V, function=lambda s, x, y: x @ d3.grad(differentiable(s, y))),
        "transposed grad": operator(V, V, function=lambda s, x, y: d3.grad(differentiable(s, x)).T @ y),
        "vector multiplier": operator(V, function=lambda _, x: etd.multiplier(unlocked(x), slanted)),
        "skew": operator(V, function=lambda _, x: d3.skew(x), dimensions=[2]),
        "curl": operator(V, function=lambda s, x: d3.curl(differentiable(s, x)), dimensions=[3]),
        "cross": operator(V, V, function=lambda _, x, y: d3.cross(x, y), dimensions=[3]),
    },
}


#: These need Fourier bases along every axis.
PERIODIC_ONLY = {"multiplier", "inverse lap", "vector multiplier"}


@cache
def trees(dimension, depth, rank=SCALAR, periodic=True):
    """The strategy for trees of at most this depth. They shrink toward a leaf."""
    leaves = st.sampled_from(LEAVES[rank])
    if depth == 0:
        return leaves
    branches = [
        st.tuples(st.just(name), *(trees(dimension, depth - 1, operand, periodic) for operand in operands))
        for name, (operands, _, dimensions) in OPERATORS[rank].items()
        if dimension in dimensions and (periodic or name not in PERIODIC_ONLY)
    ]
    return st.one_of(leaves, *branches)


def build(tree, leaves):
    """The Dedalus expression of a tree, given the field for each name of a leaf."""
    if isinstance(tree, str):
        return leaves[tree]
    name, *subtrees = tree
    _, function, _ = (OPERATORS[SCALAR] | OPERATORS[VECTOR])[name]
    return function(leaves, *(build(subtree, leaves) for subtree in subtrees))
