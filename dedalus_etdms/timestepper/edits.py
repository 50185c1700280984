"""Noticing what the user did to the fields, the parameters and the clock between two steps."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..adapter.solver.connection import SolverAdapter
from ..rhs.right_side import SolverRightSide
from ..stepping.integrator import Integrator
from .forcing import LoopForcing

_STATE, _PARAMETERS, _LEFT_SIDE = 1, 2, 4
#: Edits in units of the tolerance: one that F need not see, and one that the past can follow.
_NEGLIGIBLE, _SMALL = 0.01, 3.0


class EditWatch:
    """Brings the integrator up to date with the solver. `size_of_edit` measures a change in tolerances."""

    def __init__(
        self,
        adapter: SolverAdapter,
        right_side: SolverRightSide,
        integrator: Integrator,
        forcing: LoopForcing,
        size_of_edit: Callable[[np.ndarray], float],
    ) -> None:
        self._adapter, self._right_side, self._integrator = adapter, right_side, integrator
        self._forcing, self._size_of_edit = forcing, size_of_edit
        self._started = False

    def synchronize(self) -> None:
        """Take over the user's changes since the last call. Collective."""
        adapter, parameters, integrator = self._adapter, self._right_side.parameters, self._integrator
        if adapter.lent:  # An interrupt left a trial state in the fields.
            adapter.restore(integrator.state)
        touched = _STATE if adapter.fingerprints.touched() else 0
        if parameters.fields and parameters.touched():
            touched |= _PARAMETERS
        if adapter.left_parameters.fields and adapter.left_parameters.touched():
            touched |= _LEFT_SIDE
        if touched := adapter.ranks.union(touched):
            self._read_fields(touched)
        if adapter.solver.sim_time != integrator.memory.time:
            time = float(adapter.solver.sim_time)
            # Rounding the clock, or setting it to a stop time that a step was meant to reach, is no jump.
            if not abs(time - integrator.time) <= max(
                4 * math.ulp(time), 1e-9 * (integrator.past.memory.last_step or 0)
            ):
                integrator.continuity.state_jumped()
            integrator.set_time(time)

    def _read_fields(self, touched: int) -> None:
        adapter, integrator = self._adapter, self._integrator
        if not self._started:
            adapter.correct_start_time()
        if touched & _PARAMETERS:
            self._right_side.parameters.changed(self._note_change)
        if touched & _STATE:
            # The state is replaced last, so that after an interrupt all this is simply done again.
            state, edited = adapter.read(integrator.state if self._started else None)
            size = self._size_of_edit(state - integrator.state) if edited and self._started else math.inf
            if size < _NEGLIGIBLE:
                integrator.continuity.state_nudged()
            elif size < _SMALL and integrator.continuity.memory.known:
                try:
                    integrator.displace(state)
                finally:
                    adapter.restore(integrator.state)
            elif edited:
                integrator.continuity.state_jumped()
            integrator.state[:], self._started = state, True
            adapter.fingerprints.remember()
        if touched & _LEFT_SIDE and (changed := adapter.left_parameters.changed()):
            adapter.ranks.warn(
                f"The left side keeps the values that {', '.join(map(str, changed))} had when the solver was built. "
                "To change a parameter during a run, build a new solver or move its term to the right side."
            )

    def _note_change(self) -> None:
        self._integrator.continuity.forcing_changed()
        self._forcing.note_change()
