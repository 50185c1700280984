"""Each way of giving `evolve` its steps, as a rule for the next step toward a time that must be hit."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Protocol

import numpy as np

from ..adapter.solver.connection import SolverAdapter
from ..errors import require_positive
from ..numerics.double_double import running_sums
from ..stepping.control.stops import approach, require_resolved
from ..timestepper.controllers import SolverController

#: From the present time and the time to hit: the step, and the time at its end unless a controller sees to that.
StepRule = Callable[[float, float], tuple[float, float | None]]
#: No run takes this many steps, and counting back from a target so far away would lose the digits of the time.
_MOST_STEPS = 1e10


class StepChooser(Protocol):
    """A controller, or Dedalus's CFL."""

    def compute_timestep(self) -> float: ...


Timestep = float | Sequence[float] | np.ndarray | StepChooser | Callable[[], float]


def chooser_of(timestep: Timestep) -> object:
    """The object behind `timestep`, which may be its method `compute_timestep`."""
    return getattr(timestep, "__self__", timestep)


def may_ask_a_controller(timestep: Timestep) -> bool:
    """Only numbers are certain not to."""
    return callable(getattr(timestep, "compute_timestep", timestep))


def rule_for(timestep: Timestep, adapter: SolverAdapter) -> StepRule:
    chooser = chooser_of(timestep)
    if isinstance(chooser, SolverController):
        if chooser.solver is not adapter.solver:
            raise ValueError("timestep is the controller of another solver.")
        return lambda _, target: (chooser.step_toward(target), None)
    function = getattr(timestep, "compute_timestep", timestep)
    if callable(function):
        return lambda time, target: approach(
            require_resolved("a step", require_positive("timestep", function()), time), time, target
        )
    steps = np.asarray(timestep)
    return StepSequence(steps) if steps.ndim else _equal_steps(require_positive("timestep", timestep), adapter)


def _equal_steps(longest: float, adapter: SolverAdapter) -> StepRule:
    """Equal steps that end on the target: the given one if it fits, and otherwise slightly shorter ones."""

    def rule(time: float, target: float) -> tuple[float, float]:
        require_resolved("a step", longest, time)
        distance = target - time
        if distance > _MOST_STEPS * longest:
            return approach(longest, time, math.inf)
        slack = 1e-9 * longest + 8 * math.ulp(max(abs(target), abs(time)))
        count = max(1, math.ceil((distance - slack) / longest))
        # Repeating a step bit for bit lets the propagator keep its weights.
        fitting = (step for step in (longest, adapter.last_step) if step and abs(count * step - distance) <= slack)
        step = next(fitting, distance / count)
        return step, target - (count - 1) * step

    return rule


class StepSequence:
    """A given sequence of steps. An output time that falls inside one splits it."""

    def __init__(self, steps: np.ndarray) -> None:
        self._steps = steps
        if self._steps.ndim != 1 or not self._steps.size or not issubclass(self._steps.dtype.type, Real):
            raise ValueError("timestep must be a number, a sequence of numbers or a controller.")
        if not (np.isfinite(self._steps) & (self._steps > 0)).all():
            raise ValueError("Every step in timestep must be positive and finite.")
        self._ends = np.empty(0)

    def start_at(self, time: float, stop: float) -> float:
        """Lay the steps out from `time`, and return the time at which the run stops."""
        self._ends = running_sums(time, self._steps)
        coarsest = int(np.argmax(np.spacing(abs(self._ends)) / self._steps * (self._ends - self._steps < stop)))
        require_resolved("a step", float(self._steps[coarsest]), float(self._ends[coarsest]))
        stop = stop if stop < math.inf else float(self._ends[-1])
        self.require_reach(stop)
        return stop

    def require_reach(self, stop: float) -> None:
        if self._ends[-1] + 1e-9 * self._steps[-1] + 8 * math.ulp(self._ends[-1]) < stop:
            raise ValueError(
                f"The steps in timestep end at t = {self._ends[-1]:.12g}, before the stop time {stop:.12g}."
            )

    def __call__(self, time: float, target: float) -> tuple[float, float]:
        index = min(int(self._ends.searchsorted(time, side="right")), len(self._ends) - 1)
        slack = 1e-9 * self._steps[index] + 8 * math.ulp(time)
        index += int(self._ends[index] - time <= slack and index + 1 < len(self._ends))
        step, end = float(self._steps[index]), float(self._ends[index])
        end = target if end >= target - slack else end
        return step if abs(end - time - step) <= slack else end - time, end


class Times:
    """Output times: the multiples of a number, or those that a sequence lists."""

    def __init__(self, name: str, times: float | Sequence[float] | np.ndarray | None) -> None:
        self.listed: list[float] = []
        self.intervals: list[float] = []
        if isinstance(times, Real):
            self.intervals = [require_positive(name, times)]
        elif times is not None:
            values = np.asarray(times)
            if values.ndim != 1 or not issubclass(values.dtype.type, Real) or not np.isfinite(values).all():
                raise ValueError(
                    f"{name} must be an interval or a sequence of times, such as np.geomspace(0.1, 100, 31)."
                )
            self.listed = sorted(values.astype(float).tolist())
