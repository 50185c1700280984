"""What the controllers share: bounds on the step, counters, and the step that is on offer."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ...errors import StepSizeError
from ..integrator import Integrator
from ..methods import Method
from ..records import StateDict
from ..step import Step
from .stops import approach


class TrialController(ABC):
    """Finds an acceptable step by trials."""

    checkpoint_key: str
    negligible = 0.0

    def __init__(self, integrator: Integrator, min_dt: float, max_dt: float) -> None:
        self.min_dt, self.max_dt = min_dt, max_dt
        self.accepted = self.rejected = 0
        self.orders: Counter[int] = Counter()
        self._integrator, self._ranks = integrator, integrator.equation.ranks
        self._offered: Step | None = None
        #: The time of the latest trials, and the objects that decide on steps, each with its attributes from before those.
        self._before: tuple[float, list[tuple[object, dict[str, object]]]] = math.nan, []
        self._next_size: float | None = None
        self._warned_at_minimum = False
        self._failed_checks = 0
        self._evaluations_before = integrator.equation.right_side.evaluations

    @property
    def evaluations(self) -> int:
        return self._integrator.equation.right_side.evaluations - self._evaluations_before

    def offer(self, stop: float) -> Step:
        step = self._offered
        if step is None or step.expired or step.end_time > stop:
            self._remember()
            with np.errstate(all="ignore"):  # A trial that overflows is only a rejection.
                step = self._offered = self._find_step(stop)
        return step

    def impose(self, size: float) -> Step:
        step = self._offered
        if step is not None and step.size == size and not step.expired:
            return step
        self._remember()
        with np.errstate(all="ignore"):
            step, fault = self._check(size)
        if fault and step.finite:
            self._failed_checks += 1
            if math.log10(self._failed_checks).is_integer():
                self._ranks.warn(
                    f"The step of {size:g} from t = {step.start_time:g} {fault} (failure {self._failed_checks}; the "
                    f"next warning comes at {10 * self._failed_checks}). Call compute_timestep() after any change to "
                    "the state or the parameters, and step by no more than it returns. To step without the "
                    "controller, call its detach()."
                )
        return step

    def _deciders(self) -> Sequence[object]:
        return (self,)

    def _remember(self) -> None:
        self._before = math.nan, []  # Otherwise each copy would hold the one before it.
        self._before = self._integrator.time, [(part, vars(part).copy()) for part in self._deciders()]

    def take_back(self) -> None:
        time, parts = self._before
        for part, attributes in parts if time == self._integrator.time else ():
            vars(part).update(attributes)
        self._offered = None

    def size_of_edit(self, change: np.ndarray) -> float:
        return math.inf

    def observe(self, step: Step) -> None:
        self._offered = None
        self.accepted += 1
        self.orders[step.order] += 1

    @abstractmethod
    def _find_step(self, stop: float) -> Step:
        """Make trials until one is acceptable, going no further than `stop`."""

    @abstractmethod
    def _check(self, size: float) -> tuple[Step, str | None]:
        """Make a trial of exactly this size, and say what is wrong with it, if anything."""

    def _propose(self, size: float, stop: float, order: int | None = None, method: Method | None = None) -> Step:
        """A trial of at most this size, which does not pass `stop`."""
        integrator = self._integrator
        if size < 2 * math.ulp(integrator.time) or size < 1e-100:
            raise StepSizeError(
                f"At t = {integrator.time:.17g} the step fell to {size:.3g}, the spacing of the clock. The solution may "
                "blow up there, or its forcing jump. Loosen rtol or atol, or set min_dt to go on regardless."
            )
        size, end_time = approach(size, integrator.time, stop)
        self._confine(end_time)
        step = integrator.propose(size, order, method)
        step.end_time = end_time
        if not step.finite and not integrator.present_is_finite():
            raise integrator.non_finite_error(size)
        return step

    def _confine(self, end_time: float) -> None:  # noqa: B027
        """Called before each trial, with the time at which it ends."""

    def _accept_at_minimum(self, step: Step, error: float) -> None:
        if not math.isfinite(error):
            raise self._integrator.non_finite_error(step.size)
        if not self._warned_at_minimum:
            self._warned_at_minimum = True
            self._ranks.warn(
                f"At t = {step.start_time:g} the error is {error:.3g} times the tolerance at min_dt = {self.min_dt:g}. "
                "Going on, with no further warning; lower min_dt to meet the tolerance."
            )

    def state_dict(self) -> StateDict:
        return {
            "accepted": self.accepted,
            "rejected": self.rejected,
            "evaluations": self.evaluations,
            "orders": sorted(self.orders.items()),
            "next_step": self._next_size,
            "warned_at_minimum": self._warned_at_minimum,
            "failed_checks": self._failed_checks,
        }

    def load_state_dict(self, saved: StateDict) -> None:
        self.accepted, self.rejected, self.orders = saved["accepted"], saved["rejected"], Counter(dict(saved["orders"]))
        self._evaluations_before = self._integrator.equation.right_side.evaluations - saved["evaluations"]
        self._next_size = saved["next_step"]
        self._warned_at_minimum, self._failed_checks = saved["warned_at_minimum"], saved["failed_checks"]
