"""Jumps of F in time, and what else F does between two steps: what error control cannot see inside a step."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Sequence

import numpy as np

from ...errors import UnsupportedProblemError
from ..integrator import Integrator
from ..records import StateDict, Vector
from ..step import Step
from ..tolerance import Tolerance

#: Each side of a stop sees F this many units of the clock's last place away, which survives some arithmetic on t.
_MARGIN = 64
#: A time within this many units of a stop is that stop, as 3 * 0.1 is 0.3.
_NEARNESS = 16
#: What a step misses in this first part of a run is soon outgrown, even if the solution starts from nothing.
_OUTSET = 1e-5
#: The longest step, as a part of the run, if F reads a parameter.
_UNSEEN = 0.05
#: After a stop, the first step is at most this part of the way to the next. It must not fall on a zero of a pulse.
_FIRST_PART = 0.0618
#: A search for a jump gives up once the change of F has shrunk to this part, as that of a smooth F does.
_SMOOTH = 0.2
#: A change of F between steps, as the last step's error in tolerances: one that matters, and one that missed by far.
_SIGNIFICANT, _FAR = 0.05, 30
#: Noise is named once this many more of its changes have turned back than gone on.
_REVERSALS = 10
_NOISE = (
    "changes like white noise from one {} to the next, so no step is short enough for error control. Take fixed steps, "
    "and add the noise with WhiteNoise, or draw it into a parameter field once before each step. If it is a smooth "
    "forcing, set max_dt below its period."
)


class Jumps:
    """Keeps each step on one side of the stops, finds jumps that were not declared, and reacts to those that have come."""

    def __init__(
        self,
        integrator: Integrator,
        tolerance: Tolerance,
        stops: Sequence[float],
        final_time: Callable[[], float] | None,
        has_parameters: bool,
    ) -> None:
        self._integrator, self._tolerance, self._equation = integrator, tolerance, integrator.equation
        self._stops, self._final_time, self._has_parameters = stops, final_time, has_parameters
        #: The jump that was found last, and the last stop or jump that a step has landed on.
        self.found = self._landed = -math.inf
        #: For changes of F in successive steps: the last one as an error, the size of that, and the balance of reversals.
        self._miss: np.ndarray | None = None
        self._ratio, self._reversals, self._warned = 0.0, 0, False
        self._revision = -1
        #: When the controller started, and the time of the checkpoint that it was loaded from.
        self._start = self._pause = math.nan

    def _is_stop(self, time: float) -> bool:
        return (
            _near(time, self.found)
            or (bool(self._stops) and self._stop_at(time) is not None)
            or bool(self._final_time and time == self._final_time())
        )

    def _stop_at(self, time: float) -> int | None:
        """The index of the declared stop at this time."""
        index = bisect.bisect_left(self._stops, time - _NEARNESS * math.ulp(time))
        return index if index < len(self._stops) and _near(time, self._stops[index]) else None

    def target(self, stop: float) -> float:
        """Where the next step must end at the latest: at the stop, or at a jump that was found before it."""
        return self.found if self._integrator.time < self.found < stop and not _near(stop, self.found) else stop

    def confine(self, end: float) -> None:
        """Keep the times at which F is evaluated inside a step from the present to `end`, where those are stops."""
        start = self._integrator.time
        if not self._equation.right_side.depends_on_time:
            return
        after, before = start == self._landed or self._is_stop(start), self._is_stop(end)
        margin = min(_MARGIN * math.ulp(max(abs(start), abs(end))), (end - start) / 2) if after or before else 0
        self._equation.right_side.confine(start + margin if after else -math.inf, end - margin if before else math.inf)

    def release(self) -> None:
        self._equation.right_side.confine(-math.inf, math.inf)

    def longest_step(self, size: float, order: int) -> float:
        """Look at what happened to F since the last step, and return the size that the next one may have."""
        integrator, time = self._integrator, self._integrator.time
        self.confine(time + size)
        last_step, change = integrator.last_size, integrator.change_of_present()
        index = self._stop_at(time)
        if index is not None and index + 1 < len(self._stops) and self._equation.right_side.depends_on_time:
            size = min(size, _FIRST_PART * (self._stops[index + 1] - time))
        if change is None:
            self._miss = None
            return size
        # The change grew over the last step, so about a third of it acted.
        miss = self._equation.response(last_step, change / 3)
        ratio, previous, previous_ratio = self._tolerance.ratio(miss, integrator.state), self._miss, self._ratio
        self._miss, self._ratio = miss if ratio and time != self._landed else None, ratio
        if ratio > 1 and (time == self._landed or (previous is None and self._equation.right_side.volatile)):
            integrator.restart()
        if self._miss is None or (previous is None and time == self._pause):
            return size
        if previous is None:
            self._warn_of_miss(ratio)
            return size
        self._check_for_noise(miss, previous, ratio)
        if not self._reversals:
            self._warn_of_miss(max(ratio, previous_ratio))
        return min(size, last_step * max(0.8 * ratio ** (-1 / (order + 1)), 0.2))

    def longest_unseen(self) -> float:
        """A loop may switch a parameter on at any time, which only the start of the next step can show."""
        if not (self._has_parameters and self._final_time):
            return math.inf
        longest = _UNSEEN * (self._final_time() - self._start)
        return longest if longest > 0 else math.inf

    def _warn_of_miss(self, ratio: float) -> None:
        time, end = self._integrator.time, self._final_time() if self._final_time else math.inf
        if ratio > _FAR and not self._warned and not time - self._start < _OUTSET * (end - self._start) < math.inf:
            self._warned = True
            self._equation.ranks.warn(
                f"Before t = {time:g} a step missed the tolerance by a factor of {min(ratio, 1e16):.3g} if the forcing that "
                "the loop sets moved inside it. Set initial_dt and max_dt below the forcing's time scale, or write it as a "
                "function of t. If it was meant to jump, put that time in stops."
            )

    def _check_for_noise(self, miss: np.ndarray, previous: np.ndarray, ratio: float) -> None:
        if ratio > _SIGNIFICANT and (self._integrator.holding or self._equation.right_side.volatile):
            along, *squares = self._equation.ranks.sum(
                np.array([np.vdot(a, b).real for a, b in ((miss, previous), (miss, miss), (previous, previous))])
            )
            self._reversals = max(self._reversals + (1 if along < 0.3 * np.sqrt(squares).prod() else -1), 0)
        elif not self._integrator.holding and not self._equation.right_side.volatile:
            self._reversals = 0
        if self._reversals >= _REVERSALS:
            self._reversals = 0
            raise UnsupportedProblemError(f"At t = {self._integrator.time:g} the forcing {_NOISE.format('step')}")

    def search(self, step: Step) -> bool:
        """Bisect a rejected step for a jump of F at the present state, and tell whether one was `found`."""
        equation, integrator = self._equation, self._integrator

        def at(time: float) -> np.ndarray:
            equation.right_side.evaluate(integrator.state, time, values := equation.zero_forcing())
            return values

        def distance(a: np.ndarray, b: np.ndarray) -> float:
            return equation.ranks.max(np.nan_to_num(abs(a - b)).max(initial=0))

        (early, late), before = (step.start_time, step.end_time), integrator.past.present
        if equation.right_side.volatile and integrator.is_random():
            raise UnsupportedProblemError(f"At t = {early:g} a function on the right side {_NOISE.format('call')}")
        if not equation.right_side.depends_on_time:
            return False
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
            self.found = late
        elif self._landed != step.start_time:  # The jump is at the present time itself.
            self._landed = step.start_time
            integrator.restart()
        else:
            return False
        return True

    def observe(self, step: Step) -> None:
        if self._integrator.revision == self._revision and not self._equation.right_side.volatile:
            self._miss = None
        self._revision = self._integrator.revision
        if math.isnan(self._start):
            self._start = step.start_time
        if self._is_stop(step.end_time):
            self._landed = step.end_time

    def has_landed(self) -> bool:
        """Whether F at the present state was evaluated on the near side of a stop."""
        return self._integrator.time == self._landed and self._equation.right_side.depends_on_time

    def state_dict(self) -> StateDict:
        return {
            "found": self.found,
            "landed": self._landed,
            "miss": None if self._miss is None else Vector("variables", self._miss),
            "ratio": self._ratio,
            "reversals": self._reversals,
            "warned": self._warned,
            "start": self._start,
        }

    def load_state_dict(self, saved: StateDict) -> None:
        self.found, self._landed, self._miss = saved["found"], saved["landed"], saved["miss"] and saved["miss"].values
        self._ratio, self._reversals, self._warned = saved["ratio"], saved["reversals"], saved["warned"]
        self._start, self._pause = saved["start"], self._integrator.time


def _near(time: float, stop: float) -> bool:
    return abs(time - stop) <= _NEARNESS * math.ulp(time)
