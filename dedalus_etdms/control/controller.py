"""What all step-size controllers share: their place in the stepper, their bounds and their counters."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..errors import StepSizeError, require_number, require_positive
from ..timestepper import Proposal, stepper_of
from .stops import approach, next_stop


class Controller(ABC):
    """Finds an acceptable step by trials. The latest controller that was made for a solver is the one that it obeys.

    Attributes
    ----------
    accepted, rejected : int
        Steps taken, and trials thrown away.
    orders : collections.Counter
        The number of steps taken at each order.
    """

    #: The attributes that a checkpoint keeps.
    _SAVED: tuple[str, ...] = ("accepted", "rejected", "_next_step", "_warned_at_minimum", "_failed_checks")

    def __init__(self, solver: Any, min_dt: float, max_dt: float, stops: Iterable[float] = ()) -> None:
        self.solver = solver
        self._stepper = stepper_of(solver, type(self).__name__)
        self.min_dt = require_number("min_dt", min_dt, 0)
        self.max_dt = require_positive("max_dt", max_dt, infinite=True)
        if self.min_dt > self.max_dt:
            raise ValueError(f"min_dt = {min_dt} must not be larger than max_dt = {max_dt}.")
        if not isinstance(stops, Iterable):
            raise ValueError(f"stops must be a sequence of times, not {stops!r}.")
        self._stops = sorted(require_number("Each of the stops", stop) for stop in stops)
        self.accepted = self.rejected = 0
        self.orders: Counter[int] = Counter()
        self._next_step: float | None = None
        self._warned_at_minimum = False
        self._failed_checks = 0
        self._evaluations_before = self._stepper.rhs.evaluations

    def _attach(self) -> None:
        self._stepper.controller, self._stepper.pending = self, None
        if saved := self._stepper.bequests.get(type(self).__name__):
            self._recall(saved)

    def _memento(self) -> dict[str, Any]:
        """What a checkpoint keeps. Its keys are part of the file format."""
        saved = {name.lstrip("_"): getattr(self, name) for name in self._SAVED}
        return {**saved, "evaluations": self.evaluations, "orders": sorted(self.orders.items())}

    def _recall(self, saved: dict[str, Any]) -> None:
        for name in self._SAVED:
            setattr(self, name, saved[name.lstrip("_")])
        self.orders = Counter(dict(saved["orders"]))
        self._evaluations_before = self._stepper.rhs.evaluations - saved["evaluations"]

    @property
    def evaluations(self) -> int:
        """The evaluations of the right side since this controller was made, those of rejected trials included."""
        return self._stepper.rhs.evaluations - self._evaluations_before

    def compute_timestep(self) -> float:
        """Return a step that has passed its checks. `solver.step` of exactly this step costs next to nothing."""
        return self._step_toward(self.solver.stop_sim_time)

    def _step_toward(self, end: float) -> float:
        stepper = self._stepper
        if stepper.controller is not self:
            self._attach()
        stepper.synchronize()
        stop = next_stop(stepper.time, end, self._stops, stepper.adapter.output_intervals())
        if stepper.pending is None or stepper.pending.end_time > stop:
            try:
                with np.errstate(all="ignore"):  # A trial that overflows is only a rejection.
                    stepper.pending = self._find_step(stop)
            finally:
                stepper.adapter.restore(stepper.state)
        return stepper.pending.step

    @abstractmethod
    def _find_step(self, stop: float) -> Proposal:
        """Make trials until one is acceptable, going no further than `stop`."""

    @abstractmethod
    def _check(self, step: float) -> tuple[Proposal, str | None]:
        """Make a trial of exactly this step, and say what is wrong with it, if anything."""

    def _impose(self, step: float) -> Proposal:
        """The proposal for a step that this controller did not choose, or chose for another state."""
        with np.errstate(all="ignore"):
            proposal, fault = self._check(step)
        if fault and proposal.finite:
            self._failed_checks += 1
            if math.log10(self._failed_checks).is_integer():
                self._stepper.ranks.warn(
                    f"The step of {step:g} from t = {self._stepper.time:g} {fault} (failure {self._failed_checks}; the "
                    f"next warning comes at {10 * self._failed_checks}). Call compute_timestep() after any change to "
                    "the state or the parameters, and step by no more than it returns."
                )
        return proposal

    def _committed(self, proposal: Proposal) -> None:
        self.accepted += 1
        self.orders[proposal.order] += 1

    def _propose(self, step: float, stop: float, order: int | None = None) -> Proposal:
        stepper = self._stepper
        if step < 2 * math.ulp(stepper.time) or step < 1e-100:
            raise StepSizeError(
                f"At t = {stepper.time:.17g} the step fell to {step:.3g}, the spacing of the clock. The solution may "
                "blow up there, or its forcing jump. Loosen rtol or atol, or set min_dt to go on regardless."
            )
        step, end_time = approach(step, stepper.time, stop)
        proposal = stepper.propose(step, order)
        proposal.end_time = end_time
        if not proposal.finite and not stepper.ranks.all(np.isfinite(stepper.history.current).all()):
            raise stepper.not_finite(step)
        return proposal

    def _accept_at_minimum(self, proposal: Proposal, error: float) -> None:
        if not math.isfinite(error):
            raise self._stepper.not_finite(proposal.step)
        if not self._warned_at_minimum:
            self._warned_at_minimum = True
            self._stepper.ranks.warn(
                f"At t = {self._stepper.time:g} the error is {error:.3g} times the tolerance at min_dt = {self.min_dt:g}. "
                "Going on, with no further warning; lower min_dt to meet the tolerance."
            )
