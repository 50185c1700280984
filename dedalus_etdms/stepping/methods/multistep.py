"""The exponential multistep method: F is extrapolated from its past values."""

from __future__ import annotations

import numpy as np

from ...numerics.lagrange import Corrections, interpolant
from ...numerics.norms import MeanSquares
from ...propagators import Forcing
from ..equation import Equation
from ..past import Past, Stencil
from ..step import Orders, PolynomialStep, Step
from .base import Method
from .collocation import Collocation
from .runge_kutta import HIGHEST_ORDER, RungeKutta


class Multistep(Method):
    """One evaluation of F for each step, at any order. Collocation takes the steps whose past is too short."""

    def __init__(self, equation: Equation, order: int) -> None:
        self.order, self._equation = order, equation
        self._starter = Collocation(equation, order)
        self._corrections = Corrections(order)
        self._one_step: dict[int, Method] = {}

    def without_past(self, order: int) -> Method:
        if self.order == 1:
            return self
        if order > HIGHEST_ORDER or (order > 1 and self._equation.damping):
            return self._starter
        if order not in self._one_step:
            self._one_step[order] = (RungeKutta if order > 1 else Multistep)(self._equation, order)
        return self._one_step[order]

    def step(self, state: np.ndarray, time: float, past: Past, size: float, order: int | None, out: np.ndarray) -> Step:
        equation, stencil = self._equation, past.stencil(size)
        used = min(order, len(stencil.slots)) if order else self.order
        if used > len(stencil.slots):
            return self._starter.step(state, time, past, size, None, out)
        step = MultistepStep(state, time, size, used, out)
        step.past, step.stencil, step.corrections = past, stencil, self._corrections
        step.highest_estimate = min(len(stencil.slots), self.order)
        forcing = Forcing(interpolant(stencil.nodes[:used]).taylor, past.values, stencil.slots[:used])
        damping = equation.damping(size) if equation.damping else 0.0
        step.finite = equation.ranks.all(step.solve(equation.propagator, forcing, damping))
        return step


class MultistepStep(PolynomialStep):
    """Its error is the response to the term that F at the result would add to the polynomial."""

    repeatable = True
    past: Past
    stencil: Stencil
    corrections: Corrections

    def repeat(self) -> bool:
        forcing = self.forcing
        forcing.slots = self.past.memory.slots[: self.order]
        return self.propagator.advance(self.size, self.damping, forcing, self.start, self.result)

    def measure_errors(self, orders: Orders, norm: MeanSquares, scratch: np.ndarray, squares: np.ndarray) -> None:
        slots = (self.past.spare_slot, *self.stencil.slots[: max(orders)])
        self.corrections.update(self.stencil.nodes[: self.highest_estimate], *orders)
        self.propagator.measure_corrections(
            self.size, self.damping, self.corrections, self.past.values, slots, norm, scratch, squares
        )
