"""A one-step method of any order, for steps that have too little history."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .numerics.lagrange import interpolant, lobatto_nodes, restricted_interpolant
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
    nodes: tuple[float, ...] = (0.0,)
    values, inner = present[None], np.empty_like(state)
    for count in (*range(2, order + 1), order):
        slots = tuple(range(len(nodes)))
        yield Forcing(interpolant(nodes)[0], values, slots)
        finer = np.zeros((count, present.size), present.dtype)
        finer[0] = present
        for index, node in enumerate(lobatto_nodes(count)[1:], start=1):
            below = Forcing(restricted_interpolant(nodes, node), values, slots)
            propagator.advance(node * step, strength, below, state, inner)
            rhs.evaluate(inner, time + node * step, finer[index])
        nodes, values = lobatto_nodes(count), finer
    yield Forcing(interpolant(nodes)[0], values, tuple(range(order)))
