"""`evolve`: a whole run, with its outputs, its events and its checkpoints."""

from __future__ import annotations

import math
import os
import signal
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..adapter.types import Solver
from ..errors import logger, require_integer, require_number
from ..stepping.control.stops import same_time
from ..timestepper import timestepper_of
from ..timestepper.controllers import SolverController
from ..timestepper.interior import Interior
from .adjustments import STOP_TIME, Adjustments
from .checkpoint import has_written_checkpoint
from .diagnostics import Diagnostic, HasDiagnostics
from .event_search import Events
from .events import Event, SteadyState
from .folder import RunFolder
from .marching import March
from .outputs import Outputs
from .progress import Progress
from .recorder import Recorder
from .signals import INTERRUPTED, TERMINATED, catching_signals
from .step_rules import StepSequence, Times, Timestep, chooser_of, may_ask_a_controller, rule_for

#: The diagnostics cost a little more than a step, so this keeps them to a few percent of the run.
_DIAGNOSTIC_STRIDE = 50


@dataclass(frozen=True)
class Run:
    """What `evolve` returns.

    Parameters
    ----------
    finished : bool
        Whether the run reached its stop time or a terminal event.
    history : dict of ndarray
        The records by name, as `read_history` gives them.
    events : dict of list
        For each event, the times at which it occurred, also before the run was resumed.
    stopped_by : str or None
        The name of the terminal event that ended the run. If several coincide, this is the first, and `events` has all.

    Examples
    --------
    >>> solver = etd.models.NSS(shape=(8, 8)).problem.build_solver(etd.ETDMS4)
    >>> run = etd.evolve(solver, 0.01, stop_time=0.1, progress=False)
    >>> run.finished, run.events, run.stopped_by
    (True, {}, None)
    """

    finished: bool
    history: dict[str, np.ndarray]
    events: dict[str, list[float]] = field(default_factory=dict)
    stopped_by: str | None = None


def evolve(
    solver: Solver,
    timestep: Timestep,
    *,
    stop_time: float | None = None,
    output: str | os.PathLike[str] | None = None,
    snapshots: float | Sequence[float] | np.ndarray | None = None,
    diagnostics: Mapping[str, Diagnostic] | HasDiagnostics | None = None,
    history_times: float | Sequence[float] | np.ndarray | None = None,
    history_stride: int | None = None,
    checkpoint_interval: float = 600,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    events: Mapping[str, Event | SteadyState] | None = None,
    callback: Callable[[Solver], object] | None = None,
) -> Run:
    """Step to exactly the stop time, with a history, snapshots and checkpoints.

    It also stops, with a checkpoint, at `solver.stop_wall_time` and `solver.stop_iteration`. On SIGTERM or Ctrl-C it
    writes one, and then raises SystemExit or KeyboardInterrupt. It locks `output` against other jobs. An error on only
    some ranks aborts the job after ten seconds.

    Parameters
    ----------
    solver : InitialValueSolver
        Built with a scheme of this package.
    timestep : float, sequence of float, or controller
        A fixed step, which shrinks just enough to land on the output times; a sequence of steps; or anything with a
        `compute_timestep` method, or such a function. Numbers are taken at full order, with no controller.
        Under `Adaptive` and `EulerComparison` the outputs come from inside the steps. Other steps land on them.
    stop_time : float, optional
        By default `solver.stop_sim_time`, or the end of the sequence of steps.
    output : path, optional
        The directory for history.h5, checkpoint.h5 and snapshots/. Without it nothing is written.
    snapshots : float or sequence of float, optional
        An interval, or times such as `np.geomspace(0.1, 100, 31)`. The first and the last state are always written.
    diagnostics : dict, optional
        By name: Dedalus expressions whose value is one number, functions without arguments that return a number or
        an array, or a `ModifiedEnergy`. The default is those of the problem's `GradientFlow` or model, and the
        controller's energy.
    history_times : float or sequence of float, optional
        An interval or times for the history's records, in place of a stride.
    history_stride : int, optional
        The steps between records at first; it doubles as the run grows. By default 50 with diagnostics, else 1.
    checkpoint_interval : float
        Seconds of wall time.
    resume, overwrite : bool
        Go on from the checkpoint in `output` if there is one; or replace the results there.
    progress : bool
        Whether to show a bar on a terminal, or else log a line every few seconds.
    events : dict, optional
        An `Event` or a `SteadyState` by name. Each is located inside its step.
    callback : function, optional
        It is called with the solver after each step, on every rank. It may edit the fields and the parameters, and
        change `solver.stop_sim_time`. A checkpoint keeps what it has set.

    Returns
    -------
    Run
        Whether it finished, its history, and the times of the events.

    Examples
    --------
    >>> solver = etd.models.NSS(shape=(8, 8)).problem.build_solver(etd.ETDMS4)
    >>> run = etd.evolve(solver, etd.Adaptive(solver), stop_time=1, progress=False)
    >>> run.finished, float(run.history["time"][-1])
    (True, 1.0)
    """
    timestepper = timestepper_of(solver, "evolve")
    integrator, rule = timestepper.integrator, rule_for(timestep, timestepper.adapter)
    schedules = Times("snapshots", snapshots), Times("history_times", history_times)
    interval = require_number("checkpoint_interval", checkpoint_interval, 0, infinite=True)
    stop = require_number("stop_time", solver.stop_sim_time if stop_time is None else stop_time, infinite=True)
    if not (callback is None or callable(callback)):
        raise ValueError(f"callback must be a function that takes the solver, not {callback!r}.")
    interior = Interior(timestepper)
    searched = Events(events, timestepper, interior)
    can_end = isinstance(rule, StepSequence) or callback or searched.can_end_the_run
    if min(stop, solver.stop_wall_time, solver.stop_iteration) == math.inf and not can_end:
        raise ValueError("The run has no end. Give stop_time, or set solver.stop_sim_time.")
    if resume and (overwrite or output is None):
        raise ValueError("resume needs the output directory of the run, and does not go with overwrite.")
    if snapshots is not None and output is None:
        timestepper.ranks.warn_once("snapshots", "No snapshots are kept without a directory. Give output= too.")
    recorder = Recorder(timestepper, interior, diagnostics, searched)
    may_edit = output is not None and (callback is not None or searched.has_actions)
    adjustments = Adjustments(timestepper, chooser_of(timestep), recorder.expressions + searched.expressions, may_edit)
    folder = RunFolder(timestepper, None if output is None else Path(output), recorder, adjustments)
    stride = _DIAGNOSTIC_STRIDE if recorder.has_diagnostics else 1
    if history_stride is not None:
        stride = require_integer("history_stride", history_stride, 1)
    elif history_times is not None:
        stride = 0
    outputs = Outputs(timestepper, interior, recorder, folder, schedules, stride)
    lands = recorder.needs_whole_steps or not isinstance(chooser_of(timestep), SolverController)
    march = March(timestepper, interior, rule, lands, outputs, searched, callback)

    with folder.claimed(), catching_signals() as signals:
        resumed = folder.begin(resume, overwrite)
        if resumed:
            timestepper.adapter.resume_cfl(chooser_of(timestep))
        if goes_on := has_written_checkpoint(timestepper):  # The same script calls again, to go on from its event.
            searched.stopped_by = None
        if not may_ask_a_controller(timestep):
            timestepper.release_controller()
        if isinstance(rule, StepSequence):
            stop = rule.start_at(recorder.start_time, stop)
        earlier_stop, solver.stop_sim_time = solver.stop_sim_time, stop
        is_past = stop < integrator.time and not same_time(stop, integrator.time, timestepper.adapter.last_step)
        if STOP_TIME not in adjustments.begin(goes_on) and is_past:
            solver.stop_sim_time = earlier_stop
            raise ValueError(f"stop_time = {stop:g} lies before the solver's time, {integrator.time:g}.")
        shows = progress and timestepper.ranks.is_root
        with searched.watching(), Progress(recorder.start_time, solver.stop_sim_time, shows) as shown:
            folder.open_files(resumed)
            try:
                if recorder.is_empty:
                    outputs.take_now()
                flags = march.run(folder.checkpoint, interval, signals, shown)
            except Exception:
                with suppress(OSError):
                    folder.write_history()  # It shows what led to the failure. The last checkpoint stays as it is.
                raise
            shown.show(integrator.time, solver.iteration, timestepper.adapter.last_step, last=True)
            if march.finished or not flags:
                outputs.take_now()
                timestepper.adapter.fire_handlers(integrator.state, timestepper.adapter.last_step, solver.wall_time)
            folder.checkpoint()

    if not march.finished:
        logger.info("Stopped at t = %.10g%s", integrator.time, "" if output is None else f"; resume from {output}")
    if flags & INTERRUPTED:
        raise KeyboardInterrupt
    if flags & TERMINATED:
        raise SystemExit(128 + signal.SIGTERM)
    return Run(march.finished, recorder.series(), searched.times, searched.stopped_by)
