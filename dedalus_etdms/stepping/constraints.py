"""Keeping the algebraic variables, such as a pressure or a chemical potential, in step with the others."""

from __future__ import annotations

import numpy as np

from ..propagators import Forcing
from .equation import Equation, largest_entry

_MOST_ROUNDS = 40
_ROUND_OFF = 1e-13


class Constraints:
    """A step of length 0 solves the constraints for a given F. Where F reads the result, that is repeated."""

    def __init__(self, equation: Equation) -> None:
        self._propagator, self._right_side, self._ranks = equation.propagator, equation.right_side, equation.ranks
        self._differential = [variable.place for variable in equation.variables if variable.differential]
        self._scratch = equation.zero_state()

    def project(self, state: np.ndarray, time: float, values: np.ndarray) -> None:
        """Make any `state` meet the constraints, and keep F at it in `values`."""
        previous = np.inf
        for _ in range(_MOST_ROUNDS):
            if not self._ranks.all(self._solve(values, state)):
                return
            state[:] = self._scratch
            before = values.copy()
            self._right_side.evaluate(state, time, values)
            change = largest_entry(values - before, self._ranks)
            if change <= _ROUND_OFF * largest_entry(before, self._ranks) or not change < previous:
                return
            previous = change

    def correct(self, state: np.ndarray, time: float, values: np.ndarray, used: np.ndarray, reduction: float) -> None:
        """Move the algebraic variables from the F that a step `used` at its end to the true one in `values`.

        If F reads them, that is repeated until their error has shrunk by the `reduction`, or to round-off.
        """
        enough = None
        for _ in range(_MOST_ROUNDS):
            self._solve(values - used, None)
            for part in self._differential:
                self._scratch[part] = 0
            if not self._right_side.reads_algebraic:
                state += self._scratch
                return
            change = largest_entry(self._scratch, self._ranks)
            enough = enough or max(reduction * change, _ROUND_OFF * largest_entry(state, self._ranks))
            if not change > enough:
                return
            state += self._scratch
            used = values.copy()
            self._right_side.evaluate(state, time, values)
        self._ranks.warn_once(
            "unsettled",
            f"At t = {time:g} the algebraic variables do not settle, because the right side depends on them too "
            "strongly. They may be wrong at any step size: move their linear terms to the left side.",
        )

    def _solve(self, values: np.ndarray, state: np.ndarray | None) -> bool:
        return self._propagator.advance(0.0, 0.0, Forcing.constant(values), state, self._scratch)
