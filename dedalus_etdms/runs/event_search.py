"""Finding the zeros of the events' conditions inside each step."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from ..stepping.records import StateDict
from ..timestepper import Timestepper
from ..timestepper.interior import Interior
from .conditions import Condition, SharedExpression, Unrest, condition_for
from .events import Event, SteadyState

#: Zeros are found to this part of the interval between two samples.
_PRECISION = 1e-10
#: A sample is close enough to the last if a straight line predicts it to this part of their size, and well so to this.
_MISS, _SMALL_MISS = 0.3, 0.1
#: The most samples in a step. If this many at that spacing miss, the condition is not smooth.
_MOST_SAMPLES, _ROUGH = 1024, 16


class _Search:
    """Follows one condition. An exponential step can span many of its swings, so it takes samples at its own pace."""

    def __init__(self, name: str, event: Event | SteadyState, condition: Condition, timestepper: Timestepper) -> None:
        self.name, self.event, self._condition, self._timestepper = name, event, condition, timestepper
        self._follows = isinstance(event, Event) and not timestepper.is_noisy
        #: The latest sample, the slope before it, the largest size so far, and the distance to the next sample.
        self._value, self._slope, self._peak, self._spacing = 1.0, math.nan, 0.0, math.inf

    def start(self) -> None:
        if isinstance(self.event, Event):
            self._value = self._at(self._timestepper.integrator.time)

    def resume(self, occurred: bool) -> None:
        """A steady state that has been noted, and does not end the run, must be left before it counts again."""
        if occurred and not self.event.terminal:
            self._value = -1.0

    def _at(self, time: float) -> float:
        value = np.asarray(self._condition(time))
        if value.size != 1 or value.dtype.kind not in "fiu" or np.isnan(value).any():
            raise ValueError(
                f"At t = {time:g} the condition of the event {self.name!r} is {value}. It must be one real number that "
                "passes through zero: write a - b in place of a > b."
            )
        return float(value.item())

    def crossings(self, start: float, end: float, edited: bool) -> Iterator[float]:
        """The times in the latest step at which the event occurs. If the state was `edited`, it may be the start."""
        if edited and isinstance(self.event, Event):
            before, self._value = self._value, self._at(start)
            if self._counts(before, self._value):
                yield start
        for left, right, before, after in self._intervals(start, end):
            if self._counts(before, after):
                yield self._zero(left, right, before, after)

    def _counts(self, before: float, after: float) -> bool:
        return bool(before) and np.sign(after) != np.sign(before) and self.event.direction * before <= 0

    def _intervals(self, time: float, end: float) -> Iterator[tuple[float, float, float, float]]:
        """Parts of the step in which the condition has one zero at most, and its values at their ends."""
        finest, misses = max((end - time) / _MOST_SAMPLES, 4 * math.ulp(end)), 0
        if self._follows and math.isnan(self._slope):
            self._spacing = finest
        while time < end:
            later = end if time + 1.25 * self._spacing >= end else time + max(self._spacing, finest)
            later = min(later, end)
            before, after, gap = self._value, self._at(later), later - time
            size = max(abs(before), abs(after), 1e-9 * self._peak)
            miss = abs(after - before - self._slope * gap) if self._follows else 0
            if miss > _MISS * size and gap > 2 * finest and misses < _ROUGH:
                self._spacing = gap / 2
                continue
            misses += miss > _MISS * max(size, _SMALL_MISS * self._peak)
            if misses == _ROUGH:
                self._timestepper.ranks.warn_once(
                    f"event {self.name}",
                    f"At t = {time:g} the condition of the event {self.name!r} changes too fast to be followed inside a "
                    "step, so some of its zeros may be missed. Take shorter steps, or make it a smooth function.",
                )
            growth = 1 if miss > _SMALL_MISS * size else 2 if miss > _SMALL_MISS**2 * size else 4
            self._spacing = math.inf if misses >= _ROUGH else max(self._spacing, growth * gap)
            self._value, self._slope, self._peak = after, (after - before) / gap, max(self._peak, abs(after))
            yield time, later, before, after
            time = later

    def _zero(self, left: float, right: float, before: float, after: float) -> float:
        """A time just past the zero, so that a run that goes on from there does not meet it again."""
        from scipy.optimize import brentq  # Its import would add 0.1 s to every run.

        if isinstance(self.event, SteadyState) and (before := self._at(left)) <= 0:
            return left
        known = {left: before, right: after}

        def value(time: float) -> float:
            if time not in known:
                known[time] = self._at(time)
            return float(np.clip(known[time], -1e300, 1e300))

        brentq(value, left, right, xtol=_PRECISION * (right - left), maxiter=200, disp=False)
        return min(time for time, found in known.items() if np.sign(found) != np.sign(before))


class Events:
    """All events of a run, and the times at which they have occurred."""

    def __init__(
        self, events: Mapping[str, Event | SteadyState] | None, timestepper: Timestepper, interior: Interior
    ) -> None:
        events = {} if events is None else events
        if not isinstance(events, Mapping) or not all(
            isinstance(name, str) and isinstance(event, Event | SteadyState) for name, event in events.items()
        ):
            raise ValueError('events must be a dict by name, such as {"rest": SteadyState(1e-9), "half": Event(...)}.')
        self._timestepper, self._interior = timestepper, interior
        conditions = {
            name: Unrest(event.tolerance, timestepper, interior)
            if isinstance(event, SteadyState)
            else condition_for(name, event.condition, timestepper, interior)
            for name, event in events.items()
        }
        self._searches = [_Search(name, events[name], x, timestepper) for name, x in conditions.items()]
        shared = [x for x in conditions.values() if isinstance(x, SharedExpression)]
        self._scalars = {name: integral for x in shared for name, integral in x.scalars.items()}
        self.times: dict[str, list[float]] = {name: [] for name in events}
        #: The terminal event at which the run stands.
        self.stopped_by: str | None = None
        self._revision = 0

    def __bool__(self) -> bool:
        return bool(self._searches)

    @property
    def can_end_the_run(self) -> bool:
        return any(search.event.terminal for search in self._searches)

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Take the first samples, and have the right side compute the conditions' integrals meanwhile."""
        with self._timestepper.computing(self._scalars):
            for search in self._searches:
                search.start()
            self._revision = self._timestepper.integrator.continuity.memory.revision
            yield

    def search(self) -> float:
        """Note the events in the latest step, and return the time to which the run may go: its end, or a terminal event's."""
        integrator, start = self._timestepper.integrator, self._interior.step.start_time
        edited, self._revision, end = (
            integrator.continuity.memory.revision != self._revision,
            integrator.continuity.memory.revision,
            integrator.time,
        )
        found = []
        for search in self._searches:
            for time in search.crossings(start, integrator.time, edited):
                found.append((time, search.name))
                if search.event.terminal:
                    if time < end or not self.stopped_by:
                        end, self.stopped_by = time, search.name
                    break
        for time, name in found:
            if time <= end:
                self.times[name].append(time)
        return end

    def state_dict(self) -> StateDict:
        return {"times": self.times, "stopped_by": self.stopped_by}

    def load_state_dict(self, saved: StateDict) -> None:
        """A run stays at its terminal event, unless that is no longer asked for."""
        self.times |= saved["times"]
        terminal = [search.name for search in self._searches if search.event.terminal]
        self.stopped_by = saved["stopped_by"] if saved["stopped_by"] in terminal else None
        for search in self._searches:
            search.resume(occurred=bool(self.times[search.name]))
