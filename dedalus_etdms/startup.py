"""A one-step method of any order, for steps that have too little history."""

from __future__ import annotations

import functools

import numpy as np

from .numerics.lagrange import interpolant, lobatto_nodes, restrict
from .propagators import Forcing, Propagator
from .rhs import Evaluator


def collocate(
    propagator: Propagator,
    rhs: Evaluator,
    state: np.ndarray,
    present: np.ndarray,
    time: float,
    step: float,
    damping: float,
    order: int,
) -> tuple[Forcing, Forcing]:
    """Polynomials for F over [time, time + step] that give steps of `order`, which is at least 2, and of one less.

    `present` is F at the start. Each rung of a ladder solves with the polynomial of the rung below to one more point
    inside the step, and interpolates F there. Repeating the last rung leaves only the small error of collocation, which
    matters because unstable solutions amplify the first steps most. That makes (order + 2)(order − 1)/2 evaluations.
    """
    forcing = lower = Forcing.constant(present)
    inner = np.empty_like(state)
    for taylor, slots, stages in _ladder(order):
        values = np.zeros((len(slots), present.size), present.dtype)
        values[0] = present
        for row, node, below in stages:
            propagator.advance(node * step, damping, Forcing(below, forcing.values, forcing.slots), state, inner)
            rhs.evaluate(inner, time + node * step, values[row])
        forcing = Forcing(taylor, values, slots)
        if len(slots) < order:
            lower = forcing
    return forcing, lower


@functools.cache
def _ladder(order: int) -> list[tuple[np.ndarray, tuple[int, ...], list[tuple[int, float, np.ndarray]]]]:
    """For each rung: its interpolant, its slots, and for each new point the interpolant below, cut off there."""
    rungs, below = [], interpolant((0.0,))[0]
    for count in (*range(2, order + 1), order):
        nodes = lobatto_nodes(count)
        stages = [(row, nodes[row], restrict(below, nodes[row])) for row in range(1, count)]
        below = interpolant(nodes)[0]
        rungs.append((below, tuple(range(count)), stages))
    return rungs
