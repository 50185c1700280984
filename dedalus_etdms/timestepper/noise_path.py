"""Stepping with noise: the method that it needs, and what it does not go with."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..numerics.deviates import key_for
from ..propagators import TabulatedPropagator
from ..propagators.driven import DrivenPropagator, HalvedDrivenPropagator, NoiseModes, NoiseSource
from ..stepping.constraints import Constraints
from ..stepping.integrator import Integrator
from ..stepping.methods import MethodFactory
from ..stepping.records import StateDict
from ..stepping.step import PolynomialStep, Step

#: With noise F is rough in time, and a polynomial of higher degree through its past amplifies that.
_HIGHEST_MULTISTEP_ORDER = 2


class NoisePath:
    """Turns an integrator's steps into noisy ones. A checkpoint keeps their count, and the script gives the rest."""

    checkpoint_key = "noise"

    def __init__(self, name: str, integrator: Integrator, make_method: MethodFactory) -> None:
        equation, order, stages = integrator.equation, integrator.method.order, integrator.method.stages
        self.name, self._integrator = name, integrator
        self._constraints = Constraints(equation) if equation.propagator.instant else None
        if stages == 1 and order > _HIGHEST_MULTISTEP_ORDER:
            asked, order = order, _HIGHEST_MULTISTEP_ORDER
            equation.ranks.inform(
                f"With {name} the steps are of order {order}, because order {asked} would amplify the noise."
            )
        self._make_method, self._order = make_method, order
        #: The modes and the seed of each source.
        self._origins: list[tuple[NoiseModes, int]] = []
        self._drive()

    def _drive(self) -> None:
        """Give the integrator a method whose propagator has no sources yet."""
        integrator, equation = self._integrator, self._integrator.equation
        self.propagator = DrivenPropagator(equation.propagator)
        if integrator.method.stages > 2:
            self.propagator = HalvedDrivenPropagator(
                equation.propagator, equation.zero_state(), equation.zero_forcing()
            )
        integrator.method = self._make_method(replace(equation, propagator=self.propagator), self._order)
        integrator.hold(self._order, integrator.holding)
        integrator.forget_present()

    def add_source(self, modes: NoiseModes, amplitude: float, seed: int) -> Callable[[], NoiseSource]:
        sources, index = self.propagator.sources, len(self._origins)
        sources.append(NoiseSource(self._integrator.equation.propagator, modes, key_for(seed, index), amplitude))
        self._origins.append((modes, seed))
        return lambda: self.propagator.sources[index]

    def start_over(self, seed: int | None) -> None:
        """Begin the path again, or the path of another seed."""
        origins, sources, self._origins = self._origins, self.propagator.sources, []
        self._drive()
        for (modes, own_seed), source in zip(origins, sources):
            self.add_source(modes, source.amplitude, own_seed if seed is None else seed)

    def settle(self, step: Step) -> None:
        """Solve for the algebraic variables with F at the result, which the step's polynomial misses by the noise.

        The next step reuses that F. Collective.
        """
        if self._constraints and isinstance(step, PolynomialStep) and step.finite and step.scalars is None:
            equation, past = self._integrator.equation, self._integrator.past
            values = past.rows[past.spare_slot]
            equation.right_side.evaluate(step.result, step.end_time, values)
            if equation.right_side.reads_algebraic:
                missed = self._constraints.missed(values, step.forcing)
                self._constraints.settle(step.result, step.end_time, values, missed, 0)
            else:
                self._constraints.correct(step.result, values, step.forcing)
            step.scalars, step.finite = (
                equation.right_side.scalars(),
                equation.ranks.all(np.isfinite(step.result).all()),
            )

    def state_dict(self) -> StateDict:
        return {"steps": self.propagator.steps}

    def load_state_dict(self, saved: StateDict) -> None:
        self.propagator.steps = saved["steps"]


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
