"""A propagator that works on coefficients, for an integrator that holds Fourier modes.

It lets a periodic problem whose left side varies in space keep the compiled right side.
"""

from __future__ import annotations

import numpy as np

from .base import Forcing, ModeFunction, Propagator
from .systems import Translation


class TranslatedPropagator(Propagator):
    """Converts every vector on its way to and from an inner propagator."""

    def __init__(self, inner: Propagator, translation: Translation) -> None:
        self._inner, self._translation = inner, translation
        self.description, self.has_algebraic, self.instant = inner.description, inner.has_algebraic, inner.instant

    def prepare(self, span: float) -> None:
        self._inner.prepare(span)

    def advance(self, step: float, damping: float, forcing: Forcing, state: np.ndarray | None, out: np.ndarray) -> bool:
        translation, forcing = self._translation, self._translated(forcing)
        start = None if state is None else translation.of_state(state)
        finite = self._inner.advance(step, damping, forcing, start, result := self._room(forcing))
        out[:] = translation.to_state(result)
        return finite

    def lasting_error(self, step: float, damping: float, error: Forcing, out: np.ndarray) -> None:
        error = self._translated(error)
        self._inner.lasting_error(step, damping, error, result := self._room(error))
        out[:] = self._translation.to_state(result)

    def _translated(self, forcing: Forcing) -> Forcing:
        values = np.array([self._translation.of_forcing(forcing.values[slot]) for slot in forcing.slots])
        return Forcing(forcing.taylor, values, tuple(range(len(values))))

    def _room(self, forcing: Forcing) -> np.ndarray:
        return np.empty(self._translation.size, forcing.values.dtype)

    def apply_mass(self, state: np.ndarray, out: np.ndarray) -> None:
        product = self._translation.of_forcing(out)
        self._inner.apply_mass(self._translation.of_state(state), product)
        out[:] = self._translation.to_forcing(product)

    def apply_function(self, function: ModeFunction, vector: np.ndarray, out: np.ndarray) -> None:
        coefficients = self._translation.of_state(vector)
        result = np.empty_like(coefficients)
        self._inner.apply_function(function, coefficients, result)
        out[:] = self._translation.to_state(result)

    def typical_rate(self) -> float:
        return self._inner.typical_rate()

    def fastest_frequency(self) -> float:
        return self._inner.fastest_frequency()

    def fastest_rate(self, damping: float) -> float:
        return self._inner.fastest_rate(damping)
