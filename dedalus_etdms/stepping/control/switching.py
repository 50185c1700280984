"""Choosing between explicit and implicit steps by the time that each gains for its cost, as LSODA does."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..integrator import Integrator
from ..methods import Corrector
from ..records import Part
from ..step import Step
from ..stiffness import STIFF
from ..tolerance import Tolerance
from .tally import Window

#: What an evaluation costs inside the iteration, in units of one in an explicit step. Wall time would differ between runs.
_ITERATION_COST = 1.2
#: Steps that grow by less than this in two explicit windows, or in one implicit window, have met a limit.
_EXPLICIT_GROWTH, _IMPLICIT_GROWTH = 1.15, 1.5
#: Accuracy allows steps long enough to repay an iteration below this pace, or if a higher order gains this much.
_SLOW_PACE, _SURE_GAIN = 2, 4
#: The explicit steps after an implicit phase that did not pay. They double with each further one.
_PATIENCE = 200


class Phase(NamedTuple):
    """A stretch of steps of one kind."""

    implicit: bool = False
    #: The mean steps of the last two windows.
    sizes: tuple[float, float] = (0.0, 0.0)
    #: When the run turned implicit: the time gained for an explicit evaluation, and F's stiffness.
    explicit_rate: float = 0.0
    stiffness: float = 0.0
    #: The explicit steps that this implicit phase has saved.
    lead: float = 0.0
    #: The explicit steps before the next attempt, and the attempts in a row that did not pay.
    steps_to_wait: int = 0
    lost_phases: int = 0


class Switch(Part[Phase]):
    """Tries the corrector when explicit steps stop growing though little moves, and keeps it while it is the cheaper."""

    def __init__(self, integrator: Integrator, corrector: Corrector, tolerance: Tolerance) -> None:
        self.memory = Phase()
        self._integrator, self._corrector, self._tolerance = integrator, corrector, tolerance

    def turns_implicit(self, step: Step, window: Window) -> bool:
        """After a window of explicit steps. Its means decide, because its last step may be unusually short."""
        size, (older, newer) = window.time / window.steps, self.memory.sizes
        self.remember(sizes=(newer, size), steps_to_wait=max(self.memory.steps_to_wait - window.steps, 0))
        if size >= _EXPLICIT_GROWTH * older or self.memory.steps_to_wait:
            return False
        # If this order meets the tolerance at this size, the highest one meets it at least so much further.
        exponent = 1 / (self._corrector.order + 1) - 1 / (window.orders / window.steps + 1)
        gain = (self._tolerance.rtol or 1) ** exponent
        if gain < _SURE_GAIN and not self._tolerance.pace(step) * size / step.size < _SLOW_PACE:
            return False
        past = self._integrator.past
        stiffness = self._corrector.measure_stiffness(step.start, step.start_time, past.present, step.size)
        if not stiffness * step.size > STIFF:
            self.remember(steps_to_wait=_PATIENCE)
            return False
        rate = window.time / window.cost
        self.memory = Phase(True, explicit_rate=rate, stiffness=stiffness, lost_phases=self.memory.lost_phases)
        past.keep_states(step.start)
        return True

    def turns_explicit(self, window: Window) -> float:
        """After a window of implicit steps: the explicit step that stability allows, or 0 if the run stays implicit."""
        phase, stiffness = self.memory, self._corrector.memory.stiffness
        size, cost = window.time / window.steps, _ITERATION_COST * window.cost / window.steps
        # An explicit step would be as long as before for the same stiffness, but no longer than accuracy allows now.
        explicit_size = min(size, phase.explicit_rate * phase.stiffness / stiffness if stiffness else math.inf)
        lead = phase.lead + window.steps * (size / explicit_size - cost)
        if size >= min(_IMPLICIT_GROWTH * phase.sizes[1], cost * explicit_size):
            self.remember(sizes=(phase.sizes[1], size), lead=lead)
            return 0.0
        lost = lead < _PATIENCE
        self.memory = Phase(
            steps_to_wait=lost * _PATIENCE * 2**phase.lost_phases, lost_phases=lost * (phase.lost_phases + 1)
        )
        return explicit_size
