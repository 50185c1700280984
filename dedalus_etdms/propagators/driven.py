"""The exact solution of a linear part that white noise drives."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..numerics.deviates import draw
from .base import Forcing, ModeFunction, NoiseInputs, Propagator, Response, Solution

#: A run that lands on output times returns to a few step sizes.
_KEPT_SIZES = 3


class NoiseModes(NamedTuple):
    """Noise of amplitude 1 in some fields, on this rank's modes."""

    inputs: NoiseInputs
    size: int  # The modes of one component.
    #: Rows of labels, which are the same on any rank. Each serves one complex mode and its conjugate, or two real modes.
    labels: np.ndarray
    #: Rows of the standard deviation that each real number gains in a unit of time, with the sign of a conjugate.
    weights: np.ndarray


class NoiseSource:
    """One noise, which is independent of those with other keys."""

    def __init__(self, propagator: Propagator, modes: NoiseModes, key: np.uint64, amplitude: float) -> None:
        self.amplitude, self._modes, self.key = amplitude, modes, key
        self._response_for = functools.lru_cache(_KEPT_SIZES)(
            functools.partial(propagator.noise_response, modes.inputs, modes.size)
        )
        #: The latest deviates, and the key, the number of the draw and the components that they are for.
        self._deviates = np.empty((0, 0))
        self._drawn: tuple[np.uint64, int, list[int]] | None = None

    def add(self, number: int, size: float, out: np.ndarray) -> bool:
        """Add the increment of the draw with this number, and tell whether it is finite on this rank."""
        response, (_, modes, labels, weights) = self._response_for(size), self._modes
        if self._drawn != (self.key, number, response.components):
            self._drawn = None  # In case of an interrupt while the deviates are overwritten.
            if len(self._deviates) != len(response.components):
                self._deviates = np.empty((len(response.components), modes), out.dtype)
            for component, row in zip(response.components, self._deviates):
                draw(self.key, number, component, labels, weights, row)
            self._drawn = self.key, number, response.components
        if response.components:
            response.add(self.amplitude, self._deviates, out)
        return response.finite


class DrivenPropagator(Propagator):
    """Adds the noise of the present step to each solution that starts from a state, so that all stages see one path.

    It serves the methods whose stages lie at the end of the step.
    """

    def __init__(self, inner: Propagator, steps: Callable[[], int]) -> None:
        """`steps` tells how many have been taken with noise."""
        self._inner, self.description, self.has_algebraic = inner, inner.description, inner.has_algebraic
        self.instant, self.stagger = inner.instant, inner.stagger
        self.sources: list[NoiseSource] = []
        self._steps = steps

    def advance(self, step: float, damping: float, forcing: Forcing, state: np.ndarray | None, out: np.ndarray) -> bool:
        finite = self._inner.advance(step, damping, forcing, state, out)
        return finite if state is None or not step else self._add_noise(step, 1, out) and finite

    def solution(self, step: float, responses: list[Response], values: np.ndarray) -> Solution:
        solve, length = self._inner.solution(step, responses, values), responses[0].length
        return lambda state, out: solve(state, out) & self._add_noise(step, length, out)

    def _add_noise(self, step: float, fraction: float, out: np.ndarray) -> bool:
        """Add the increment over the first `fraction` of the step, and tell whether it is finite on this rank."""
        assert fraction == 1
        return self._add_draw(2 * self._steps(), step, out)

    def _add_draw(self, number: int, size: float, out: np.ndarray) -> bool:
        finite = True
        for source in self.sources:
            finite &= source.add(number, size, out)
        return finite

    def apply_function(self, function: ModeFunction, vector: np.ndarray, out: np.ndarray) -> None:
        self._inner.apply_function(function, vector, out)

    def fastest_rate(self, damping: float) -> float:
        return self._inner.fastest_rate(damping)

    def fastest_frequency(self) -> float:
        return self._inner.fastest_frequency()


class HalvedDrivenPropagator(DrivenPropagator):
    """Draws each half of a step apart, for the methods that have stages in the middle too."""

    def __init__(
        self, inner: Propagator, steps: Callable[[], int], zero_state: np.ndarray, zero_forcing: np.ndarray
    ) -> None:
        super().__init__(inner, steps)
        self._unforced = Forcing.constant(zero_forcing)
        #: By the fraction of the step, the increments so far; whether they are finite; and what they were made for.
        self._increments, self._finite = {0.5: zero_state.copy(), 1.0: zero_state.copy()}, True
        self._made_for: tuple[object, ...] = ()

    def _add_noise(self, step: float, fraction: float, out: np.ndarray) -> bool:
        if (wanted := (self._steps(), step, *((x.key, x.amplitude) for x in self.sources))) != self._made_for:
            self._made_for, (middle, end) = (), self._increments.values()
            middle.fill(0)
            self._add_draw(2 * self._steps(), step / 2, middle)
            self._finite = self._inner.advance(step / 2, 0.0, self._unforced, middle, end)
            self._add_draw(2 * self._steps() + 1, step / 2, end)
            self._made_for = wanted
        if self._finite:
            out += self._increments[fraction]
        return self._finite
