"""A one-step method of any order, for steps that have too little history."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .numerics.lagrange import interpolant, lobatto_nodes
from .propagators import Forcing, Propagator
from .rhs import RightSide


def collocation_ladder(
    propagator: Propagator,
    rhs: RightSide,
    state: np.ndarray,
    present: np.ndarray,
    time: float,
    step: float,
    strength: float,
    order: int,
) -> Iterator[Forcing]:
    """Yield polynomials for F over [time, time + step] that give steps of order 1, 2, … `order`, and `order` again.

    `present` is F at the start. Each rung solves with the polynomial of the rung below to one more point inside the
    step, and interpolates F there. Repeating the last rung leaves only the small error of collocation, which matters
    because unstable solutions amplify the first steps most. That makes (order + 2)(order − 1)/2 evaluations.
    """
    forcing = Forcing(interpolant((0.0,))[0], present[None], (0,))
    yield forcing
    inner = np.empty_like(state)
    for count in (*range(2, order + 1), order):
        nodes = tuple(lobatto_nodes(count).tolist())
        values = np.zeros((count, present.size), present.dtype)
        values[0] = present
        for node, value in zip(nodes[1:], values[1:]):
            propagator.advance(node * step, strength, forcing.restricted(node), state, inner)
            rhs.evaluate(inner, time + node * step, value)
        forcing = Forcing(interpolant(nodes)[0], values, tuple(range(count)))
        yield forcing
