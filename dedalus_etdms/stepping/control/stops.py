"""Landing on given times without leaving slivers."""

from __future__ import annotations

import bisect
import math
from collections.abc import Sequence

from ...errors import StepSizeError

#: A span of time must hold this many spacings of the clock, to stand clear of the slack that is left for round-off.
_FEWEST_SPACINGS = 32


def same_time(a: float, b: float, step: float = 0.0) -> bool:
    """Whether two times differ only as 3 * 0.1 and 0.3 do, or as a long sum of steps of this size may.

    Late on the clock such a sum's round-off could hide whole steps, so only a sliver of the step is forgiven.
    """
    return math.isclose(a, b, rel_tol=1e-13) and (
        a == b or abs(a - b) <= max(4 * math.ulp(max(abs(a), abs(b))), 1e-3 * step)
    )


def require_resolved(name: str, span: float, time: float) -> float:
    """Return a step or an interval, or raise if the clock is too coarse for it at this time."""
    if span < _FEWEST_SPACINGS * math.ulp(time):
        raise StepSizeError(
            f"At t = {time:.17g} the clock moves by no less than {math.ulp(time):.3g}, which is too coarse for {name} of "
            f"{span:.3g}. Count the time from a nearer origin, or use at least {_FEWEST_SPACINGS * math.ulp(time):.3g}."
        )
    return span


def next_stop(time: float, end: float, stops: Sequence[float], intervals: Sequence[float], step: float = 0.0) -> float:
    """The first time after `time` among the end, the sorted stops and the multiples of the intervals.

    Of times that differ by round-off, the one named first here wins. `step` is as for `same_time`.
    """
    if not stops and not intervals:
        return end if end > time else math.inf
    candidates = [end] if end > time else []
    index = bisect.bisect_right(stops, time)
    while index < len(stops) and same_time(stops[index], time, step):
        index += 1
    candidates += stops[index : index + 1]
    for interval in intervals:
        count = math.floor(time / require_resolved("an output interval", interval, time)) + 1
        candidates.append((count + same_time(count * interval, time, interval)) * interval)
    first = min(candidates, default=math.inf)
    scale = step or min(intervals, default=0.0)
    return next((candidate for candidate in candidates if same_time(candidate, first, scale)), first)


def approach(step: float, time: float, stop: float) -> tuple[float, float]:
    """The step to take, which is at most `step` up to round-off, and the time at its end."""
    distance = stop - time
    if distance <= step * (1 + 1e-10):
        return distance, stop
    step = min(step, distance / 2)
    end = time + step
    if abs(end - time - step) > 1e-9 * step:
        # The clock is coarse. Take a step that it holds exactly, or the state would drift away from the time.
        end = end if end - time < step else math.nextafter(end, time)
        return (end - time, end) if end > time else (step, time + step)
    return step, end
