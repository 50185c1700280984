"""Keeping the algebraic variables, such as a pressure or a chemical potential, in step with the others."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..numerics.krylov import LinearMap
from ..numerics.newton import Experience, NewtonKrylov
from ..propagators import Forcing
from .equation import Equation

_MOST_ROUNDS = 40
#: Changes relative to the state: one that is round-off, and one that is if a round does not shrink it.
_ROUND_OFF, _AMPLIFIED_ROUND_OFF = 1e-13, 1e-11
#: A multiplier, such as the tau of a fixed value, is a time derivative of round-off. It cannot settle below this.
_NOISE_IN_MULTIPLIERS = 1e-6
#: Newton's method takes over once a round would change the state by more than this part of the last one.
_SLOW = 0.4
#: Feedback that is too weak to matter is measured only in one of so many steps.
_INTERVAL = 16


#: What a change of F does to the state at once. The next call overwrites it.
_Response = Callable[[np.ndarray], np.ndarray]


def is_trusted(weak_steps: int) -> bool:
    """Whether a step may take the feedback to be weak, after so many in which it was. At first it is measured oftener."""
    return weak_steps % _INTERVAL != 0 and weak_steps not in (1, 4)


def count_weak(weak_steps: int, gains: np.ndarray | None, harmless: float | np.ndarray) -> int:
    """The count after one more step. If that measured nothing, the verdict stays as it was."""
    is_weak = weak_steps > 0 if gains is None else (gains <= harmless).all()
    return weak_steps + 1 if is_weak else 0


class _Feedback(NamedTuple):
    """The state that meets the algebraic equations for F at another state. It is `origin` if F has the values `used`."""

    equation: Equation
    respond: _Response
    origin: np.ndarray
    used: np.ndarray
    time: float
    values: np.ndarray  # F at the latest point.

    def image(self, point: np.ndarray, out: np.ndarray) -> None:
        self.equation.right_side.evaluate(point, self.time, self.values)
        np.add(self.origin, self.respond(self.values - self.used), out=out)

    def derivative(self, point: np.ndarray) -> LinearMap:
        jacobian, change = (
            self.equation.right_side.linearize(point, self.time, self.values),
            self.equation.zero_forcing(),
        )

        def multiply(direction: np.ndarray, out: np.ndarray) -> None:
            jacobian(direction, change)
            out[:] = self.respond(change)

        return multiply


class AlgebraicVariables:
    """A step of length 0 solves the algebraic equations for a given F. Where F reads the result, that is repeated.

    If the repeats converge slowly or not at all, Newton's method finds their fixed point.
    """

    def __init__(self, equation: Equation) -> None:
        self._propagator, self._right_side, self._ranks = equation.propagator, equation.right_side, equation.ranks
        self._differential = [variable.place for variable in equation.variables if variable.differential]
        self._algebraic = [variable.place for variable in equation.variables if not variable.differential]
        self._equations, self._scratch = equation.forcing_places, equation.zero_state()
        self._equation, self._missed = equation, equation.zero_forcing()
        self._newton: NewtonKrylov | None = None

    def project(self, state: np.ndarray, time: float, values: np.ndarray) -> None:
        """Make any `state` meet the algebraic equations, and keep F at it in `values`."""
        previous, before = np.inf, values.copy()
        for _ in range(_MOST_ROUNDS):
            if not self._ranks.all(self._solve(values, state)):
                return
            if (size := self._ranks.largest_entry(self._scratch - state)) > _SLOW * previous:
                return self._finish(state, time, values, values - before, 0.0, self._response)
            state[:], before[:], previous = self._scratch, values, size
            self._right_side.evaluate(state, time, values)
            if not self._ranks.largest_entry(values - before) > _ROUND_OFF * self._ranks.largest_entry(before):
                return

    def correct(self, state: np.ndarray, values: np.ndarray, used: Forcing) -> None:
        """Move the algebraic variables from the F that a step `used` at its end to the true one in `values`."""
        self._propagator.correct_algebraic(values, used, state, self._algebraic)

    def missed(self, values: np.ndarray, used: Forcing) -> np.ndarray:
        """The true F less the one that a step `used` at its end. The next call overwrites it."""
        return np.subtract(values, used.at_end(self._missed), out=self._missed)

    def settle(
        self, state: np.ndarray, time: float, values: np.ndarray, change: np.ndarray, reduction: float | np.ndarray
    ) -> np.ndarray | None:
        """As `correct`, for an F that reads them and that a step has missed by `change`, which is overwritten.

        F is evaluated again into `values`, until its error has shrunk by `reduction`, which may differ for each
        equation. Returns the gain in each equation: what the first correction did to F, over the first change. It is
        None if there was nothing to correct.
        """
        first, previous, gains = self.sizes(change), np.inf, None
        feedback = first
        for count in range(_MOST_ROUNDS):
            correction = self._correction(change)
            if not (size := self._ranks.largest_entry(correction)) > _ROUND_OFF * self._ranks.largest_entry(state):
                return gains
            if size > _SLOW * previous:
                break
            state += correction
            change[:], previous = values, size
            self._right_side.evaluate(state, time, values)
            feedback = self.sizes(np.subtract(values, change, out=change)) - _ROUND_OFF * self.sizes(values)
            if count == 0:
                gains = np.divide(feedback, first, out=1.0 * (feedback > 0), where=abs(feedback) < first)
            if not (feedback > reduction * first).any():
                return gains
        left = np.divide(reduction * first, feedback, out=np.ones(len(first)), where=feedback > reduction * first)
        self._finish(state, time, values, change, float(left.min()), self._correction)
        return gains

    def _finish(
        self,
        state: np.ndarray,
        time: float,
        values: np.ndarray,
        change: np.ndarray,
        reduction: float,
        respond: _Response,
    ) -> None:
        """Go on by Newton's method, from a state that has yet to `respond` to this change of F."""
        equation, next_state = self._equation, state + respond(change)
        size = self._ranks.largest_entry(next_state - state)
        if not _AMPLIFIED_ROUND_OFF * self._ranks.largest_entry(state) < size < 1e300:
            return
        if equation.right_side.volatile:
            return self._warn(time)
        self._newton = self._newton or NewtonKrylov([x.place for x in equation.variables], equation.dtype, self._ranks)
        feedback = _Feedback(equation, respond, state.copy(), values - change, time, values)
        scales = 1 / equation.sizes(next_state)
        if self._newton.solve(feedback, state, scales, lambda first: reduction * first, Experience())[0]:
            return
        feedback.image(state, next_state)
        if self._ranks.largest_entry(next_state - state) > _NOISE_IN_MULTIPLIERS * self._ranks.largest_entry(state):
            self._warn(time)

    def _warn(self, time: float) -> None:
        self._ranks.warn_once(
            "unsettled",
            f"At t = {time:g} the algebraic variables do not settle, so they may be wrong at any step size. Check that "
            "their equations have one solution, and move more of their linear terms to the left side.",
        )

    def sizes(self, values: np.ndarray) -> np.ndarray:
        """The largest magnitude in each equation of a right side. Collective."""
        return self._ranks.maxima(np.array([abs(values[place]).max(initial=0) for place in self._equations], float))

    def _response(self, change: np.ndarray) -> np.ndarray:
        self._solve(change, None)
        return self._scratch

    def _correction(self, change: np.ndarray) -> np.ndarray:
        self._solve(change, None)
        for part in self._differential:
            self._scratch[part] = 0
        return self._scratch

    def _solve(self, values: np.ndarray, state: np.ndarray | None) -> bool:
        return self._propagator.advance(0.0, 0.0, Forcing.constant(values), state, self._scratch)
