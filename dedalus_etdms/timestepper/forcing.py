"""Parameter fields that the user's loop sets between steps: extrapolated while they are smooth in time, and else held."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..adapter.solver.watch import coefficients_of
from ..numerics.lagrange import value_weights
from ..rhs.right_side import SolverRightSide
from ..stepping.integrator import Integrator
from ..stepping.records import StateDict, Vector

#: A value is smooth if the earlier ones predict it to this part of a recent change: two of them, and three or more.
_FIRST_MISS, _MISS = 0.7, 0.3
#: After each jump one more good prediction is needed, up to this many. That leaves noise no chance.
_MOST_TRIALS = 6
#: After this many jumps in a row the forcing is noise, which makes a high order useless.
_NOISY, _ORDER_FOR_NOISE = 2, 3


class _Sample(NamedTuple):
    """The values of all parameter fields at the start of a step."""

    time: float
    values: list[np.ndarray]


class LoopForcing:
    """Judges each new set of values by whether the earlier ones predict it."""

    def __init__(self, right_side: SolverRightSide, integrator: Integrator) -> None:
        self._right_side, self._integrator, self._ranks = right_side, integrator, integrator.equation.ranks
        self._fields, self._depth = right_side.forcing_fields, max(integrator.method.order + 1, 4)
        #: Whether F draws random numbers. None until that has been tried.
        self._random = None if right_side.volatile and integrator.method.order > 1 else False
        self._clear()

    def _clear(self) -> None:
        #: Whether `judge` and `commit` have anything to do. While they have not, the one sample has held for long.
        self.active = bool(self._fields) or self._right_side.volatile
        #: Since the last jump, newest first, and how many there have been in all.
        self._samples: list[_Sample] = []
        self._count = self._jumps = 0
        self._steady = False
        #: The values that were judged last, and whether they are a jump.
        self._present: _Sample | None = None
        self._jumped = self._changed = False
        #: The time of the latest `commit`, and the attributes before it.
        self._before: tuple[float | None, dict[str, object]] = None, {}

    def start_over(self) -> None:
        """Take the present values as the first."""
        self._clear()
        self._right_side.extrapolate(self._integrator.time, None)
        if self._right_side.parameters.fields:
            self.note_change()

    def note_change(self) -> None:
        self.active = self._changed = True

    def judge(self, negligible: float, size: float | None) -> None:
        """Tell the integrator and the right side how to treat the present values. Collective.

        A relative miss that is `negligible` is no jump. Until the step's `size` is known, the loop may yet set a field.
        """
        integrator, time = self._integrator, self._integrator.time
        if size and not negligible and self._is_random(size):
            return integrator.hold(1, True)
        if not self._changed and (not size or (self._present and self._present.time == time)):
            return
        if not integrator.past.gaps and not self._jumped:  # The run has restarted.
            self._samples, self._count, self._steady = [], 0, False
        present = _Sample(time, [self._right_side.parameters.copies[field].data for field in self._fields])
        moving = [i for i, x in enumerate(present.values) if any(x is not old.values[i] for old in self._samples)]
        jumped = any(self._is_jump(present, index, negligible) for index in moving)
        trusted = not jumped and self._count >= 2 + min(self._jumps, _MOST_TRIALS)
        if jumped:
            integrator.restart(same_state=True)
        elif moving and not self._changed:  # F at the present state was evaluated with a prediction.
            integrator.forget_present()
        holding = bool(moving) and not trusted and (not jumped or not self._steady)
        integrator.hold(
            min(_ORDER_FOR_NOISE, integrator.method.order) if self._jumps >= _NOISY else integrator.method.order,
            holding,
        )
        samples = [present, *self._samples[: self._depth - 1]]
        self._right_side.extrapolate(
            time, (lambda t: self._predict(samples, moving, t)) if moving and trusted else None
        )
        self._present, self._jumped, self._changed = present, jumped, False

    def _is_random(self, size: float) -> bool:
        if self._random is None:
            self._integrator.equation.propagator.prepare(size)
            self._random = self._integrator.is_random()
            if self._random:
                self._ranks.warn(
                    "A function on the right side is random. A multistep scheme would amplify that noise, so it takes steps "
                    "of order 1, and a Runge-Kutta scheme averages it down. To keep the variance, use WhiteNoise, or "
                    "draw the noise into a parameter field once before each step."
                )
        return self._random

    def _predict(self, samples: list[_Sample], indices: list[int], time: float) -> dict[int, np.ndarray]:
        origin = samples[0].time
        weights = value_weights(tuple(sample.time - origin for sample in samples), time - origin)
        # Summing changes, and not values, keeps the digits of a field that hardly moves.
        latest = samples[0].values
        return {
            i: latest[i] + sum(w * (x.values[i] - latest[i]) for w, x in zip(weights[1:], samples[1:])) for i in indices
        }

    def _is_jump(self, present: _Sample, index: int, negligible: float) -> bool:
        samples, values = self._samples, present.values[index]
        if len(samples) == 1 and not self._steady:
            return False
        counts = range(min(2, len(samples)), len(samples) + 1)
        misses = [values - self._predict(samples[:count], [index], present.time)[index] for count in counts]
        recent = [present, *samples[:3]]
        gap = present.time - samples[0].time
        # An earlier change counts at its rate, so that a much shorter step does not make a jump look small.
        changes = [(a.values[index] - b.values[index]) * min(gap / (a.time - b.time), 1) for a, b in pairwise(recent)]
        size, *norms = np.sqrt(self._ranks.sum(np.array([np.vdot(x, x).real for x in (values, *misses, *changes)])))
        allowed = (_FIRST_MISS if len(samples) == 2 else _MISS) * max(norms[len(misses) :])
        return not min(norms[: len(misses)]) <= max(allowed, max(negligible, 1e-13) * size)

    def commit(self) -> None:
        """The step from the values that were judged last has been taken."""
        present = self._present
        if present is None:
            return
        self._before = present.time, {name: value for name, value in vars(self).items() if name != "_before"}
        if self._jumped:
            self._samples, self._count, self._jumps = [], 0, 0 if self._steady else self._jumps + 1
        # A sliver step would leave two samples at almost one time.
        sliver = len(self._samples) > 1 and present.time - self._samples[0].time < 0.01 * (
            self._samples[0].time - self._samples[1].time
        )
        self._samples, self._count = [present, *self._samples[sliver : self._depth]], self._count + 1
        self._present, self._jumped = None, False
        self._steady = len(self._samples) > 2 and all(
            x is y for old in self._samples[1:3] for x, y in zip(old.values, present.values)
        )
        if self._steady:
            self._samples, self.active = self._samples[:1], self._random is None
            self._right_side.extrapolate(present.time, None)
        if self._steady or self._count > 2 * _MOST_TRIALS:
            self._jumps = 0

    def take_back(self, time: float) -> None:
        """The step from this time was interrupted, perhaps during `commit` or after it."""
        if self._before[0] == time:
            vars(self).update(self._before[1])
        if self._present:
            self._present, self._changed = None, True

    def state_dict(self) -> StateDict:
        """The values let a resumed run notice a field that the script has set differently."""
        samples = [
            {
                "time": sample.time,
                "values": [
                    Vector(f"parameter {i}", coefficients_of(x, y).ravel())
                    for i, (x, y) in enumerate(zip(self._fields, sample.values))
                ],
            }
            for sample in self._samples
        ]
        return {"samples": samples, "count": self._count, "jumps": self._jumps, "steady": self._steady}

    def load_state_dict(self, saved: StateDict | None) -> None:
        """None stands for a file that does not know its parameters, which are then taken to be as they were."""
        parameters, time = self._right_side.parameters, self._integrator.time
        self._samples, self._count, self._jumps, self._steady = [], 0, 0, False
        self._present, self._jumped = None, False
        self._right_side.extrapolate(time, None)
        if saved is None:
            self._samples, self._steady = [_Sample(time - 1, [parameters.copies[x].data for x in self._fields])], True
        elif all(len(x["values"]) == len(self._fields) and None not in x["values"] for x in saved["samples"]):
            for sample in saved["samples"]:
                values = [parameters.from_coefficients(x, y.values) for x, y in zip(self._fields, sample["values"])]
                self._samples.append(_Sample(sample["time"], values))
            self._count, self._jumps, self._steady = saved["count"], saved["jumps"], saved["steady"]
        else:
            self._integrator.restart()
        self.active, self._changed = True, self._steady
