"""What the controllers share: bounds on the step, counters, and the step that is on offer."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from ...errors import StepSizeError
from ..integrator import Integrator
from ..records import Part
from ..step import Step
from .decision import Plan
from .stops import approach
from .tally import Tally


class Controller(Part[Plan], ABC):
    """Finds an acceptable step by trials."""

    #: The name of its parts in a checkpoint.
    checkpoint_key: str
    #: A relative change of a parameter that is far below the tolerance.
    negligible = 0.0

    def __init__(self, integrator: Integrator, min_dt: float, max_dt: float, plan: Plan) -> None:
        self.min_dt, self.max_dt, self.memory = min_dt, max_dt, plan
        self._integrator, self._ranks = integrator, integrator.equation.ranks
        self.tally = Tally(integrator.equation.right_side)
        self.parts: dict[str, Part] = {"plan": self, "tally": self.tally}
        #: The step that was offered or checked last, and the plan that follows if it is taken.
        self._offered: Step | None = None
        self._sequel = plan
        self._warnings: set[str] = set()
        self._failed_checks = 0

    def _is_on_offer(self, step: Step) -> bool:
        return not step.expired and step.start is self._integrator.memory.state

    def offer(self, stop: float) -> Step:
        """An acceptable step that ends no later than `stop`. Asking again costs nothing."""
        step = self._offered
        if step is None or not self._is_on_offer(step) or step.end_time > stop:
            with np.errstate(all="ignore"):  # A trial that overflows is only a rejection.
                step = self._offered = self._find_step(stop)
        return step

    def impose(self, size: float) -> Step:
        """The step of exactly this size: the one on offer, or else a new one, with a warning if it fails its check."""
        step = self._offered
        if step is not None and step.size == size and self._is_on_offer(step):
            return step
        with np.errstate(all="ignore"):
            step, energy_rose = self._check(size)
        if step.finite and (step.error > 1 or energy_rose):
            self._failed_checks += 1
            if math.log10(self._failed_checks).is_integer():
                fault = (
                    f"fails the tolerance by a factor of {step.error:.3g}" if step.error > 1 else "raises the energy"
                )
                self._ranks.warn(
                    f"The step of {size:g} from t = {step.start_time:g} {fault} (failure {self._failed_checks}; the "
                    f"next warning comes at {10 * self._failed_checks}). Call compute_timestep() after any change to "
                    "the state or the parameters, and step by no more than it returns. To step without the "
                    "controller, call its detach()."
                )
        return step

    def size_of_edit(self, change: np.ndarray) -> float:
        """A change of the state in units of the tolerance. Collective."""
        return math.inf

    def observe(self, step: Step) -> None:
        """The step from `offer` or `impose` is about to be committed."""
        self.memory = self._sequel
        self.tally.count(step)

    @abstractmethod
    def _find_step(self, stop: float) -> Step:
        """Make trials until one is acceptable, going no further than `stop`."""

    @abstractmethod
    def _check(self, size: float) -> tuple[Step, bool]:
        """Make and assess a trial of exactly this size, and tell whether it raises the energy."""

    def _approach(self, size: float, stop: float) -> tuple[float, float]:
        """A size that is at most this one and does not pass `stop`, and the time at which it ends."""
        time = self._integrator.memory.time
        if size < 2 * math.ulp(time) or size < 1e-100:
            raise StepSizeError(
                f"At t = {time:.17g} the step fell to {size:.3g}, the spacing of the clock. The solution may "
                "blow up there or leave the domain of a function, or its forcing jump. End the run there with an Event, "
                "loosen rtol or atol, or set min_dt to go on regardless."
            )
        return approach(size, time, stop)

    def _ending_at(self, end_time: float, step: Step) -> Step:
        """The trial, whose sum of time and size may have missed a stop by round-off."""
        step.end_time = end_time
        if not step.finite and not self._integrator.present_is_finite():
            raise self._integrator.non_finite_error(step.size)
        return step

    def _accept_at_minimum(self, step: Step) -> None:
        if not math.isfinite(step.error):
            raise self._integrator.non_finite_error(step.size)
        self._warn_once(
            "min_dt",
            f"At t = {step.start_time:g} the error is {step.error:.3g} times the tolerance at min_dt = {self.min_dt:g}. "
            "Going on, with no further warning; lower min_dt to meet the tolerance.",
        )

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warnings:
            self._warnings.add(topic)
            self._ranks.warn(message)
