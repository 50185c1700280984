"""Stepping with noise: the method that it needs, and what it does not go with."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from ..numerics.deviates import key_for
from ..propagators import TabulatedPropagator
from ..propagators.driven import DrivenPropagator, HalvedDrivenPropagator, NoiseModes, NoiseSource
from ..stepping.integrator import Integrator
from ..stepping.methods import MethodFactory
from ..stepping.step import Step
from .parts import Companion

#: With noise F is rough in time, and a polynomial of higher degree through its past amplifies that.
_HIGHEST_MULTISTEP_ORDER = 2
#: Its name in a checkpoint.
NOISE = "noise"


class Draws(NamedTuple):
    """The steps that have been taken with noise. They do not follow the clock, which a user may set back."""

    steps: int = 0


class NoisePath(Companion[Draws]):
    """Turns an integrator's steps into noisy ones. A checkpoint keeps their count, and the script gives the rest."""

    def __init__(self, name: str, integrator: Integrator, make_method: MethodFactory) -> None:
        equation, order, stages = integrator.equation, integrator.method.order, integrator.method.stages
        self.name, self.memory, self._inner = name, Draws(), equation.propagator
        if stages == 1 and order > _HIGHEST_MULTISTEP_ORDER:
            asked, order = order, _HIGHEST_MULTISTEP_ORDER
            equation.ranks.inform(
                f"With {name} the steps are of order {order}, because order {asked} would amplify the noise."
            )
        steps = lambda: self.memory.steps
        self._driven = DrivenPropagator(self._inner, steps)
        if stages > 2:
            self._driven = HalvedDrivenPropagator(self._inner, steps, equation.zero_state(), equation.zero_forcing())
        integrator.method = make_method(replace(equation, propagator=self._driven), order)
        integrator.always_settles = True
        integrator.continuity.forcing_changed()

    @property
    def sources(self) -> list[NoiseSource]:
        return self._driven.sources

    def add_source(self, modes: NoiseModes, amplitude: float, seed: int) -> NoiseSource:
        self._driven.sources.append(
            NoiseSource(self._inner, modes, key_for(seed, len(self._driven.sources)), amplitude)
        )
        return self._driven.sources[-1]

    def reseed(self, seed: int) -> None:
        for index, source in enumerate(self._driven.sources):
            source.key = key_for(seed, index)

    def observe(self, step: Step) -> None:
        self.memory = Draws(self.memory.steps + 1)


def obstacle_to_noise(integrator: Integrator, controller_name: str | None) -> str | None:
    """What noise does not go with, if anything, and the remedy."""
    if not isinstance(integrator.equation.propagator, TabulatedPropagator):
        return (
            "a left side that couples modes. Move the terms whose coefficients vary in space to the right side, and "
            "leave constant ones in their place."
        )
    if integrator.equation.damping:
        return "regularization: noise raises the energy, so there is no guarantee to keep. Build the solver without it."
    if integrator.method.implicit:
        return (
            "implicit=True: the corrector predicts each state from the earlier ones, and its long steps would damp the "
            "fluctuations. Use ETDRK4 or ETDMS2, with the stiff linear terms on the left side."
        )
    if controller_name:
        return (
            f"the error control of {controller_name}, because no step resolves white noise. Call its detach() first, and "
            "choose the steps yourself."
        )
    return None
