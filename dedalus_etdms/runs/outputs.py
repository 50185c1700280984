"""When a run takes its records and its snapshots."""

from __future__ import annotations

import math

from ..stepping.control.stops import next_stop, same_time
from ..timestepper import Timestepper
from ..timestepper.interior import Interior
from .folder import RunFolder
from .history_file import is_recorded
from .recorder import Recorder
from .step_rules import Times


class Outputs:
    """A snapshot comes with a record. `stride` is the steps between further records, or 0 for none."""

    def __init__(
        self,
        timestepper: Timestepper,
        interior: Interior,
        recorder: Recorder,
        folder: RunFolder,
        schedules: tuple[Times, Times],
        stride: int,
    ) -> None:
        self._solver, self._integrator, self._interior = timestepper.solver, timestepper.integrator, interior
        self._recorder, self._folder, self._schedules, self._stride = recorder, folder, schedules, stride
        #: The time of the next snapshot, and of the next output of either kind.
        self._snapshot_time = self.next_time = math.inf

    def plan(self, time: float, step: float) -> None:
        """Find the first output after this time."""
        self._snapshot_time, record = (next_stop(time, math.inf, x.listed, x.intervals, step) for x in self._schedules)
        self.next_time = (
            self._snapshot_time if same_time(record, self._snapshot_time, step) else min(record, self._snapshot_time)
        )

    def take_inside(self, end: float, step: float) -> None:
        """Take those that are due in the latest step, before this time."""
        while (time := self.next_time) < end and not same_time(time, end, step):
            state = self._interior.state_at(time)
            self._recorder.record(state, time)
            if time == self._snapshot_time:
                with self._interior.showing(state, time):
                    self._folder.snapshot(inside_a_step=True)
            self.plan(time, step)

    def take_at_end(self, step: float) -> None:
        """Take what is due at the present state."""
        time = self._integrator.time
        if same_time(time, self.next_time, step):
            self.take_now(snapshot=self.next_time == self._snapshot_time)
            self.plan(time, step)
        elif self._stride and is_recorded(self._solver.iteration, self._stride):
            self.take_now(snapshot=False)

    def take_now(self, snapshot: bool = True) -> None:
        self._recorder.record(self._integrator.state, self._integrator.time)
        if snapshot:
            self._folder.snapshot()
