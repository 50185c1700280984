"""Parameter fields that the user's loop sets between steps: extrapolated while they are smooth in time, and else held."""

from __future__ import annotations

import math
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..adapter.solver.watch import coefficients_of
from ..numerics.lagrange import value_weights
from ..rhs.right_side import SolverRightSide
from ..stepping.integrator import Integrator
from ..stepping.records import Part, StateDict, Vector

#: A value is smooth if the earlier ones predict it to this part of a recent change: two of them, and three or more.
_FIRST_MISS, _MISS = 0.7, 0.3
#: After each jump one more good prediction is needed, up to this many. Noise rarely passes so many by luck.
_MOST_TRIALS = 6
#: After this many jumps in a row the forcing is noise, which makes a high order useless.
_NOISY, _ORDER_FOR_NOISE = 2, 3


class _Sample(NamedTuple):
    """The values of all parameter fields at the start of a step."""

    time: float
    values: list[np.ndarray]


class Samples(NamedTuple):
    """The recent values of the parameters, and what they have shown."""

    #: Since the last jump, newest first, and how many there have been in all.
    samples: tuple[_Sample, ...] = ()
    taken: int = 0
    #: The jumps that have come in a row, and whether the values have stayed the same for some steps.
    jumps: int = 0
    steady: bool = False
    #: The time at which values were last judged.
    judged: float = math.nan
    #: The values that were judged for the coming step, whether they are a jump, and whether one has been set since.
    present: _Sample | None = None
    jumped: bool = False
    changed: bool = False
    #: Whether `judge` and `commit` have anything to do.
    active: bool = False


class LoopForcing(Part[Samples]):
    """Judges each new set of values by whether the earlier ones predict it."""

    unsaved = ("present", "jumped", "changed", "active")

    def __init__(self, right_side: SolverRightSide, integrator: Integrator) -> None:
        self._right_side, self._integrator, self._ranks = right_side, integrator, integrator.equation.ranks
        self._fields, self._depth = right_side.forcing_fields, max(integrator.method.order + 1, 4)
        #: Whether F draws random numbers. None until that has been tried.
        self._random = None if right_side.volatile and integrator.method.order > 1 else False
        self.memory = Samples(active=bool(self._fields) or right_side.volatile)

    def note_change(self) -> None:
        self.remember(active=True, changed=True)

    def judge(self, negligible: float, size: float | None) -> None:
        """Say what the present values mean for the past, and let the right side extrapolate them. Collective.

        A relative miss that is `negligible` is no jump. Until the step's `size` is known, the loop may yet set a field.
        """
        if size and not negligible and self._is_random(size):
            self._integrator.continuity.forcing_is_rough(1)
        elif size or self.memory.changed:
            self.conclude(negligible)

    def conclude(self, negligible: float) -> None:
        """As `judge`, once the loop has set all that it will for the coming step."""
        integrator, continuity, time = self._integrator, self._integrator.continuity, self._integrator.time
        known = self.memory
        if not known.changed and known.present and known.present.time == time:
            return
        if not integrator.past.memory.gaps and known.judged != time:  # The run has restarted.
            known = self.memory = known._replace(samples=(), taken=0, steady=False)
        present = _Sample(time, self._present_values())
        moving = [i for i, x in enumerate(present.values) if any(x is not old.values[i] for old in known.samples)]
        jumped = any(self._is_jump(present, index, negligible) for index in moving)
        trusted = not jumped and known.taken >= 2 + min(known.jumps, _MOST_TRIALS)
        if jumped:
            continuity.forcing_jumped()
        elif moving and not known.changed:  # F at the present state was evaluated with a prediction.
            continuity.forcing_changed()
        rough = bool(moving) and not trusted and not (jumped and known.steady)
        useful_order = min(integrator.method.order, _ORDER_FOR_NOISE if known.jumps >= _NOISY else math.inf)
        continuity.forcing_is_rough(rough * int(useful_order))
        samples = present, *known.samples[: self._depth - 1]
        self._right_side.extrapolate(time, partial(self._predict, samples, moving) if moving and trusted else None)
        self.remember(judged=time, present=present, jumped=jumped, changed=False)

    def _present_values(self) -> list[np.ndarray]:
        return [self._right_side.parameters.copies[field].data for field in self._fields]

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

    def _predict(self, samples: tuple[_Sample, ...], indices: list[int], time: float) -> dict[int, np.ndarray]:
        origin = samples[0].time
        weights = value_weights(tuple(sample.time - origin for sample in samples), time - origin)
        # Summing changes, and not values, keeps the digits of a field that hardly moves.
        latest = samples[0].values
        return {
            i: latest[i] + sum(w * (x.values[i] - latest[i]) for w, x in zip(weights[1:], samples[1:])) for i in indices
        }

    def _is_jump(self, present: _Sample, index: int, negligible: float) -> bool:
        samples, values = self.memory.samples, present.values[index]
        if len(samples) == 1 and not self.memory.steady:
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
        samples, taken, jumps, steady, _, present, jumped, *_ = self.memory
        if present is None:
            return
        if jumped:
            samples, taken, jumps = (), 0, 0 if steady else jumps + 1
        # A very short step would leave two samples at almost one time.
        crowded = len(samples) > 1 and present.time - samples[0].time < 0.01 * (samples[0].time - samples[1].time)
        samples, taken = (present, *samples[crowded : self._depth]), taken + 1
        if len(samples) > 2 and all(x is y for old in samples[1:3] for x, y in zip(old.values, present.values)):
            self.memory = Samples(samples[:1], taken, steady=True, active=self._random is None)
            self._right_side.extrapolate(present.time, None)
        else:
            self.memory = Samples(samples, taken, jumps * (taken <= 2 * _MOST_TRIALS), active=True)

    def state_dict(self) -> StateDict:
        """The values let a resumed run notice a field that the script has set differently."""

        def vectors(values: list[np.ndarray]) -> list[Vector]:
            arrays = map(coefficients_of, self._fields, values)
            return [Vector(f"parameter {index}", array.ravel()) for index, array in enumerate(arrays)]

        samples = [{"time": time, "values": vectors(values)} for time, values in self.memory.samples]
        return {**super().state_dict(), "samples": samples}

    def load_state_dict(self, saved: StateDict) -> None:
        """Samples of None stand for a file that does not know its parameters, which are then taken to be as they were."""
        time, convert = self._integrator.time, self._right_side.parameters.from_coefficients
        self._right_side.extrapolate(time, None)
        if saved["samples"] is None:
            saved = {"samples": [_Sample(time - 1, self._present_values())], "steady": True}
        elif all(len(x["values"]) == len(self._fields) and None not in x["values"] for x in saved["samples"]):
            values = lambda sample: [convert(x, y.values) for x, y in zip(self._fields, sample["values"])]
            saved = {**saved, "samples": [_Sample(sample["time"], values(sample)) for sample in saved["samples"]]}
        else:
            saved = {}
            self._integrator.continuity.forcing_jumped()
        super().load_state_dict({**saved, "active": True, "changed": saved.get("steady", False)})
