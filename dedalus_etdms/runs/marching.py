"""The loop of `evolve`: step, look inside the step, call back, and see whether to stop."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from ..adapter.types import Solver
from ..errors import NonFiniteStateError, StepSizeError, require_number
from ..stepping.control.stops import next_stop, same_time
from ..timestepper import Timestepper
from ..timestepper.interior import Interior
from .event_search import Events
from .outputs import Outputs
from .progress import Progress
from .signals import Signals
from .step_rules import StepRule, StepSequence

#: Flags beside those of the signals.
_CHECKPOINT_DUE, _OUT_OF_TIME = 1, 2
#: A step that fails just before an event is halved so often at most.
_MOST_HALVINGS = 20


@dataclass
class March:
    """If `lands`, steps end at the output times. Otherwise the outputs come from inside them."""

    timestepper: Timestepper
    interior: Interior
    rule: StepRule
    lands: bool
    outputs: Outputs
    events: Events
    callback: Callable[[Solver], object] | None

    @property
    def finished(self) -> bool:
        """Whether the run stands at its stop time, or at a terminal event."""
        timestepper = self.timestepper
        time, stop = timestepper.integrator.time, timestepper.solver.stop_sim_time
        return time >= stop or bool(self.events.stopped_by) or same_time(time, stop, timestepper.adapter.last_step)

    def run(self, checkpoint: Callable[[], None], interval: float, signals: Signals, progress: Progress) -> int:
        """Step until the run ends, with a checkpoint every `interval` seconds. Return the flags that ended it early."""
        timestepper, outputs = self.timestepper, self.outputs
        solver, integrator, adapter = timestepper.solver, timestepper.integrator, timestepper.adapter
        checkpoint_due, target, stop, step = adapter.wall_time() + interval, -math.inf, math.nan, adapter.last_step
        searches = bool(self.events)
        outputs.plan(integrator.time, step)
        while not self.finished and solver.iteration < solver.stop_iteration:
            if solver.stop_sim_time != stop:
                stop, target = self._new_stop(), -math.inf
            if integrator.time >= target:
                target = next_stop(
                    integrator.time, stop, [outputs.next_time] * self.lands, adapter.output_intervals(), step
                )
            step, end_time = self.rule(start := integrator.time, target)
            try:
                solver.step(step)
            except (NonFiniteStateError, StepSizeError):
                if not (step := self._step_toward_event(step)):
                    raise
                end_time = None
            if end_time is not None and end_time != integrator.time:
                timestepper.round_clock(end_time)
            if same_time(integrator.time, target, step):
                target = -math.inf
            end = self.events.search() if searches else integrator.time
            if outputs.next_time < end:
                outputs.take_inside(end, step)
            if end < integrator.time:
                self.interior.stop_at(end)
            if self.callback or self.events.due or timestepper.forcing.memory.active:
                self._let_the_user_edit(has_moved=end > start)
                if integrator.time != end:  # The user has set the clock.
                    outputs.plan(integrator.time, step)
                    target = -math.inf
            outputs.take_at_end(step)
            progress.show(integrator.time, solver.iteration, step)

            flags = signals.flags
            if timestepper.ranks.is_root:
                now = adapter.wall_time()
                flags |= _CHECKPOINT_DUE * (now >= checkpoint_due) | _OUT_OF_TIME * (now >= solver.stop_wall_time)
            flags = timestepper.ranks.union(int(flags))
            if flags > _CHECKPOINT_DUE:
                return flags
            if flags:
                checkpoint()
                checkpoint_due = adapter.wall_time() + interval
        return 0

    def _step_toward_event(self, failed: float) -> float:
        """F may end at an event that the failed step reached. Then take a shorter one and return it, or else return 0."""
        if (wait := self.events.wait()) < 2 * failed:
            for count in range(1, _MOST_HALVINGS + 1):
                with suppress(NonFiniteStateError, StepSizeError):
                    self.timestepper.solver.step(step := min(failed, wait or failed) / 2**count)
                    return step
        return 0.0

    def _let_the_user_edit(self, has_moved: bool) -> None:
        """The actions of the events that have just occurred come first, and then the callback."""
        timestepper, events = self.timestepper, self.events
        events.act()
        if self.callback and has_moved:
            self.callback(timestepper.solver)
        timestepper.settle()
        if self.callback and events:
            events.notice_edits()
            events.act()
        timestepper.solver.stop_sim_time = timestepper.ranks.min(self._stop_time())

    def _stop_time(self) -> float:
        return require_number("solver.stop_sim_time", self.timestepper.solver.stop_sim_time, infinite=True)

    def _new_stop(self) -> float:
        stop = self._stop_time()
        if isinstance(self.rule, StepSequence):
            self.rule.require_reach(stop)
        return stop
