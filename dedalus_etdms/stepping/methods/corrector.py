"""The exponential Adams-Moulton corrector: the polynomial also passes through F at the new state."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...numerics.anderson import Anderson
from ...numerics.lagrange import value_weights
from ...numerics.norms import MeanSquares
from ..equation import Equation, sizes_from
from ..past import Past, Stencil
from ..records import Part
from ..step import Orders, Step
from ..stiffness import StiffnessProbe
from ..tolerance import Tolerance
from .base import Method
from .implicit_formulas import ImplicitFormula, formula_for

_MOST_ITERATIONS = 40
#: The shift is measured again after this many steps.
_RENEWAL = 32
#: The residual must fall by this factor: with a tolerance, and without one.
_REDUCTION, _FULL_REDUCTION = 0.05, 1e-3
#: An error, in units of the tolerance, that is not worth an iteration.
_NEGLIGIBLE = 0.01
#: Residuals relative to the state: one that is round-off, and one that may be if a few iterations do not remove it.
_ROUND_OFF, _AMPLIFIED_ROUND_OFF, _A_FEW = 1e-14, 1e-11, 4


class Shift(NamedTuple):
    """The latest measurement of F′, as in `Stiffness`. The diagonal is empty before the first."""

    diagonal: Sequence[Sequence[float]] = ()
    stiffness: float = 0.0
    #: The steps since, and the time at which the latest of them started.
    age: int = 0
    time: float = 0.0


class Corrector(Part[Shift], Method):
    """Predicts by extrapolating the past states, and solves the implicit formula by Anderson mixing.

    A step of order k uses F at k past times and at the new one. With a `tolerance` the iteration stops well inside it,
    and without one far below the distance from the prediction. Nothing is allocated before the first step.
    """

    implicit = True

    def __init__(self, equation: Equation, order: int, tolerance: Tolerance | None = None) -> None:
        self.order, self._equation, self._tolerance = order, equation, tolerance
        self.memory = Shift()
        self._probe: StiffnessProbe | None = None
        self._workspace: tuple[ImplicitFormula, Anderson] | None = None
        self._shifted_for: Sequence[Sequence[float]] = ()

    def measure_stiffness(self, state: np.ndarray, time: float, values: np.ndarray, size: float) -> float:
        """Renew the shift at a state where F has these values, and return the largest rate of F′."""
        self._probe = self._probe or StiffnessProbe(self._equation)
        diagonal, rate = self._probe.measure(state, time, values, size)
        self.memory = Shift(diagonal.tolist(), rate, 0, time)
        return rate

    def step(self, state: np.ndarray, time: float, past: Past, size: float, order: int | None, out: np.ndarray) -> Step:
        """The order is limited by the past states, of which it needs one more than its order, except at order 1."""
        equation = self._equation
        past.keep_states(state)
        stencil = past.stencil(size, of_states=True)
        step = CorrectorStep(state, time, size, max(1, min(order or self.order, len(stencil.slots) - 1)), out)
        step.past, step.stencil, step.highest_estimate = past, stencil, min(len(stencil.slots) - 1, self.order)
        self.remember(age=self.memory.age + (time != self.memory.time), time=time)
        if not self.memory.diagonal or self.memory.age >= _RENEWAL:
            self.measure_stiffness(state, time, past.present, size)
        if self._workspace is None:
            places = [variable.place for variable in equation.variables]
            formula = formula_for(equation)
            self._workspace = formula, Anderson(places, equation.dtype, formula.window, equation.ranks)
        step.formula, mixer = self._workspace
        if self._shifted_for is not (diagonal := self.memory.diagonal):
            self._probe = self._probe or StiffnessProbe(equation)
            step.formula.set_shift(self._probe.shift(np.array(diagonal)))
            self._shifted_for = diagonal
        with np.errstate(all="ignore"):  # An iteration that overflows has only failed.
            step.formula.prepare(past, size, stencil.nodes[: step.order], stencil.slots[: step.order])
            past.combine_states(value_weights(stencil.nodes[: step.order + 1], 1.0), stencil.slots, out)
            step.converged = self._iterate(step, mixer, past.rows[past.spare_slot])
        if step.converged:
            step.scalars = equation.right_side.scalars()
        return step

    def _iterate(self, step: CorrectorStep, mixer: Anderson, values: np.ndarray) -> bool:
        """Leave the last iterate in the step's result, and F at it in `values`. Tell whether it is good enough."""
        equation, iterate = self._equation, step.result
        (squares,) = equation.mean_squares(iterate)
        sizes = sizes_from(squares)
        allowed = self._tolerance.allowed(squares) if self._tolerance else sizes
        counted = [variable.differential or equation.right_side.reads_algebraic for variable in equation.variables]
        scales = np.where(counted, 1 / allowed, 0)
        mixer.start(scales)
        size = float(np.linalg.norm(sizes * scales))
        # In a slow mode the error is larger than the residual, by up to this factor.
        amplification = 1 + step.size * self.memory.stiffness
        first = 0.0
        for count in range(_MOST_ITERATIONS):
            equation.right_side.evaluate(iterate, step.end_time, values)
            step.cost = count + 1
            step.formula.apply(iterate, values, mixer.image)
            residual = mixer.residual(iterate)
            if not math.isfinite(residual):
                step.finite = False
                return False
            if not count:
                first = residual  # The prediction itself is never the result, because it conserves nothing exactly.
            elif residual <= min((_AMPLIFIED_ROUND_OFF if count > _A_FEW else _ROUND_OFF) * size, 0.3):
                return True
            elif self._tolerance:
                if residual <= _REDUCTION * first or amplification * residual <= _NEGLIGIBLE:
                    return True
            elif residual <= _FULL_REDUCTION * first and (
                amplification * residual <= _REDUCTION * first or 2 * count > _MOST_ITERATIONS
            ):
                return True
            mixer.mix(iterate)
        return False


class CorrectorStep(Step):
    """Its error is judged by its distance from the prediction, which no left side filters. So slow modes count in full."""

    implicit = True
    past: Past
    stencil: Stencil
    formula: ImplicitFormula

    def measure_errors(self, orders: Orders, norm: MeanSquares, scratch: np.ndarray, squares: np.ndarray) -> None:
        past, nodes = self.past, self.stencil.nodes
        counts = [min(order + 1, len(nodes)) for order in orders]
        weights = np.zeros((len(squares), max(counts) + 1))
        for row, count in zip(weights, counts):
            row[0], row[1 : count + 1] = -1, value_weights(nodes[:count], 1.0)
            row /= 1 - nodes[count - 1]
        past.states[past.spare_slot] = self.result
        norm.of_sums(weights, past.states, (past.spare_slot, *self.stencil.slots[: max(counts)]), squares)

    def _interpolate(self, fraction: float, out: np.ndarray) -> None:
        self.formula.interpolate(self, fraction, out)
