"""Keeping the algebraic variables, such as a pressure or a chemical potential, in step with the others."""

from __future__ import annotations

from math import factorial

import numpy as np

from .adapter.solver import SolverAdapter
from .propagators import Forcing, Propagator
from .rhs import Evaluator

_MOST_ROUNDS = 40
_ROUND_OFF = 1e-13


class Constraints:
    """A step of length 0 solves the constraints for a given F. Where F reads the result, that is repeated."""

    def __init__(self, adapter: SolverAdapter, propagator: Propagator) -> None:
        self._adapter, self._propagator = adapter, propagator
        self._differential = [part for part, evolves in zip(adapter.variables.slices, adapter.differential) if evolves]
        self._scratch = adapter.variables.zeros()

    def project(self, rhs: Evaluator, state: np.ndarray, time: float, values: np.ndarray) -> None:
        """Make any `state` meet the constraints, and keep F at it in `values`."""
        previous = np.inf
        for _ in range(_MOST_ROUNDS):
            if not self._adapter.ranks.all(self._solve(values, state)):
                return
            state[:] = self._scratch
            self._adapter.lend(state, time)
            before = values.copy()
            rhs.evaluate(state, time, values)
            change = self._size(values - before)
            if change <= _ROUND_OFF * self._size(before) or not change < previous:
                return
            previous = change

    def correct(self, rhs: Evaluator, state: np.ndarray, time: float, values: np.ndarray, forcing: Forcing) -> None:
        """After a step, move the algebraic variables from the extrapolated F to the true one in `values`.

        Extrapolation amplifies by 2ᵏ whatever they feed back into F, so their error must shrink by more than that.
        """
        at_end = np.array([1 / factorial(j) for j in range(len(forcing.taylor))]) @ forcing.taylor
        used = at_end @ forcing.values[list(forcing.slots)]
        enough = None
        for _ in range(_MOST_ROUNDS):
            self._solve(values - used, None)
            for part in self._differential:
                self._scratch[part] = 0
            if not rhs.reads_algebraic:
                state += self._scratch
                return
            change = self._size(self._scratch)
            enough = enough or max(change / 2 ** (len(at_end) + 2), _ROUND_OFF * self._size(state))
            if not change > enough:
                return
            state += self._scratch
            used = values.copy()
            rhs.evaluate(state, time, values)
        self._adapter.ranks.warn_once(
            "unsettled",
            f"At t = {time:g} the algebraic variables do not settle, because the right side depends on them too "
            "strongly. They may be wrong at any step size: move their linear terms to the left side.",
        )

    def _solve(self, values: np.ndarray, state: np.ndarray | None) -> bool:
        return self._propagator.advance(0.0, 0.0, Forcing.constant(values), state, self._scratch)

    def _size(self, vector: np.ndarray) -> float:
        return self._adapter.ranks.max(np.nan_to_num(abs(vector), nan=np.inf).max(initial=0))
