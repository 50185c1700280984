"""The exact solution of a linear part that white noise drives."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ..numerics.deviates import draw
from .base import Forcing, ModeFunction, Propagator, Response, Solution

#: A run that lands on output times returns to a few step sizes.
_KEPT_SIZES = 3


class NoiseModes(NamedTuple):
    """Noise of amplitude 1 in one field, on this rank's modes."""

    components: range  # The field's, among those of the state.
    labels: np.ndarray  # A number for each mode that is the same on any rank. Conjugate modes share theirs.
    weights: np.ndarray  # The standard deviations of the real and the imaginary parts after a unit of time, with signs.


class NoiseSource:
    """One noise, which is independent of those with other keys."""

    def __init__(self, propagator: Propagator, modes: NoiseModes, key: np.uint64, amplitude: float) -> None:
        self.amplitude, self._modes, self._key = amplitude, modes, key
        self._response_for = functools.lru_cache(_KEPT_SIZES)(
            functools.partial(propagator.noise_response, modes.components, modes.labels.size)
        )
        #: The latest deviates, and the number of the step and the components that they are for.
        self._deviates = np.empty((0, 0))
        self._drawn: tuple[int, list[int]] | None = None

    def add(self, number: int, size: float, out: np.ndarray) -> bool:
        """Add the increment of the step with this number, and tell whether it is finite on this rank."""
        response, (_, labels, weights) = self._response_for(size), self._modes
        if self._drawn != (number, response.components):
            self._drawn = None  # In case of an interrupt while the deviates are overwritten.
            if len(self._deviates) != len(response.components):
                self._deviates = np.empty((len(response.components), labels.size), out.dtype)
            for component, row in zip(response.components, self._deviates):
                draw(self._key, number, component, labels, weights, row)
            self._drawn = number, response.components
        if response.components:
            response.add(self.amplitude, self._deviates, out)
        return response.finite


class DrivenPropagator(Propagator):
    """Adds the noise of the present step to each solution that starts from a state.

    All the solutions of one step see the same noise, as long as they cover all of it. So it serves the methods of
    order 1 and 2, whose stages lie at the end of the step.
    """

    def __init__(self, inner: Propagator) -> None:
        self._inner, self.description, self.constrained = inner, inner.description, inner.constrained
        self.sources: list[NoiseSource] = []
        #: The steps that have been taken with noise. It does not follow the clock, which a user may set back.
        self.steps = 0

    def advance(self, step: float, damping: float, forcing: Forcing, state: np.ndarray | None, out: np.ndarray) -> bool:
        finite = self._inner.advance(step, damping, forcing, state, out)
        return finite if state is None or not step else self._add_noise(step, out) and finite

    def solution(self, step: float, responses: list[Response], values: np.ndarray) -> Solution:
        solve, length = self._inner.solution(step, responses, values), responses[0].length * step
        return lambda state, out: solve(state, out) & self._add_noise(length, out)

    def _add_noise(self, size: float, out: np.ndarray) -> bool:
        finite = True
        for source in self.sources:
            finite &= source.add(self.steps, size, out)
        return finite

    def apply_function(self, function: ModeFunction, vector: np.ndarray, out: np.ndarray) -> None:
        self._inner.apply_function(function, vector, out)

    def fastest_rate(self, damping: float) -> float:
        return self._inner.fastest_rate(damping)

    def fastest_frequency(self) -> float:
        return self._inner.fastest_frequency()
