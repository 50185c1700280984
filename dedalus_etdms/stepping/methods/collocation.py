"""Exponential collocation: a one-step method of any order, for steps whose past is too short."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ...numerics.lagrange import interpolant, lobatto_nodes, restrict
from ...numerics.norms import MeanSquares
from ...propagators import Forcing
from ..algebraic import AlgebraicVariables
from ..equation import Equation
from ..past import Past
from ..step import Orders, PolynomialStep, Step
from .base import Method

#: What algebraic variables feed back does not shrink with the step, so each sweep must reduce it by this factor.
_REDUCTION = 1e-3


class Collocation(Method):
    """Interpolates F at Lobatto points inside the step, which it finds by iteration.

    Each sweep solves with the polynomial of the sweep before, and interpolates F at one point more. Repeating the last
    sweep leaves only the small error of collocation, which matters because unstable solutions amplify the first steps
    most. That makes (order + 2)(order − 1)/2 evaluations. The order is at least 2.
    """

    def __init__(self, equation: Equation, order: int) -> None:
        self.order, self._equation = order, equation
        self._algebraic = AlgebraicVariables(equation) if equation.has_feedback else None

    def step(self, state: np.ndarray, time: float, past: Past, size: float, order: int | None, out: np.ndarray) -> Step:
        equation = self._equation
        step = CollocationStep(state, time, size, order or self.order, out)
        damping = equation.damping(size) if equation.damping else 0.0
        forcing = step.lower = Forcing.constant(past.present)
        for sweep in _sweeps(step.order):
            values: np.ndarray = np.zeros((len(sweep.nodes), equation.forcing_size), equation.dtype)
            values[0] = past.present
            for node, taylor, value in zip(sweep.nodes[1:], sweep.to_nodes, values[1:]):
                used = Forcing(taylor, forcing.values, forcing.slots)
                equation.propagator.advance(node * size, damping, used, state, out)
                equation.right_side.evaluate(out, time + node * size, value)
                if self._algebraic:
                    missed = self._algebraic.missed(value, used)
                    self._algebraic.settle(out, time + node * size, value, missed, _REDUCTION)
                step.cost += 1
            forcing = Forcing(sweep.taylor, values, tuple(range(len(values))))
            if len(values) < step.order:
                step.lower = forcing
        step.finite = equation.ranks.all(step.solve(equation.propagator, forcing, damping))
        return step


class CollocationStep(PolynomialStep):
    """Its error is taken as the distance to the step of one order less, whose polynomial is `lower`."""

    lower: Forcing

    def measure_errors(self, orders: Orders, norm: MeanSquares, scratch: np.ndarray, squares: np.ndarray) -> None:
        self.propagator.advance(self.size, self.damping, self.lower, self.start, scratch)
        scratch -= self.result
        norm(scratch, squares[0])


class _Sweep(NamedTuple):
    """One pass through the points of a step."""

    nodes: tuple[float, ...]
    to_nodes: list[np.ndarray]  # For each node after the first, the interpolant of the sweep before, cut off there.
    taylor: np.ndarray  # The interpolant through the nodes.


@functools.cache
def _sweeps(order: int) -> list[_Sweep]:
    sweeps, before = [], interpolant((0.0,)).taylor
    for count in (*range(2, order + 1), order):
        nodes = lobatto_nodes(count)
        sweeps.append(_Sweep(nodes, [restrict(before, node) for node in nodes[1:]], interpolant(nodes).taylor))
        before = sweeps[-1].taylor
    return sweeps
