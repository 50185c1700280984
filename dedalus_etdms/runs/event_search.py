"""All events of a run: which of them occur in a step or at an edit, and what follows from that."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ..adapter.symbolic.trees import is_expression
from ..errors import StepSizeError
from ..stepping.records import Part, StateDict
from ..timestepper import Timestepper
from ..timestepper.interior import Interior
from .conditions import SharedExpression, Unrest, condition_for
from .events import Event, SteadyState
from .zeros import Follower, Track

#: Occurrences pile up if their gap has shrunk to this part of an earlier one, and to so many spacings of the clock.
_SHRUNK, _FEWEST_SPACINGS = 1e-3, 1e6


class _ByName(NamedTuple):
    """The fields of each event's `Track`."""

    tracks: Mapping[str, Track]


class _Tracks(Part[_ByName]):
    """They stay with the solver, so that a later run knows of the zero at which it starts."""

    def __init__(self) -> None:
        self.memory = _ByName({})

    def load_state_dict(self, saved: StateDict) -> None:
        self.memory = _ByName({name: Track(*fields) for name, fields in saved["tracks"].items()})


class Events:
    """The events, and the times at which they have occurred. Every method is collective."""

    def __init__(
        self, events: Mapping[str, Event | SteadyState] | None, timestepper: Timestepper, interior: Interior
    ) -> None:
        events = {} if events is None else events
        if not isinstance(events, Mapping) or not all(
            isinstance(name, str) and isinstance(event, Event | SteadyState) for name, event in events.items()
        ):
            raise ValueError('events must be a dict by name, such as {"rest": SteadyState(1e-9), "half": Event(...)}.')
        self._timestepper, self._events = timestepper, dict(events)
        conditions = {
            name: Unrest(event.tolerance, timestepper, interior)
            if isinstance(event, SteadyState)
            else condition_for(name, event.condition, timestepper, interior)
            for name, event in events.items()
        }
        followers = [Follower(name, events[name], x, timestepper, interior) for name, x in conditions.items()]
        #: Those that can interrupt a step come first, so that the others are not followed beyond its end.
        self._followers = sorted(followers, key=lambda x: not x.interrupts)
        shared = [x for x in conditions.values() if isinstance(x, SharedExpression)]
        self._scalars = {name: integral for x in shared for name, integral in x.scalars.items()}
        self._tracks = timestepper.lasting_part("events", _Tracks) if events else _Tracks()
        self.expressions = [x.condition for x in events.values() if isinstance(x, Event) and is_expression(x.condition)]
        self.has_actions = any(event.action for event in events.values())
        self.can_end_the_run = self.has_actions or any(event.terminal for event in events.values())
        self.times: dict[str, list[float]] = {name: [] for name in events}
        #: The terminal event at which the run stands.
        self.stopped_by: str | None = None
        #: The events that have just occurred, and whose actions have yet to run.
        self.due: list[str] = []

    def __bool__(self) -> bool:
        return bool(self._events)

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Take the first samples, and have the right side compute the conditions' integrals meanwhile."""
        with self._timestepper.computing(self._scalars):
            self._timestepper.settle()
            self._tracks.remember(tracks={follower.name: self._first_track(follower) for follower in self._followers})
            yield

    def _first_track(self, follower: Follower) -> Track:
        time, known = self._timestepper.integrator.time, self._tracks.memory.tracks.get(follower.name)
        known = known if known and known.time == time else None
        if isinstance(follower.event, SteadyState):
            # One that has been told, and does not end the run, must be left before it counts again.
            if self.times[follower.name] and not follower.event.terminal:
                return known or Track(time, -1.0, time)
            return Track(time, 1.0, time)
        value = follower.at(time)
        if known and math.isclose(value, known.value, abs_tol=2 * known.band):
            return known.moved(time, value)
        return Track(time, value, time)

    def search(self) -> float:
        """Note the events in the latest step, and return the time to which the run may go: its end, or an event's."""
        end, tracks, times = self._timestepper.integrator.time, dict[str, Track](), dict[str, list[float]]()
        while behind := [x for x in self._followers if x.name not in tracks or tracks[x.name].time > end]:
            name = behind[0].name
            tracks[name], times[name] = behind[0].follow(self._tracks.memory.tracks[name], end)
            end = tracks[name].time
        self._tracks.memory = _ByName(tracks)
        for name in self._events:
            for time in times[name]:
                self._tell(name, time)
        return end

    def notice_edits(self) -> None:
        """An edit that has carried a condition across zero is an event, unless that has just occurred."""
        time, tracks = self._timestepper.integrator.time, dict(self._tracks.memory.tracks)
        for follower in self._followers:
            name, before = follower.name, tracks[follower.name]
            tracks[name] = before.moved(time, follower.at(time) if isinstance(follower.event, Event) else before.value)
            if follower.occurs(before, tracks[name]) and self.times[name][-1:] != [time]:
                self._tell(name, time)
        self._tracks.memory = _ByName(tracks)

    def _tell(self, name: str, time: float) -> None:
        event, times = self._events[name], self.times[name]
        times.append(time)
        if event.terminal:
            self.stopped_by = self.stopped_by or name
        if event.action:
            self.due.append(name)

    def act(self) -> None:
        """Run the actions that are due, and then those of the events that their edits set off."""
        while due := self.due:
            self.due = []
            for name in due:
                self._require_gaps(name)
                if action := self._events[name].action:
                    action(self._timestepper.solver)
                    self._timestepper.settle(more_may_follow=True)
            self.notice_edits()

    def _require_gaps(self, name: str) -> None:
        """The bounces of a ball that comes to rest would get too short for the clock, and it would fall through."""
        times = self.times[name]
        gap = times[-1] - times[-2] if len(times) > 2 else math.inf
        if 0 < gap < _FEWEST_SPACINGS * math.ulp(times[-1]) and gap < _SHRUNK * np.diff(times).max():
            raise StepSizeError(
                f"The occurrences of the event {name!r} pile up at t = {times[-1]:.10g}, so the run cannot pass that time. "
                "Let its action end the run, or change the motion, once they come close together."
            )

    def wait(self) -> float:
        """About how soon an event will interrupt the run. It is 0 if one may, and its slope is not known yet."""
        tracks = [(x, self._tracks.memory.tracks[x.name]) for x in self._followers if isinstance(x.event, Event)]
        waits = [track.wait for x, track in tracks if x.interrupts and x.is_armed(track)]
        return min((0.0 if math.isnan(x) else x for x in waits), default=math.inf)

    def state_dict(self) -> StateDict:
        return {"times": self.times, "stopped_by": self.stopped_by}

    def load_state_dict(self, saved: StateDict) -> None:
        """A run stays at its terminal events, unless they are no longer asked for."""
        self.times |= saved["times"]
        last = saved["stopped_by"] and self.times[saved["stopped_by"]][-1:]
        terminal = [name for name, event in self._events.items() if event.terminal and self.times[name][-1:] == last]
        self.stopped_by = saved["stopped_by"] if saved["stopped_by"] in terminal else next(iter(terminal), None)
