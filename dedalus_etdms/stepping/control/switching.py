"""Choosing between explicit and implicit steps by the time that each gains for its cost, as LSODA does."""

from __future__ import annotations

import math

from ..integrator import Integrator
from ..methods import Corrector
from ..records import StateDict
from ..step import Step
from ..stiffness import STIFF
from ..tolerance import Tolerance

#: The steps over which a rate is measured.
_EXPLICIT_WINDOW, _IMPLICIT_WINDOW = 16, 8
#: What an evaluation costs inside the iteration, in units of one in an explicit step. Wall time would differ between runs.
_ITERATION_COST = 1.2
#: Steps that grow by less than this in two explicit windows, or in one implicit window, have met a limit.
_EXPLICIT_GROWTH, _IMPLICIT_GROWTH = 1.15, 1.5
#: Accuracy allows steps long enough to repay an iteration below this pace, or if a higher order gains this much.
_SLOW_PACE, _SURE_GAIN = 2, 4
#: The explicit steps after an implicit phase that did not pay. They double with each further one.
_PATIENCE = 200


class Switch:
    """Tries the corrector when explicit steps stop growing though little moves, and keeps it while it is the cheaper."""

    def __init__(self, integrator: Integrator, corrector: Corrector, tolerance: Tolerance) -> None:
        self.implicit = False
        #: The explicit step that stability allows, as far as is known.
        self.explicit_size = math.inf
        self._integrator, self._corrector, self._tolerance = integrator, corrector, tolerance
        #: Sums over the present window, and the mean steps of the two before.
        self._steps, self._time, self._cost, self._orders, self._suspects = 0, 0.0, 0, 0, 0
        self._sizes = [0.0, 0.0]
        #: When the run turned implicit: the time gained for an explicit evaluation, and F's stiffness.
        self._explicit_rate = self._stiffness = 0.0
        #: The explicit steps that the implicit phase has saved.
        self._lead = 0.0
        self._steps_to_wait = self._lost_phases = 0

    def note_rejection(self, step: Step) -> None:
        self._cost += step.cost

    def observe(self, step: Step, suspect: bool) -> None:
        """Count a step that is taken. It is `suspect` unless accuracy is known to have limited it."""
        self._steps += 1
        self._time += step.size
        self._cost += step.cost
        self._orders += step.order
        self._suspects += suspect
        if self._steps < (_IMPLICIT_WINDOW if self.implicit else _EXPLICIT_WINDOW):
            return
        size, cost, order = (total / self._steps for total in (self._time, self._cost, self._orders))
        mostly_suspect = 2 * self._suspects > self._steps
        (older, newer), self._sizes = self._sizes, [self._sizes[-1], size]
        self._steps_to_wait = max(self._steps_to_wait - self._steps, 0)
        self._steps, self._time, self._cost, self._orders, self._suspects = 0, 0.0, 0, 0, 0
        if self.implicit:
            self._reconsider(size, cost * _ITERATION_COST, stagnant=size < _IMPLICIT_GROWTH * newer)
        elif size < _EXPLICIT_GROWTH * older and mostly_suspect and not self._steps_to_wait:
            self._consider(step, size, cost, order)

    def _consider(self, step: Step, size: float, cost: float, order: float) -> None:
        """Decide on the window's means, because its last step may be unusually short."""
        # If this order meets the tolerance at this size, the highest one meets it at least so much further.
        gain = (self._tolerance.rtol or 1) ** (1 / (self._corrector.order + 1) - 1 / (order + 1))
        if gain < _SURE_GAIN and not self._tolerance.pace(step) * size / step.size < _SLOW_PACE:
            return
        present = self._integrator.past.present
        stiffness = self._corrector.measure_stiffness(step.start, step.start_time, present, step.size).rate
        if stiffness * step.size > STIFF:
            self.implicit, self._sizes, self._lead = True, [0.0, 0.0], 0.0
            self._explicit_rate, self._stiffness = size / cost, stiffness
            self._integrator.past.keep_states(step.start)
        else:
            self._steps_to_wait = _PATIENCE

    def _reconsider(self, size: float, cost: float, stagnant: bool) -> None:
        assert self._corrector.stiffness
        # An explicit step would be as long as before for the same stiffness, but no longer than accuracy allows now.
        now = self._corrector.stiffness.rate
        self.explicit_size = min(size, self._explicit_rate * self._stiffness / now if now else math.inf)
        self._lead += _IMPLICIT_WINDOW * (size / self.explicit_size - cost)
        if stagnant and size < cost * self.explicit_size:
            self.implicit, self._sizes, lost = False, [0.0, 0.0], self._lead < _PATIENCE
            self._steps_to_wait = _PATIENCE * 2**self._lost_phases if lost else 0
            self._lost_phases = self._lost_phases + 1 if lost else 0

    def state_dict(self) -> StateDict:
        return {
            "implicit": self.implicit,
            "steps": self._steps,
            "time": self._time,
            "cost": self._cost,
            "orders": self._orders,
            "suspects": self._suspects,
            "sizes": self._sizes,
            "explicit_rate": self._explicit_rate,
            "stiffness": self._stiffness,
            "lead": self._lead,
            "steps_to_wait": self._steps_to_wait,
            "lost_phases": self._lost_phases,
        }

    def load_state_dict(self, saved: StateDict) -> None:
        self.implicit, self._steps, self._time = saved["implicit"], saved["steps"], saved["time"]
        self._cost, self._suspects, self._sizes = saved["cost"], saved["suspects"], saved["sizes"]
        self._explicit_rate, self._stiffness, self._lead = saved["explicit_rate"], saved["stiffness"], saved["lead"]
        self._steps_to_wait, self._lost_phases, self._orders = (
            saved["steps_to_wait"],
            saved["lost_phases"],
            saved["orders"],
        )
