"""Jumps of F in time. A step must see only one side of each, whether it was declared as a stop or has to be found."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...errors import UnsupportedProblemError
from ..integrator import Integrator
from ..records import Part
from ..step import Step

#: Each side of a stop sees F this many units of the clock's last place away, which survives some arithmetic on t.
_MARGIN = 64
#: A time within this many units of a stop is that stop, as 3 * 0.1 is 0.3.
_NEARNESS = 16
#: After a stop, the first step is at most this part of the way to the next. It is no simple fraction, so that the step
#: does not end on a zero of a pulse.
_FIRST_PART = 0.0618
#: A search for a jump gives up once the change of F has shrunk to this part, as that of a smooth F does.
_SMOOTH = 0.2
LIKE_NOISE = (
    "changes like white noise from one {} to the next, so no step is short enough for error control. Take fixed steps, "
    "and add the noise with WhiteNoise, or draw it into a parameter field once before each step. If it is a smooth "
    "forcing, set max_dt below its period."
)


class Landings(NamedTuple):
    """The times of the latest jumps."""

    found: float = -math.inf  # The last that a search has found.
    landed: float = -math.inf  # The last stop or jump on which a step has ended.


class Jumps(Part[Landings]):
    """Keeps each step on one side of the stops, and finds jumps that were not declared."""

    def __init__(self, integrator: Integrator, stops: Sequence[float], final_time: Callable[[], float]) -> None:
        self.memory = Landings()
        self._integrator, self._right_side = integrator, integrator.equation.right_side
        self._stops, self._final_time = stops, final_time

    @property
    def has_landed(self) -> bool:
        """Whether the last step ended on a stop."""
        return self._integrator.time == self.memory.landed

    def _is_stop(self, time: float) -> bool:
        return _near(time, self.memory.found) or self._stop_at(time) is not None or time == self._final_time()

    def _stop_at(self, time: float) -> int | None:
        """The index of the declared stop at this time."""
        index = bisect.bisect_left(self._stops, time - _NEARNESS * math.ulp(time))
        return index if index < len(self._stops) and _near(time, self._stops[index]) else None

    def target(self, stop: float) -> float:
        """Where the next step must end at the latest: at the stop, or at a jump that was found before it."""
        found = self.memory.found
        return found if self._integrator.time < found < stop and not _near(stop, found) else stop

    def longest_after_stop(self) -> float:
        """A pulse between two stops must be sampled somewhere inside."""
        index = self._stop_at(time := self._integrator.time)
        if index is None or index + 1 == len(self._stops) or not self._right_side.depends_on_time:
            return math.inf
        return _FIRST_PART * (self._stops[index + 1] - time)

    def confine(self, end: float) -> None:
        """Keep the times at which F is evaluated inside a step from the present to `end`, where those are stops."""
        if self._right_side.depends_on_time:
            start = self._integrator.time
            after, before = self.has_landed or self._is_stop(start), self._is_stop(end)
            margin = min(_MARGIN * math.ulp(max(abs(start), abs(end))), (end - start) / 2) if after or before else 0
            self._right_side.confine(start + margin if after else -math.inf, end - margin if before else math.inf)

    def release(self) -> None:
        self._right_side.confine(-math.inf, math.inf)

    def search(self, step: Step) -> bool:
        """Bisect a rejected step for a jump of F at the present state, and tell whether one was found."""
        integrator, equation = self._integrator, self._integrator.equation

        def at(time: float) -> np.ndarray:
            equation.right_side.evaluate(integrator.state, time, values := equation.zero_forcing())
            return values

        def distance(a: np.ndarray, b: np.ndarray) -> float:
            return equation.ranks.largest_entry(np.nan_to_num(a - b))

        (early, late), before = (step.start_time, step.end_time), integrator.past.present
        if not equation.right_side.depends_on_time:
            return False
        if equation.right_side.volatile and integrator.is_random():
            raise UnsupportedProblemError(f"At t = {early:g} a function on the right side {LIKE_NOISE.format('call')}")
        after = at(late)
        whole = left = distance(before, after)
        while left > _SMOOTH * whole and late - early > 2 * math.ulp(max(abs(late), step.size)):
            values = at(middle := (early + late) / 2)
            if (first := distance(before, values)) >= (second := distance(values, after)):
                late, after, left = middle, values, first
            else:
                early, before, left = middle, values, second
        if not left > _SMOOTH * whole:
            return False
        if late - step.start_time > _MARGIN * math.ulp(max(abs(late), step.size)):
            self.remember(found=late)
        elif not self.has_landed:  # The jump is at the present time itself.
            self.remember(landed=step.start_time)
            integrator.continuity.forcing_jumped()
        else:
            return False
        return True

    def observe(self, step: Step) -> None:
        if self._is_stop(step.end_time):
            self.remember(landed=step.end_time)


def _near(time: float, stop: float) -> bool:
    return abs(time - stop) <= _NEARNESS * math.ulp(time)
