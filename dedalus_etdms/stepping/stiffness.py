"""How stiff the right side is, and the shift that stands in for its derivative. Both come from F alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..propagators import Forcing
from .equation import Equation

#: F can limit the stability of a step only if the step times its stiffness passes this.
STIFF = 0.2
#: M⁻¹F is the response to F over a step that is this short, in units of the left side's fastest time.
_INSTANT = 1e-3


class Stiffness(NamedTuple):
    """The action of M⁻¹F′ on a random disturbance, as rates."""

    #: For each component and band of wavenumbers, the mean diagonal entry of −M⁻¹F′, or 0 if that is negative.
    diagonal: np.ndarray
    #: The largest gain of any band, whatever its sign or phase.
    rate: float


class StiffnessProbe:
    """Multiplies F′ with one fixed random vector, and averages that over half octaves of |k|."""

    def __init__(self, equation: Equation) -> None:
        self._equation, ranks = equation, equation.ranks
        spectrum = self._spectrum = equation.spectrum()
        squares = spectrum.squared_wavenumbers
        lowest = ranks.min(squares[squares > 0].min(initial=np.inf))
        bands = np.where(squares > 0, 1 + np.log2(np.maximum(squares / lowest, 1) * (1 + 1e-9)), 0).astype(int)
        self._shape = spectrum.component_count, 1 + int(ranks.max(bands.max(initial=0)))
        self._cells = np.ravel_multi_index((spectrum.components, bands), self._shape)
        power = abs(spectrum.noise) ** 2
        totals, moments = self._sum_by_band(power, power * squares)
        #: The mean k² of each band, or NaN for one that holds no modes.
        self._centres = moments / np.where(totals > 0, totals, np.nan)
        # With equal power in each band, the many short waves do not drown the few long ones.
        self._noise = spectrum.noise / np.sqrt(np.where(totals > 0, totals, 1)).ravel()[self._cells]
        self._differential = np.zeros(equation.state_size, bool)
        for variable in equation.variables:
            self._differential[variable.place] = variable.differential

    def _sum_by_band(self, *terms: np.ndarray) -> np.ndarray:
        sums = np.array([np.bincount(self._cells, term, np.prod(self._shape)) for term in terms], float)
        return self._equation.ranks.sum(sums).reshape(len(terms), *self._shape)

    def measure(self, state: np.ndarray, time: float, present: np.ndarray, size: float) -> Stiffness:
        """F has the value `present` at the state. `size` is a typical step. Collective."""
        equation, propagator = self._equation, self._equation.propagator
        disturbance, change = self._noise * self._differential, equation.zero_forcing()
        for variable, scale in zip(equation.variables, equation.sizes(state)):
            disturbance[variable.place] *= scale
        if propagator.has_algebraic:
            propagator.advance(0.0, 0.0, Forcing.constant(change), disturbance.copy(), disturbance)
        equation.right_side.linearize(state, time, present, once=True)(disturbance, change)
        response = instant_response(equation, change, size) * self._differential
        products = (disturbance.conj() * response).real
        power, along, gained = self._sum_by_band(abs(disturbance) ** 2, products, abs(response) ** 2)
        # The algebraic equations have removed all of the disturbance from these bands.
        power[power <= 1e-20 * power.max(axis=1, keepdims=True)] = np.inf
        diagonal, rates = (np.nan_to_num(x, posinf=0, neginf=0) for x in (-along / power, np.sqrt(gained / power)))
        return Stiffness(np.maximum(diagonal, 0), float(rates.max()))

    def shift(self, diagonal: np.ndarray) -> np.ndarray:
        """A rate for each entry of the state, linear in k² between the centres of the bands."""
        spectrum, rates = self._spectrum, np.zeros(self._equation.state_size)
        for component, (centres, values) in enumerate(zip(self._centres, diagonal)):
            entries, known = spectrum.components == component, ~np.isnan(centres)
            if known.any():
                rates[entries] = np.interp(spectrum.squared_wavenumbers[entries], centres[known], values[known])
        return rates


def instant_response(equation: Equation, values: np.ndarray, size: float) -> np.ndarray:
    """M⁻¹ values, in the variables that have a time derivative. `size` is a typical step. Collective."""
    instant = _INSTANT / max(equation.ranks.max(equation.propagator.fastest_rate(0.0)), 1 / size)
    return equation.response(instant, values) / instant
