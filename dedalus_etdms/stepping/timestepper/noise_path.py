"""What a timestepper keeps about its noise."""

from __future__ import annotations

import numpy as np

from ...propagators.driven import DrivenPropagator
from ..constraints import Constraints
from ..integrator import Integrator
from ..saving import StateDict
from ..step import PolynomialStep, Step

#: With noise F is rough in time, and a polynomial of higher degree through its past amplifies that.
HIGHEST_MULTISTEP_ORDER = 2


class NoisePath:
    """How far a run has come along its noise. A checkpoint keeps that, and the script gives the amplitudes and seeds."""

    checkpoint_key = "noise"

    def __init__(self, name: str, propagator: DrivenPropagator, integrator: Integrator) -> None:
        self.name, self.propagator, self._integrator = name, propagator, integrator
        self._constraints = Constraints(integrator.equation) if propagator.constrained else None

    def settle(self, step: Step) -> None:
        """Solve for the algebraic variables with F at the result, which the step's polynomial misses by the noise.

        The next step reuses that F. Collective.
        """
        if self._constraints and isinstance(step, PolynomialStep) and step.finite and step.scalars is None:
            equation, past = self._integrator.equation, self._integrator.past
            values = past.rows[past.spare_slot]
            equation.right_side.evaluate(step.result, step.end_time, values)
            self._constraints.correct(step.result, step.end_time, values, step.forcing.at_end(), reduction=0)
            step.scalars, step.finite = equation.right_side.scalars(), equation.ranks.all(np.isfinite(step.result).all())

    def state_dict(self) -> StateDict:
        return {"steps": self.propagator.steps}

    def load_state_dict(self, saved: StateDict) -> None:
        self.propagator.steps = saved["steps"]
