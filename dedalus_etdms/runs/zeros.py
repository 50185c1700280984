"""Following one event's condition through a step, to its zeros."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..stepping.control.stops import same_time
from ..timestepper import Timestepper
from ..timestepper.interior import Interior
from .conditions import Condition
from .events import Event, SteadyState

#: Zeros are found to this part of the interval between two samples.
_PRECISION = 1e-10
#: Values below this part of a condition's largest, and times this part of a step apart, are lost in that precision.
_BLUR = 1e-9
#: A sample is close enough to the last if a straight line predicts it to this part of their size, and well so to this.
_MISS, _SMALL_MISS = 0.3, 0.1
#: The most samples in a step. If this many at that spacing miss, the condition is not smooth.
_MOST_SAMPLES, _ROUGH = 1024, 16
#: A condition that is still above this part of its largest value where it changes sign has jumped across zero.
_JUMP = 1e-3
#: Error control stops within this many spacings of the clock from a time at which F is infinite.
_LAST_SPACINGS = 4096
#: A decay has ended, and does not merely approach zero, once what is left of it takes this part of its time so far.
_ENDED = 1e-4


class Track(NamedTuple):
    """The latest sample of a condition, and what the earlier ones have shown."""

    time: float
    value: float
    #: The time at which it started or last stood at a zero, and its largest size since.
    since: float
    peak: float = 0.0
    slope: float = math.nan
    spacing: float = math.inf  # The distance to the next sample.
    #: While it stands at a zero that has been told, the values that still count as that zero.
    band: float = 0.0

    @property
    def side(self) -> int:
        return int(self.value > self.band) - int(self.value < -self.band)

    @property
    def wait(self) -> float:
        """The time until the tangent reaches zero. It is NaN while the slope is unknown."""
        return math.inf if self.value * self.slope >= 0 else -self.value / self.slope

    def moved(self, time: float, value: float) -> Track:
        return self._replace(time=time, value=value, band=self.band if abs(value) <= self.band else 0.0)

    def at_zero(self, time: float, value: float) -> Track:
        """It may leave this zero to either side without a further event, as a ball leaves the floor."""
        if not abs(value) <= _JUMP * self.peak:
            return self.moved(time, value)
        return Track(time, value, time, 0.0, self.slope, self.spacing, max(_BLUR * self.peak, 2 * abs(value)))


class Follower:
    """An exponential step can span many swings of a condition, so this takes samples at the condition's own pace."""

    def __init__(
        self, name: str, event: Event | SteadyState, condition: Condition, timestepper: Timestepper, interior: Interior
    ) -> None:
        self.name, self.event, self._condition = name, event, condition
        self._timestepper, self._interior = timestepper, interior
        #: Whether a step must end where the event occurs.
        self.interrupts = event.terminal or event.action is not None
        self._is_smooth = isinstance(event, Event) and not timestepper.is_noisy

    def at(self, time: float) -> float:
        value = np.asarray(self._condition(time))
        if value.size != 1 or value.dtype.kind not in "fiu" or np.isnan(value).any():
            raise ValueError(
                f"At t = {time:g} the condition of the event {self.name!r} is {value}. It must be one real number that "
                "passes through zero: write a - b in place of a > b."
            )
        return float(value.item())

    def is_armed(self, track: Track) -> bool:
        """Whether the next zero counts."""
        return bool(track.side) and self.event.direction * track.side <= 0

    def occurs(self, before: Track, after: Track) -> bool:
        return self.is_armed(before) and after.side != before.side

    def follow(self, track: Track, end: float) -> tuple[Track, list[float]]:
        """The track at `end` in the latest step, or at an occurrence that interrupts it, and the times of the event."""
        times, step = list[float](), self._interior.step.size
        for sample in self._samples(track, end):
            before, track = track, sample
            if self.occurs(before, track):
                time, value = self._zero(before, track)
                if end - time <= _BLUR * step or same_time(time, end, step):
                    return track.at_zero(end, self.at(end) if track.time < end else track.value), [*times, end]
                if self.interrupts:
                    return track.at_zero(time, value), [time]
                times.append(time)
        if self._is_smooth and self.is_armed(track) and self._has_arrived(track):
            return track.at_zero(end, track.value), [*times, end]
        return track, times

    def _has_arrived(self, track: Track) -> bool:
        """Whether the zero is too close ahead to be told apart, or lies where no step can pass because F ends there."""
        if not abs(track.value) <= _JUMP * track.peak:
            return False
        if track.wait <= _BLUR * self._interior.step.size + _LAST_SPACINGS * math.ulp(track.time):
            return True
        has_ended = abs(track.value) <= _PRECISION * track.peak and track.wait <= _ENDED * (track.time - track.since)
        return has_ended and self.interrupts and not self._interior.is_defined_after(4 * track.wait)

    def _samples(self, track: Track, end: float) -> Iterator[Track]:
        """They are so close that the condition has one zero at most between two."""
        step, start, misses = self._interior.step, track.time, 0
        finest = nearest = max(step.size / _MOST_SAMPLES, 4 * math.ulp(end))
        if self._is_smooth and start < end and (self._interior.is_first_step or math.isnan(track.slope)):
            # The condition may have been turned round, and be back at once. So measure its slope anew.
            probe = min(max(_BLUR * min(step.size, track.spacing), 16 * math.ulp(start)), end - start)
            slope = (self.at(start + probe) - track.value) / (start + probe - start)
            track = track._replace(slope=slope, spacing=finest if math.isnan(track.slope) else track.spacing)
            nearest = probe if slope else finest
        while (time := track.time) < end:
            least = min(finest, max(nearest, (time - start) / _ROUGH))
            later = end if time + 1.25 * track.spacing >= end else min(time + max(track.spacing, least), end)
            before, after, gap = track.value, self.at(later), later - time
            size = max(abs(before), abs(after), _BLUR * track.peak, track.band)
            miss = abs(after - before - track.slope * gap) if self._is_smooth else 0
            if miss > _MISS * size and gap > 2 * least and misses < _ROUGH:
                track = track._replace(spacing=gap / 2)
                continue
            misses += miss > _MISS * max(size, _SMALL_MISS * track.peak)
            if misses == _ROUGH:
                self._timestepper.ranks.warn_once(
                    f"event {self.name}",
                    f"At t = {time:g} the condition of the event {self.name!r} changes too fast to be followed inside a "
                    "step, so some of its zeros may be missed. Take shorter steps, or make it a smooth function.",
                )
            growth = 1 if miss > _SMALL_MISS * size else 2 if miss > _SMALL_MISS**2 * size else 4
            spacing = math.inf if misses >= _ROUGH else max(track.spacing, growth * gap)
            peak, band = max(track.peak, abs(before), abs(after)), track.band if abs(after) <= track.band else 0.0
            yield (track := Track(later, after, track.since, peak, (after - before) / gap, spacing, band))

    def _zero(self, before: Track, after: Track) -> tuple[float, float]:
        """A time just past the zero between two samples, and the value there."""
        from scipy.optimize import brentq  # Its import would add 0.1 s to every run.

        known = {before.time: before.value, after.time: after.value}
        if isinstance(self.event, SteadyState):  # Each step has a rate of its own at the time that two of them share.
            known[before.time] = self.at(before.time)
            if known[before.time] <= 0:
                return before.time, known[before.time]

        def value(time: float) -> float:
            if time not in known:
                known[time] = self.at(time)
            return float(np.clip(known[time], -1e300, 1e300))

        precision = _PRECISION * (after.time - before.time)
        brentq(value, before.time, after.time, xtol=precision, maxiter=200, disp=False)
        return min((time, found) for time, found in known.items() if np.sign(found) != before.side)
