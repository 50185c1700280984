"""What a timestepper keeps about its noise."""

from __future__ import annotations

from ...propagators.driven import DrivenPropagator
from ..saving import StateDict

#: With noise F is rough in time. Extrapolating it further amplifies the noise, and no further stage gains accuracy.
HIGHEST_ORDER_WITH_NOISE = 2


class NoisePath:
    """How far a run has come along its noise. A checkpoint keeps that, and the script gives the amplitudes and seeds."""

    checkpoint_key = "noise"

    def __init__(self, name: str, propagator: DrivenPropagator) -> None:
        self.name, self.propagator = name, propagator

    def state_dict(self) -> StateDict:
        return {"steps": self.propagator.steps}

    def load_state_dict(self, saved: StateDict) -> None:
        self.propagator.steps = saved["steps"]
