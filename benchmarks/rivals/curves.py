"""One method's error against its time, and the time that it needs for a given error."""

import time
from dataclasses import dataclass, field

import numpy as np
from common import relative_error


@dataclass(eq=False)
class Point:
    level: float
    error: float
    samples: list

    @property
    def seconds(self):
        return float(np.median(self.samples))


@dataclass(eq=False)
class Curve:
    name: str
    run: object  # From an effort level to (seconds, final field).
    points: list = field(default_factory=list)
    longest_run: float = 0.0
    reference: object = None
    origin: float = 0.0  # Errors are relative to the field's distance from this value.

    def sample(self, level):
        """The best of five for a very short run, which mostly meets cold caches otherwise."""
        seconds, values = self.run(level)
        return min([seconds] + [self.run(level)[0] for _ in range(4 * (seconds < 0.02))]), values

    def climb(self, reference, cap, goal=5e-9, stride=None):
        """Raise the effort, by `stride` levels if given, until the error is below `goal` or a run takes `cap` seconds."""
        level, self.reference = 0, reference
        while level < 20:
            began = time.perf_counter()
            try:
                seconds, values = self.sample(level)
                error = relative_error(values - self.origin, reference - self.origin)
            except (ArithmeticError, RuntimeError):
                seconds, error = time.perf_counter() - began, np.nan
            self.longest_run = seconds
            if error < 10:
                self.points.append(Point(level, error, [seconds]))
            if error < goal or seconds > cap:
                break
            # Far from every target, skip levels, but land just past the cap.
            room = np.log(1.1 * cap / max(seconds, 1e-9)) / np.log(1.5)
            level += min(room, stride or (3 if seconds > 0.3 and not error < 1e-2 else 2 if seconds > 2 else 1))

    def around(self, error):
        """The first point that reaches the error, after the one before it. Empty if there is none."""
        index = next((i for i, point in enumerate(self.points) if point.error <= error), -1)
        return self.points[max(index - 1, 0) : index + 1]

    def time_to(self, error):
        """Whether the time is only a lower bound because no run got there, and the seconds."""
        if not (points := self.around(error)):
            return True, self.longest_run
        before, after = points[0], points[-1]
        share = np.log(before.error / error) / np.log(before.error / after.error) if before is not after else 0
        return False, before.seconds * (after.seconds / before.seconds) ** share


def fastest(curves, error):
    """Within one family a measured time counts before a mere lower bound: the best method gets the longest cap."""
    return min(curves, key=lambda curve: curve.time_to(error))


def time_again(families, errors, patience, rounds=4):
    """The machine's speed drifts, so the runs that decide each comparison are repeated in turns.

    A run is left out once it has taken `patience` seconds in all.
    """
    for _ in range(rounds):
        leaders = [(fastest(curves, error), error) for error in errors for curves in families]
        deciding = {point: curve for curve, error in leaders for point in curve.around(error)}
        for point, curve in deciding.items():
            if sum(point.samples) < patience:
                point.samples.append(curve.sample(point.level)[0])
