"""The corrector's equation for the new state, in the form v = g(v). docs/method.md derives both forms."""

from __future__ import annotations

from functools import partial
from typing import Protocol

import numpy as np

from ...numerics.lagrange import interpolant, slope_weights, value_weights
from ...parallel.memory import streaming_zeros
from ...propagators import Forcing, TabulatedPropagator
from ...propagators.tabulated import ShiftedResponse
from ..equation import Equation
from ..past import Past
from ..step import Step


class ImplicitFormula(Protocol):
    """The map g of one step at a time."""

    #: The iterates that Anderson mixing should remember. The further g is from a contraction, the more it needs.
    window: int

    def set_shift(self, rates: np.ndarray) -> None:
        """Let these rates, one for each entry of the state, stand in for −M⁻¹F′."""

    def prepare(self, past: Past, size: float, nodes: tuple[float, ...], slots: tuple[int, ...]) -> None:
        """Set up the step that uses the past at these nodes."""

    def apply(self, iterate: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
        """Write g(iterate), given F there."""

    def linear_part(self) -> ShiftedResponse:
        """As `apply`, without what the past adds. So it gives g′ v from v and F′ v."""

    def interpolate(self, step: Step, fraction: float, out: np.ndarray) -> None:
        """The solution inside the step that was prepared last."""


def formula_for(equation: Equation) -> ImplicitFormula:
    """Only a propagator that knows each mode by itself can take a shift."""
    if isinstance(equation.propagator, TabulatedPropagator):
        return AdamsMoulton(equation, equation.propagator)
    return BackwardDifferences(equation)


class AdamsMoulton:
    """With a shift S on both sides, M u′ + (L + S) u = G is solved exactly for the polynomial through G = F + S u."""

    window = 5

    def __init__(self, equation: Equation, propagator: TabulatedPropagator) -> None:
        spectrum = equation.spectrum()
        self._propagator = propagator.shiftable_copy([spectrum.squared_wavenumbers, spectrum.components])
        self._zero_values = equation.zero_values
        self._of_past = streaming_zeros((equation.state_size,), equation.dtype)
        #: G for each slot of the past, and the stamp of the state that it belongs to.
        self._values, self._stamps = np.zeros(0), dict[int, int]()

    def set_shift(self, rates: np.ndarray) -> None:
        self._propagator.set_shift(rates)
        self._stamps = {}

    def prepare(self, past: Past, size: float, nodes: tuple[float, ...], slots: tuple[int, ...]) -> None:
        if self._values.shape != past.values.shape:
            self._values, self._stamps = self._zero_values(len(past.values)), {}
        for slot in slots:
            if self._stamps.get(slot) != past.memory.stamps[slot]:
                self._propagator.add_shift(past.states[slot], past.rows[slot], self._values[slot])
                self._stamps[slot] = past.memory.stamps[slot]
        taylor = interpolant((1.0, *nodes)).taylor
        of_past = Forcing(taylor[:, 1:].copy(), self._values, slots)
        self._propagator.advance(size, 0.0, of_past, past.states[slots[0]], self._of_past)
        self._response_plus = partial(self._propagator.shifted_response, size, taylor[:, :1].copy())
        self._apply = self._response_plus(self._of_past)
        self._whole, self._newest = Forcing(taylor, self._values, (past.spare_slot, *slots)), past.rows[past.spare_slot]

    def apply(self, iterate: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
        self._apply(iterate, values, out)

    def linear_part(self) -> ShiftedResponse:
        return self._response_plus(np.zeros_like(self._of_past))

    def interpolate(self, step: Step, fraction: float, out: np.ndarray) -> None:
        slot = self._whole.slots[0]
        self._stamps.pop(slot, None)
        self._propagator.add_shift(step.result, self._newest, self._values[slot])
        self._propagator.advance(fraction * step.size, 0.0, self._whole.restricted(fraction), step.start, out)


class BackwardDifferences:
    """The limit of an infinite shift: M p′ + L v = F(v) at the new time, for the polynomial p through the states.

    g lets v evolve for a fixed time under the constant forcing F(v) − M p′, which leaves only the solution alone.
    """

    window = 20

    def __init__(self, equation: Equation) -> None:
        self._equation, self._propagator, self._shift = equation, equation.propagator, 0.0
        self._of_past, self._slope = equation.zero_state(), equation.zero_state()
        self._values = equation.zero_forcing()

    def set_shift(self, rates: np.ndarray) -> None:
        """Only a shift that is about the same for all modes, as a reaction's is, can be used. It makes g's time shorter."""
        ranks = self._equation.ranks
        rates = np.concatenate(
            [rates[variable.place] for variable in self._equation.variables if variable.differential]
        )
        lowest, highest = ranks.min(rates.min(initial=np.inf)), ranks.max(rates.max(initial=0))
        self._shift = lowest if 10 * lowest > highest else 0.0

    def prepare(self, past: Past, size: float, nodes: tuple[float, ...], slots: tuple[int, ...]) -> None:
        self._past, self._nodes, self._slots = past, (1.0, *nodes), slots
        weights = slope_weights(self._nodes) / size
        past.combine_states(weights[1:], slots, self._of_past)
        # With this duration, g is exact for a mode on which L does not act, and F′ acts as the shift does.
        self._weight, self._duration = float(weights[0]), 1 / (float(weights[0]) + self._shift)

    def apply(self, iterate: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
        self._evolve(self._of_past, iterate, values, out)

    def linear_part(self) -> ShiftedResponse:
        return partial(self._evolve, 0.0)

    def _evolve(self, of_past: np.ndarray | float, iterate: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
        np.add(self._weight * iterate, of_past, out=self._slope)
        self._propagator.apply_mass(self._slope, self._values)
        np.subtract(values, self._values, out=self._values)
        self._propagator.advance(self._duration, 0.0, Forcing.constant(self._values), iterate, out)

    def interpolate(self, step: Step, fraction: float, out: np.ndarray) -> None:
        weights = value_weights(self._nodes, fraction)
        self._past.combine_states(weights[1:], self._slots, out)
        out += weights[0] * step.result
