"""Propagators that look up the weights of each mode in a table of the distinct symbols."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from .base import Forcing, Propagator

#: Controllers move among a few step sizes. The bound keeps the memory from growing with their number.
_REMEMBERED_STEPS = 4


class TabulatedPropagator(Propagator):
    def __init__(self) -> None:
        self._responses: dict[tuple[float, float], np.ndarray] = {}
        self._terms = 1
        self._latest: tuple[float, float, np.ndarray | None, np.ndarray] = (0.0, 0.0, None, np.empty(0))

    @abstractmethod
    def _respond(self, step: float, strength: float, terms: int) -> np.ndarray:
        """The responses to the state and to each of the first `terms` Pⱼ, along the first axis."""

    @abstractmethod
    def _apply(self, weights: np.ndarray, forcing: Forcing, state: np.ndarray | None, out: np.ndarray) -> bool:
        """Sum the state and the values of F, with the weights along the first axis."""

    def advance(
        self, step: float, strength: float, forcing: Forcing, state: np.ndarray | None, out: np.ndarray
    ) -> bool:
        taylor, latest = forcing.taylor, self._latest
        if latest[2] is not taylor or latest[0] != step or latest[1] != strength:
            terms, count = taylor.shape
            responses = self._responses_for(step, strength, terms)
            weights = np.empty((count + 1, *responses.shape[1:]), responses.dtype)
            weights[0] = responses[0]
            np.dot(taylor.T, _as_real_rows(responses[1 : terms + 1]), out=_as_real_rows(weights[1:]))
            latest = self._latest = (step, strength, taylor, weights)
        return self._apply(latest[3], forcing, state, out)

    def _responses_for(self, step: float, strength: float, terms: int) -> np.ndarray:
        responses = self._responses.pop((step, strength), None)
        if responses is None or len(responses) <= terms:
            self._terms = max(self._terms, terms)
            if len(self._responses) >= _REMEMBERED_STEPS:
                del self._responses[next(iter(self._responses))]
            responses = self._respond(step, strength, self._terms if step else terms)
        self._responses[step, strength] = responses
        return responses


def _as_real_rows(table: np.ndarray) -> np.ndarray:
    return table.reshape(len(table), table[0].size).view(float)
