"""Exponential Runge-Kutta methods: F is sampled inside the step, so nothing is extrapolated."""

from __future__ import annotations

from math import factorial

import numpy as np

from ...numerics.lagrange import interpolant
from ...numerics.norms import MeanSquares
from ...propagators import Forcing, Solution
from ..algebraic import AlgebraicVariables, count_weak, is_trusted
from ..equation import Equation
from ..past import Past
from ..step import Orders, PolynomialStep, Step
from .base import Method
from .tableaux import tableau_for

HIGHEST_ORDER = 4
#: Feedback from the algebraic variables is harmless if it adds this part to the error, and has at most this gain.
_OF_ERROR, _LARGEST_GAIN = 0.25, 0.01


class RungeKutta(Method):
    """Stays stable when the left side turns a mode by a radian or more in a step, where a multistep method does not."""

    varies_order = False

    def __init__(self, equation: Equation, order: int) -> None:
        self.order, self.equation, self.tableau = order, equation, tableau_for(order, equation.has_walls)
        self.stages = stages = len(self.tableau.stages) + 1
        #: F at the start and at each stage. Two more rows take F at the result and at the step before, for the estimate.
        self.values = equation.zero_values(stages + 2)
        self.forcing = Forcing(self.tableau.result.taylor, self.values, tuple(range(stages)))
        row = max(i for i, responses in enumerate(self.tableau.stages, start=1) if responses[0].length == 1)
        self._end_stage = self.values[row].view(float)
        self._algebraic = AlgebraicVariables(equation) if equation.has_feedback else None
        #: By stage, the weights of the rows of F in what its solve took for F at its end.
        self._used = np.zeros((stages - 1, stages))
        for weights, responses in zip(self._used, self.tableau.stages):
            for response in responses:
                weights[: response.taylor.shape[1]] += _integrals(response.taylor, 0)
        #: For the latest step size: the solution of each stage, its time and its row of F; and the solution of the step.
        self._size, self._stages = 0.0, list[tuple[Solution, float, np.ndarray]]()
        self._finish: Solution

    def step(self, state: np.ndarray, time: float, past: Past, size: float, order: int | None, out: np.ndarray) -> Step:
        step = RungeKuttaStep(state, time, size, self.order, out)
        step.method, step.past, step.cost = self, past, self.stages
        step.propagator, step.forcing, step.end_stage = self.equation.propagator, self.forcing, self._end_stage
        step.finite = self.equation.ranks.all(self.run_stages(step))
        if self._algebraic and step.finite and not is_trusted(past.memory.weak_steps):
            values = past.rows[past.spare_slot]
            self.equation.right_side.evaluate(out, step.end_time, values)
            harmless = self._harmless(missed := self._algebraic.missed(values, self.forcing))
            gains = self._algebraic.settle(out, step.end_time, values, missed, harmless)
            # A short step leaves nothing to correct in its result, but its stages still show the gains.
            step.weak_steps = count_weak(past.memory.weak_steps, step.gains if gains is None else gains, harmless)
            step.scalars = self.equation.right_side.scalars()
        return step

    def run_stages(self, step: RungeKuttaStep) -> bool:
        """Compute the step's result, and tell whether it is finite on this rank."""
        if step.size != self._size:
            self._prepare(step.size)
        state, time, out, evaluate = step.start, step.start_time, step.result, self.equation.right_side.evaluate
        self.values[0] = step.past.present
        for count, (solve, offset, values) in enumerate(self._stages, start=1):
            solve(state, out)
            evaluate(out, time + offset, values)
            # The algebraic variables of a stage are only of low order. If F feels that, they must be solved for.
            if self._algebraic and not step.past.memory.weak_steps:
                missed = values - self._used[count - 1, :count] @ self.values[:count]
                gains = self._algebraic.settle(out, time + offset, values, missed, 0)
                step.gains = gains if step.gains is None else step.gains
        return self._finish(state, out)

    def _prepare(self, size: float) -> None:
        self._size, solution = 0.0, self.equation.propagator.solution
        self._stages = [
            (solution(size, responses, self.values), responses[0].length * size, values)
            for responses, values in zip(self.tableau.stages, self.values[1:])
        ]
        self._finish, self._size = solution(size, [self.tableau.result], self.values), size

    def _harmless(self, missed: np.ndarray) -> np.ndarray:
        """For each equation, the gain up to which stages need not be settled, given what the step's polynomial `missed`."""
        assert self._algebraic
        mismatches = np.eye(self.stages)[1:] - self._used
        of_stages = _integrals(self.tableau.result.taylor, 1)[1:] @ mismatches @ self.values[: self.stages]
        allowed, of_stages = _OF_ERROR * self._algebraic.sizes(missed), self._algebraic.sizes(of_stages)
        gains = np.full_like(allowed, _LARGEST_GAIN)
        return np.divide(allowed, of_stages, out=gains, where=allowed < _LARGEST_GAIN * of_stages)


def _integrals(taylor: np.ndarray, times: int) -> np.ndarray:
    """The weights of the values in their polynomial at the end of the step, after it is integrated so many times."""
    return np.array([1 / factorial(j + times) for j in range(len(taylor))]) @ taylor


class RungeKuttaStep(PolynomialStep):
    """Its error is taken as the distance to a solution of one order less, from F at the ends of this step and the last."""

    repeatable, excess_power = True, 0
    method: RungeKutta
    past: Past
    #: Those of the first stage whose algebraic variables had to be corrected.
    gains: np.ndarray | None = None

    def repeat(self) -> bool:
        return self.method.run_stages(self)

    def measure_errors(self, orders: Orders, norm: MeanSquares, scratch: np.ndarray, squares: np.ndarray) -> None:
        stencil, values, stages = self.past.stencil(self.size), self.method.values, self.method.stages
        values[stages] = self.past.rows[self.past.spare_slot]
        if self.order < HIGHEST_ORDER:  # Euler's rule, or the trapezoidal one.
            self._measure_against((0.0, 1.0)[: self.order - 1], norm, scratch, squares[0])
        elif len(stencil.slots) > 1:  # Adams-Moulton's rule of order 3.
            values[stages + 1] = self.past.rows[stencil.slots[1]]
            self._measure_against((0.0, 1.0, stencil.nodes[1]), norm, scratch, squares[0])
        else:
            self._measure_without_past(norm, scratch, squares[0])

    def _measure_against(
        self, nodes: tuple[float, ...], norm: MeanSquares, scratch: np.ndarray, out: np.ndarray
    ) -> None:
        """The distance to the solution for the polynomial through F at these nodes."""
        stages = self.method.stages
        taylor = np.zeros((3, stages + len(nodes) - 1))
        taylor[: len(nodes), [0, stages, stages + 1][: len(nodes)]] = interpolant(nodes).taylor
        taylor[: len(self.forcing.taylor), :stages] -= self.forcing.taylor
        forcing = Forcing(taylor, self.method.values, tuple(range(taylor.shape[1])))
        self.propagator.advance(self.size, 0.0, forcing, None, scratch)
        norm(scratch, out)

    def _measure_without_past(self, norm: MeanSquares, scratch: np.ndarray, out: np.ndarray) -> None:
        """Continue the sequence of the errors of orders 1 and 2, and add what the stage at the end of the step missed."""
        assert self.end_stage is not None
        ranks, values = self.method.equation.ranks, self.method.values
        first, second, of_stage = squares = np.zeros((3, *out.shape))
        self._measure_against((0.0,), norm, scratch, first)
        self._measure_against((0.0, 1.0), norm, scratch, second)
        missed = (values[self.method.stages] - self.end_stage.view(values.dtype)) / 6
        self.propagator.advance(self.size, 0.0, Forcing.constant(missed), None, scratch)
        norm(scratch, of_stage)
        ranks.sum(squares)
        out[:] = ranks.is_root * (of_stage + second * np.minimum(1, second / np.maximum(first, 1e-300)))
