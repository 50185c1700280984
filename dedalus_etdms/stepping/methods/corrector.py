"""The exponential Adams-Moulton corrector: the polynomial also passes through F at the new state."""

from __future__ import annotations

import base64
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...numerics.anderson import Anderson
from ...numerics.krylov import LinearMap
from ...numerics.lagrange import value_weights
from ...numerics.newton import Experience, NewtonKrylov
from ...numerics.norms import MeanSquares
from ..equation import Equation, sizes_from
from ..past import Past, Stencil
from ..records import Part, StateDict
from ..step import Orders, Step
from ..stiffness import StiffnessProbe
from ..tolerance import Tolerance
from .base import Method
from .implicit_formulas import ImplicitFormula, formula_for

#: Where Anderson mixing needs more iterations than this, it leaves the slow modes wrong, and Newton's method takes over.
_MOST_ITERATIONS = 20
#: So it does if this many trials fail at order 1 between two renewals of the shift, because what mixing leaves causes
#: that. It hands back after so many solves that were easy.
_MOST_REPEATS, _EASY_SOLVES = 4, 8
#: The shift is measured again after this many steps.
_RENEWAL = 32
#: The residual must fall by this factor: in most steps, and in a strict one.
_REDUCTION, _FULL_REDUCTION = 0.05, 1e-3
#: An error, in units of the tolerance, that is not worth an iteration.
_NEGLIGIBLE = 0.01
#: The error that Newton's method may leave: in those units, and as a part of the first residual. The next predictions
#: amplify it, and at three times as much that limits the steps.
_LEFT_BY_NEWTON, _OF_FIRST = 0.03, 0.3
#: The weight of a variable that F does not read, such as a pressure. It follows from the others.
_UNREAD = 1e-8
#: An algebraic variable, such as a gauge's tau, may be nothing but round-off. This part of the largest one is allowed in it.
_ALGEBRAIC_NOISE = 1e-7
#: Residuals relative to the state: one that is round-off, and one that may be if a few iterations do not remove it.
_ROUND_OFF, _AMPLIFIED_ROUND_OFF, _A_FEW = 1e-14, 1e-11, 4


class Shift(NamedTuple):
    """The latest measurement of F′, as in `Stiffness`. The diagonal is empty before the first."""

    diagonal: Sequence[Sequence[float]] = ()
    stiffness: float = 0.0
    #: The steps since, and the time at which the latest of them started.
    age: int = 0
    time: float = 0.0
    #: What Newton's method has learnt, while it is in use.
    newton: Experience | None = None
    #: Its solves in a row that mixing might have done as well, and the recent trials that had to be repeated.
    easy_solves: int = 0
    repeats: int = 0


class Corrector(Part[Shift], Method):
    """Predicts by extrapolating the past states, and solves the implicit formula by Anderson mixing or Newton's method.

    A step of order k uses F at k past times and at the new one. With a `tolerance` the iteration stops well inside it,
    and without one far below the distance from the prediction. Nothing is allocated before the first step.
    """

    implicit = True

    def __init__(self, equation: Equation, order: int, tolerance: Tolerance | None = None) -> None:
        self.order, self._equation, self._tolerance = order, equation, tolerance
        self.memory = Shift()
        self._probe: StiffnessProbe | None = None
        self._workspace: tuple[ImplicitFormula, Anderson] | None = None
        self._newton: NewtonKrylov | None = None
        self._shifted_for: Sequence[Sequence[float]] = ()

    def measure_stiffness(self, state: np.ndarray, time: float, values: np.ndarray, size: float) -> float:
        """Renew the shift at a state where F has these values, and return the largest rate of F′."""
        self._probe = self._probe or StiffnessProbe(self._equation)
        diagonal, rate = self._probe.measure(state, time, values, size)
        self.remember(diagonal=diagonal.tolist(), stiffness=rate, age=0, time=time, repeats=0)
        return rate

    def step(self, state: np.ndarray, time: float, past: Past, size: float, order: int | None, out: np.ndarray) -> Step:
        """The order is limited by the past states, of which it needs one more than its order, except at order 1."""
        equation = self._equation
        past.keep_states(state)
        stencil = past.stencil(size, of_states=True)
        step = CorrectorStep(state, time, size, max(1, min(order or self.order, len(stencil.slots) - 1)), out)
        step.past, step.stencil, step.highest_estimate = past, stencil, min(len(stencil.slots) - 1, self.order)
        again = time == self.memory.time
        # Solved exactly, a step of order 1 lowers a flow's energy. So if one has failed, the iteration may be the cause.
        step.strict = (again and step.order == 1) or not self._tolerance
        repeats = self.memory.repeats + (again and step.order == 1)
        self.remember(age=self.memory.age + (not again), repeats=repeats, time=time)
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
            before = equation.right_side.evaluations
            mixes = not self.memory.newton and self.memory.repeats < _MOST_REPEATS
            step.converged = mixes and self._mix(step, mixer)
            if step.finite and not step.converged:
                step.converged = self._solve_by_newton(step)
            step.cost = equation.right_side.evaluations - before
        if step.converged:
            step.scalars = equation.right_side.scalars()
        else:  # The next trial is no repeat of a solved one.
            self.remember(time=math.nan)
        return step

    def _predict(self, step: CorrectorStep) -> tuple[np.ndarray, np.ndarray]:
        """Write the prediction to the result. Return the size of each variable, and the error that it may have."""
        step.past.combine_states(
            value_weights(step.stencil.nodes[: step.order + 1], 1.0), step.stencil.slots, step.result
        )
        (squares,) = self._equation.mean_squares(step.result)
        sizes = sizes_from(squares)
        allowed = self._tolerance.allowed(squares) if self._tolerance else sizes
        evolves = [variable.differential for variable in self._equation.variables]
        return sizes, np.where(evolves, allowed, np.maximum(allowed, _ALGEBRAIC_NOISE * sizes.max()))

    @cached_property
    def _is_read(self) -> list[bool]:
        """For each variable, whether it matters to the iteration."""
        return [
            variable.differential or self._equation.right_side.reads_algebraic for variable in self._equation.variables
        ]

    def _mix(self, step: CorrectorStep, mixer: Anderson) -> bool:
        """Leave the last iterate in the result, and F at it in the past's spare row. Tell whether it is good enough."""
        equation, iterate, values = self._equation, step.result, step.past.rows[step.past.spare_slot]
        sizes, allowed = self._predict(step)
        mixer.start(scales := np.where(self._is_read, 1 / allowed, 0))
        size = float(np.linalg.norm(sizes * scales))
        # In a slow mode the error is larger than the residual, by up to this factor.
        amplification = 1 + step.size * self.memory.stiffness
        first = 0.0
        for count in range(_MOST_ITERATIONS):
            equation.right_side.evaluate(iterate, step.end_time, values)
            step.formula.apply(iterate, values, mixer.image)
            residual = mixer.residual(iterate)
            if not math.isfinite(residual):
                step.finite = count > 0
                return False
            if not count:
                first = residual  # The prediction itself is never the result, because it conserves nothing exactly.
            elif residual <= min((_AMPLIFIED_ROUND_OFF if count > _A_FEW else _ROUND_OFF) * size, 0.3):
                return True
            elif not step.strict:
                if residual <= _REDUCTION * min(first, step.order + 1) or amplification * residual <= _NEGLIGIBLE:
                    return True
            elif residual <= _FULL_REDUCTION * first and amplification * residual <= _REDUCTION * first:
                return True
            mixer.mix(iterate)
        return False

    def _solve_by_newton(self, step: CorrectorStep) -> bool:
        """As `_mix`. After some easy solves the steps go back to mixing."""
        equation, (sizes, allowed) = self._equation, self._predict(step)
        self._newton = self._newton or NewtonKrylov(
            [x.place for x in equation.variables], equation.dtype, equation.ranks
        )
        scales = np.where(self._is_read, 1 / allowed, _UNREAD / sizes)
        error_for = lambda first: _FULL_REDUCTION * first if step.strict else min(_OF_FIRST * first, _LEFT_BY_NEWTON)
        converged, learnt = self._newton.solve(
            _StepEquation(equation, step), step.result, scales, error_for, self.memory.newton or Experience()
        )
        easy = (self.memory.easy_solves + 1) * (learnt.products <= _MOST_ITERATIONS and learnt.inverse is None)
        self.remember(newton=learnt if easy < _EASY_SOLVES else None, easy_solves=easy % _EASY_SOLVES)
        step.finite = equation.ranks.all(np.isfinite(step.past.rows[step.past.spare_slot]).all())
        return converged

    def state_dict(self) -> StateDict:
        learnt = self.memory.newton
        inverse = (
            learnt and learnt.inverse is not None and base64.b64encode(learnt.inverse.astype("<f8").tobytes()).decode()
        )
        return {**super().state_dict(), "newton": learnt and {**learnt._asdict(), "inverse": inverse or None}}

    def load_state_dict(self, saved: StateDict) -> None:
        if learnt := saved.get("newton"):
            entries = np.frombuffer(base64.b64decode(learnt["inverse"] or ""), "<f8")
            inverse = entries.reshape(math.isqrt(entries.size), -1) if entries.size else None
            learnt = Experience(**{**learnt, "inverse": inverse})
        super().load_state_dict({**saved, "newton": learnt})


class _StepEquation:
    """The map g of one step, as Newton's method takes it."""

    def __init__(self, equation: Equation, step: CorrectorStep) -> None:
        self._equation, self._step, self._values = equation, step, step.past.rows[step.past.spare_slot]

    def image(self, point: np.ndarray, out: np.ndarray) -> None:
        self._equation.right_side.evaluate(point, self._step.end_time, self._values)
        self._step.formula.apply(point, self._values, out)

    def derivative(self, point: np.ndarray) -> LinearMap:
        jacobian = self._equation.right_side.linearize(point, self._step.end_time, self._values)
        respond, change = self._step.formula.linear_part(), self._equation.zero_forcing()

        def multiply(direction: np.ndarray, out: np.ndarray) -> None:
            jacobian(direction, change)
            respond(direction, change, out)

        return multiply


class CorrectorStep(Step):
    """Its error is judged by its distance from the prediction, which no left side filters. So slow modes count in full."""

    implicit = True
    past: Past
    stencil: Stencil
    formula: ImplicitFormula
    #: Whether the iteration must go far below the distance from the prediction, however small that is.
    strict: bool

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
