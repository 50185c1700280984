"""Propagators that look up the weights of each mode in a table of the distinct symbols."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np

from ..jit.kernels import Kernel
from ..jit.simd import numbers
from ..numerics.lagrange import Corrections
from .base import Forcing, Propagator, Response, Solution

#: Controllers return to the same step sizes, so the tables of the latest ones are kept: more of them if they are small.
_FEWEST_TABLES, _MOST_TABLES, _TABLE_BYTES = 6, 64, 2**21
_FEWEST_SLOTS = 5
#: Takes a state and the value of F at that state, and writes its result to the third array.
ShiftedResponse = Callable[[np.ndarray, np.ndarray, np.ndarray], None]


class TabulatedPropagator(Propagator):
    """Keeps the φ functions of recent step sizes, and the weights of the latest step."""

    def __init__(self) -> None:
        self._forget_tables()

    def _forget_tables(self) -> None:
        self._responses: dict[tuple[float, float], np.ndarray] = {}
        self._terms = 1
        self._buffer, self._mix = np.empty(0), _mix.variants()
        #: The weights in `_buffer`, and the step, the damping and the interpolant that they belong to.
        self._weights, self._step, self._damping = self._buffer, 0.0, 0.0
        self._taylor: np.ndarray | None = None

    @abstractmethod
    def _respond(self, step: float, damping: float, terms: int) -> np.ndarray:
        """The responses to the state and to each of the first `terms` Pⱼ, along the first axis."""

    @abstractmethod
    def _apply(self, weights: np.ndarray, forcing: Forcing, state: np.ndarray | None, out: np.ndarray) -> bool:
        """Sum the state and the values of F, with the weights along the first axis."""

    def shiftable_copy(self, labels: list[np.ndarray]) -> TabulatedPropagator:
        """A copy that can take any shift that is equal in entries of the state whose labels are equal."""
        twin = copy.copy(self)
        twin.split_kinds(labels)
        return twin

    @abstractmethod
    def split_kinds(self, labels: list[np.ndarray]) -> None:
        """Let only modes with equal labels share their weights."""

    @abstractmethod
    def set_shift(self, rates: np.ndarray) -> None:
        """From now on solve with L + S, where M⁻¹S is close to these rates, one for each entry of the state."""

    @abstractmethod
    def add_shift(self, state: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
        """Write values + S state to `out`."""

    def shifted_response(self, step: float, taylor: np.ndarray, constant: np.ndarray) -> ShiftedResponse:
        """`constant` plus the response to a polynomial in one value, F + S state."""

        def respond(state: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
            self.add_shift(state, values, shifted := np.empty_like(values))
            self.advance(step, 0.0, Forcing(taylor, shifted[None], (0,)), None, out)
            out += constant

        return respond

    def advance(self, step: float, damping: float, forcing: Forcing, state: np.ndarray | None, out: np.ndarray) -> bool:
        taylor = forcing.taylor
        if self._taylor is not taylor or self._step != step or self._damping != damping:
            self._taylor = None  # Mark the weights as invalid first, in case Ctrl-C comes while they are overwritten.
            self._weights, self._step, self._damping = self._weights_for(step, damping, taylor), step, damping
            self._taylor = taylor
        return self._apply(self._weights, forcing, state, out)

    def solution(self, step: float, responses: list[Response], values: np.ndarray) -> Solution:
        """It keeps weights of its own, so that the stages of a step do not displace one another's."""
        (first, *others), self._taylor = responses, None
        weights = self._weights_for(first.length * step, 0.0, first.taylor).copy()
        for response in others:
            weights[1:] += self._weights_for(response.length * step, 0.0, response.taylor)[1:]
        return self._bound(weights, Forcing(first.taylor, values, tuple(range(len(weights) - 1))))

    def _bound(self, weights: np.ndarray, forcing: Forcing) -> Solution:
        return partial(self._apply, weights, forcing)

    def _weights_for(self, step: float, damping: float, taylor: np.ndarray) -> np.ndarray:
        terms, count = taylor.shape
        responses = self._responses_for(step, damping, terms)
        if len(self._buffer) <= count:
            self._buffer = np.empty((count + 1, *responses.shape[1:]), responses.dtype)
        weights = self._buffer[: count + 1]
        self._mix[weights.dtype](weights, taylor, responses)
        return weights

    def _responses_for(self, step: float, damping: float, terms: int) -> np.ndarray:
        responses = self._responses.pop((step, damping), None)
        if responses is None or len(responses) <= terms:
            self._terms = max(self._terms, terms)
            responses = self._respond(step, damping, self._terms if step else terms)
            if len(self._responses) >= min(max(_TABLE_BYTES // (responses.nbytes + 1), _FEWEST_TABLES), _MOST_TABLES):
                del self._responses[next(iter(self._responses))]
        self._responses[step, damping] = responses
        return responses


@Kernel
def _mix(weights: np.ndarray, taylor: np.ndarray, responses: np.ndarray) -> None:
    """From the responses to the state and the Pⱼ to the weights of the state and the values of F, row after row."""
    terms, count = taylor.shape
    entries = weights.size // (count + 1)
    size = entries * weights.itemsize >> 3
    for i in range(count + 1):
        row, first = numbers(weights, i * entries), numbers(responses, entries if i else 0)
        factor = taylor[0, i - 1] if i else 1.0
        for n in range(size):
            row[n] = factor * first[n]
        for j in range(1, terms if i else 0):
            factor, response = taylor[j, i - 1], numbers(responses, (j + 1) * entries)
            for n in range(size):
                row[n] += factor * response[n]


def padded_slots(slots: tuple[int, ...], corrections: Corrections) -> tuple[int, ...]:
    """Each number of slots is a kernel to compile, so the lowest orders are padded with terms of weight 0."""
    return slots + slots[-1:] * (min(corrections.differences.shape[1], _FEWEST_SLOTS) - len(slots))


def covering_growth(shifts: np.ndarray, eigenvalues: np.ndarray) -> np.ndarray:
    """Up to twice the shifts, where the left side grows. A shift that fell just short of the growth would overflow."""
    return np.clip(-1.5 * eigenvalues.real, shifts, 2 * shifts)
