"""What F does between two steps: at a stop, or because the loop sets a parameter. No step's estimate can see that."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...errors import UnsupportedProblemError
from ..integrator import Integrator
from ..records import Part, Vector
from ..step import Step
from ..tolerance import Tolerance
from .jumps import LIKE_NOISE, Jumps

#: What a step misses in this first part of a run is soon outgrown, even if the solution starts from nothing.
_OUTSET = 1e-5
#: The longest step, as a part of the run, if F reads a parameter.
_LONGEST_UNSEEN = 0.05
#: Misses in units of the tolerance: the smallest that is real, the smallest that matters, and the smallest that gets a
#: warning.
_ROUND_OFF, _SIGNIFICANT, _FAR = 1e-4, 0.05, 30
#: The forcing is noise once its changes have turned back this many times more than they have gone on.
_REVERSALS = 10


class Misses(NamedTuple):
    """A *miss* is the error that the last step made, if F changed during it as much as it has since."""

    #: The one found before the present step, and the one found before the last, each with its size in tolerances.
    latest: Vector | None = None
    latest_size: float = 0.0
    previous: Vector | None = None
    previous_size: float = 0.0
    reversals: int = 0
    #: The time at which the controller took its first step.
    start: float = math.nan
    #: Whether a step has been taken in this process. A parameter that a new job sets is meant to jump.
    under_way: bool = False


class Changes(Part[Misses]):
    """Compares F at the present state with what the last step found there, and limits the next step accordingly."""

    unsaved = ("latest", "latest_size", "under_way")

    def __init__(
        self,
        integrator: Integrator,
        tolerance: Tolerance,
        jumps: Jumps,
        final_time: Callable[[], float],
        has_parameters: bool,
    ) -> None:
        self.memory = Misses()
        self._integrator, self._tolerance, self._equation = integrator, tolerance, integrator.equation
        self._jumps, self._final_time, self._has_parameters = jumps, final_time, has_parameters
        self._warned = False

    def longest_unseen(self) -> float:
        """A loop may switch a parameter on at any time, which only the start of the next step can show."""
        longest = _LONGEST_UNSEEN * (self._final_time() - self.memory.start)
        return longest if self._has_parameters and longest > 0 else math.inf

    def longest_step(self, size: float, order: int) -> float:
        """Look at what has happened to F since the last step, and return the size that the next one may have."""
        integrator, jumps, right_side = self._integrator, self._jumps, self._equation.right_side
        if jumps.has_landed and right_side.depends_on_time:  # F was evaluated on the near side of the stop.
            integrator.continuity.forcing_changed()
        if integrator.continuity.memory.known:
            return size
        miss, longest = self._miss(size), min(size, jumps.longest_after_stop())
        ratio = 0.0 if miss is None else self._tolerance.ratio(miss, integrator.state)
        _, _, previous, previous_ratio, *_ = self.memory
        if ratio > 1 and (jumps.has_landed or (previous is None and right_side.volatile)):
            integrator.continuity.forcing_jumped()
        if miss is None or ratio < _ROUND_OFF or jumps.has_landed:
            return longest
        self.remember(latest=Vector("variables", miss), latest_size=ratio)
        if previous is None:
            self._warn(ratio * self.memory.under_way)
            return longest
        self._check_for_noise(miss, previous.values, ratio)
        if not self.memory.reversals:
            self._warn(max(ratio, previous_ratio))
        return min(longest, integrator.memory.last_size * max(0.8 * ratio ** (-1 / (order + 1)), 0.2))

    def _miss(self, size: float) -> np.ndarray | None:
        integrator, last_size = self._integrator, self._integrator.memory.last_size
        before = integrator.past.present.copy() if integrator.continuity.memory.from_last_step else None
        self._equation.propagator.prepare(max(size, last_size))
        self._jumps.confine(integrator.time + size)
        integrator.evaluate_present()
        # If the change grew over the last step, about a third of it acted.
        return None if before is None else self._equation.response(last_size, (integrator.past.present - before) / 3)

    def _warn(self, ratio: float) -> None:
        time, start = self._integrator.time, self.memory.start
        if ratio > _FAR and not self._warned and not time - start < _OUTSET * (self._final_time() - start) < math.inf:
            self._warned = True
            self._equation.ranks.warn(
                f"Before t = {time:g} a step missed the tolerance by a factor of {min(ratio, 1e16):.3g} if the forcing that "
                "the loop sets moved inside it. Set initial_dt and max_dt below the forcing's time scale, or write it as a "
                "function of t. If it was meant to jump, put that time in stops."
            )

    def _check_for_noise(self, miss: np.ndarray, previous: np.ndarray, ratio: float) -> None:
        """Successive misses of a smooth forcing point the same way, and those of noise do not."""
        reversals = self.memory.reversals
        if not (self._integrator.continuity.memory.rough_order or self._equation.right_side.volatile):
            reversals = 0
        elif ratio > _SIGNIFICANT:
            products = [np.vdot(a, b).real for a, b in ((miss, previous), (miss, miss), (previous, previous))]
            along, *squares = self._equation.ranks.sum(np.array(products))
            reversals = max(reversals + (1 if along < 0.3 * np.sqrt(squares).prod() else -1), 0)
        self.remember(reversals=reversals % _REVERSALS)
        if reversals == _REVERSALS:
            raise UnsupportedProblemError(f"At t = {self._integrator.time:g} the forcing {LIKE_NOISE.format('step')}")

    def observe(self, step: Step) -> None:
        latest, size, _, _, reversals, start, _ = self.memory
        self.memory = Misses(None, 0.0, latest, size, reversals, step.start_time if math.isnan(start) else start, True)
        self._jumps.observe(step)
