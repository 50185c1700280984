"""One call that borrows a solver: it shows progress, heeds Ctrl-C on all ranks at once, and gives the solver back."""

from __future__ import annotations

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..adapter.types import Solver
from ..runs.signals import TERMINATED, Signals, catching_signals
from ..timestepper import Timestepper, timestepper_of

_LOG_INTERVAL = 5.0


class Call:
    """The searches work on copies of `state`, at this `time`."""

    def __init__(self, timestepper: Timestepper, name: str, signals: Signals) -> None:
        self.timestepper, self._name, self._signals = timestepper, name, signals
        self.state, self.time = timestepper.integrator.state.copy(), timestepper.integrator.time
        self._earlier_evaluations = timestepper.rhs.evaluations
        #: Those of other things than F, such as an energy.
        self.other_evaluations = 0
        #: What the next line of progress says.
        self.status = "starting"
        self._due = time.monotonic() + _LOG_INTERVAL

    @property
    def evaluations(self) -> int:
        return self.timestepper.rhs.evaluations - self._earlier_evaluations + self.other_evaluations

    def check_in(self) -> None:
        """Call it often. Collective."""
        if flags := self.timestepper.ranks.union(self._signals.flags):
            raise SystemExit(128 + signal.SIGTERM) if flags & TERMINATED else KeyboardInterrupt
        if time.monotonic() > self._due:
            self.timestepper.ranks.inform(f"{self._name}: {self.status}")
            self._due = time.monotonic() + _LOG_INTERVAL


@contextmanager
def borrowing(solver: Solver, name: str) -> Iterator[Call]:
    """For the public function of this name. Afterwards the fields are as they were."""
    timestepper = timestepper_of(solver, name)
    timestepper.synchronize()
    if not timestepper.ranks.all(np.isfinite(timestepper.integrator.state).all()):
        raise ValueError(f"{name} starts from the fields, which hold NaN or infinity. Give them finite values.")
    # A trial that overflows has only failed.
    with catching_signals() as signals, np.errstate(all="ignore"):
        try:
            yield Call(timestepper, name, signals)
            if timestepper.ranks.any(signals.flags & TERMINATED):  # It came after the last `check_in`.
                raise SystemExit(128 + signal.SIGTERM)
        finally:
            timestepper.adapter.restore(timestepper.integrator.state)
