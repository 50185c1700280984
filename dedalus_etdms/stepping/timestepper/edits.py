"""Noticing what the user did to the fields, the parameters and the clock between two steps."""

from __future__ import annotations

import math

from ...adapter.solver import SolverAdapter
from ...rhs.right_side import SolverRightSide
from ..integrator import Integrator
from ..saving import StateDict

_STATE, _PARAMETERS, _LEFT_SIDE = 1, 2, 4


class EditWatch:
    """Brings the integrator up to date with the solver."""

    def __init__(self, adapter: SolverAdapter, right_side: SolverRightSide, integrator: Integrator) -> None:
        self._adapter, self._right_side, self._integrator = adapter, right_side, integrator
        self._started = False
        #: The steps since a parameter last changed.
        self.steady_steps = 0

    def synchronize(self) -> None:
        """Take over the user's changes since the last call. Collective."""
        adapter, parameters, integrator = self._adapter, self._right_side.parameters, self._integrator
        touched = _STATE if adapter.fingerprints.touched() else 0
        if parameters.fields and parameters.touched():
            touched |= _PARAMETERS
        if adapter.left_parameters.fields and adapter.left_parameters.touched():
            touched |= _LEFT_SIDE
        if touched := adapter.ranks.union(touched):
            self._read_fields(touched)
        if adapter.solver.sim_time != integrator.time:
            time = float(adapter.solver.sim_time)
            # Rounding the clock, or setting it to a stop time that a step was meant to reach, is no jump.
            if not abs(time - integrator.time) <= max(4 * math.ulp(time), 1e-9 * (integrator.past.last_step or 0)):
                integrator.restart()
            integrator.time = time

    def _read_fields(self, touched: int) -> None:
        adapter, integrator = self._adapter, self._integrator
        if not self._started:
            adapter.correct_start_time()
        if touched & _STATE and adapter.read(integrator.state, compare=self._started):
            integrator.restart()
        self._started = True
        if touched & _PARAMETERS and self._right_side.parameters.changed():
            integrator.forget_present()
            # A parameter that changes at every step is a smooth forcing. One that was steady has jumped.
            if self.steady_steps > integrator.method.order:
                integrator.restart()
            self.steady_steps = 0
        if touched & _LEFT_SIDE and (changed := adapter.left_parameters.changed()):
            adapter.ranks.warn(
                f"The left side keeps the values that {', '.join(map(str, changed))} had when the solver was built. "
                "To change a parameter during a run, build a new solver or move its term to the right side."
            )

    def state_dict(self) -> StateDict:
        return {"steady_steps": self.steady_steps}

    def load_state_dict(self, saved: StateDict) -> None:
        self.steady_steps = saved["steady_steps"]
