"""The main loop of a long run."""

from __future__ import annotations

import math
import os
import signal
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..adapter.types import Solver
from ..errors import logger, require_integer, require_number
from ..stepping.control.stops import next_stop, same_time
from ..stepping.timestepper import Timestepper, timestepper_of
from .folder import RunFolder
from .history_file import is_recorded
from .progress import Progress
from .recorder import Diagnostic, HasDiagnostics, Recorder
from .step_rules import StepRule, StepSequence, Times, Timestep, chooser_of, may_ask_a_controller, rule_for

_CHECKPOINT_DUE, _OUT_OF_TIME, _TERMINATED, _INTERRUPTED = 1, 2, 4, 8
#: The diagnostics cost a little more than a step, so this keeps them to a few percent of the run.
_DIAGNOSTIC_STRIDE = 50


@dataclass(frozen=True)
class Run:
    """What `evolve` returns: whether it reached the stop time, and the history's series by name."""

    finished: bool
    history: dict[str, np.ndarray]


@dataclass
class _Signals:
    """The signals that this rank has received, as flags."""

    flags: int = 0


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
) -> Run:
    """Step to exactly the stop time, with a history, snapshots and checkpoints.

    It also stops, with a checkpoint, at `solver.stop_wall_time` and `solver.stop_iteration`. On SIGTERM or Ctrl-C it
    writes one, and then raises SystemExit or KeyboardInterrupt.

    Parameters
    ----------
    solver : InitialValueSolver
        Built with a scheme of this package.
    timestep : float, sequence of float, or controller
        A fixed step, which shrinks just enough to land on the output times; a sequence of steps; or anything with a
        `compute_timestep` method, or such a function. Numbers are taken at full order, with no controller.
    stop_time : float, optional
        By default `solver.stop_sim_time`, or the end of the sequence of steps.
    output : path, optional
        The directory for history.h5, checkpoint.h5 and snapshots/. Without it nothing is written.
    snapshots : float or sequence of float, optional
        An interval, or times such as `np.geomspace(0.1, 100, 31)`. The first and the last state are always written.
    diagnostics : dict, optional
        By name: Dedalus expressions whose value is one number, functions without arguments, or a `ModifiedEnergy`.
        The default is those of the problem's `GradientFlow` or model, and the controller's energy.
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

    Returns
    -------
    Run
        With `finished`, whether the stop time was reached, and `history`, a dict of arrays by name.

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
    if min(stop, solver.stop_wall_time, solver.stop_iteration) == math.inf and not isinstance(rule, StepSequence):
        raise ValueError("The run has no end. Give stop_time, or set solver.stop_sim_time.")
    if resume and (overwrite or output is None):
        raise ValueError("resume needs the output directory of the run, and does not go with overwrite.")
    if snapshots is not None and output is None:
        timestepper.ranks.warn_once("snapshots", "No snapshots are kept without a directory. Give output= too.")
    recorder = Recorder(timestepper, diagnostics)
    folder = RunFolder(timestepper, None if output is None else Path(output), recorder)
    stride = _DIAGNOSTIC_STRIDE if recorder.has_diagnostics else 1
    if history_stride is not None:
        stride = require_integer("history_stride", history_stride, 1)
    elif history_times is not None:
        stride = 0

    with folder.claimed(), _catching_signals() as signals:
        resumed = folder.begin(resume, overwrite)
        if resumed:
            timestepper.adapter.resume_cfl(chooser_of(timestep))
        if not may_ask_a_controller(timestep):
            timestepper.release_controller()
        if isinstance(rule, StepSequence):
            stop = rule.start_at(recorder.start_time, stop)
        if stop < integrator.time and not same_time(stop, integrator.time, timestepper.adapter.last_step):
            raise ValueError(f"stop_time = {stop:g} lies before the solver's time, {integrator.time:g}.")
        solver.stop_sim_time = stop
        folder.open_files(resumed)
        with Progress(recorder.start_time, stop, progress and timestepper.ranks.is_root) as shown:
            try:
                flags = _march(timestepper, rule, recorder, folder, schedules, stride, interval, signals, shown)
            except Exception:
                with suppress(OSError):
                    folder.write_history()  # It shows what led to the failure. The last checkpoint stays as it is.
                raise
            shown.show(integrator.time, solver.iteration, timestepper.adapter.last_step, last=True)
        finished = integrator.time >= stop or same_time(integrator.time, stop, timestepper.adapter.last_step)
        if finished or not flags:
            recorder.record()
            folder.snapshot()
            timestepper.adapter.fire_handlers(integrator.state, timestepper.adapter.last_step, solver.wall_time)
        folder.checkpoint()

    if not finished:
        logger.info("Stopped at t = %.10g%s", integrator.time, "" if output is None else f"; resume from {output}")
    if flags & _INTERRUPTED:
        raise KeyboardInterrupt
    if flags & _TERMINATED:
        raise SystemExit(128 + signal.SIGTERM)
    return Run(finished, recorder.series())


def _march(
    timestepper: Timestepper,
    rule: StepRule,
    recorder: Recorder,
    folder: RunFolder,
    schedules: tuple[Times, Times],
    stride: int,
    interval: float,
    signals: _Signals,
    progress: Progress,
) -> int:
    """Step until the run ends, and return the flags that ended it early."""
    solver, integrator, stop = timestepper.solver, timestepper.integrator, timestepper.solver.stop_sim_time
    if recorder.is_empty:
        recorder.record()
        folder.snapshot()
    checkpoint_due, target = timestepper.adapter.wall_time() + interval, -math.inf
    step = timestepper.adapter.last_step
    while (
        integrator.time < stop
        and not same_time(integrator.time, stop, step)
        and solver.iteration < solver.stop_iteration
    ):
        if integrator.time >= target:
            snapshot_time, record_time = (
                next_stop(integrator.time, stop, x.listed, x.intervals, step) for x in schedules
            )
            target = next_stop(
                integrator.time, snapshot_time, [record_time], timestepper.adapter.output_intervals(), step
            )
        step, end_time = rule(integrator.time, target)
        solver.step(step)
        if end_time is not None and end_time != integrator.time:
            timestepper.round_clock(end_time)
        if same_time(integrator.time, target, step):
            target = -math.inf
        if same_time(integrator.time, snapshot_time, step):
            recorder.record()
            folder.snapshot()
        elif same_time(integrator.time, record_time, step) or (stride and is_recorded(solver.iteration, stride)):
            recorder.record()
        progress.show(integrator.time, solver.iteration, step)

        flags = signals.flags
        if timestepper.ranks.is_root:
            now = timestepper.adapter.wall_time()
            flags |= _CHECKPOINT_DUE * (now >= checkpoint_due) | _OUT_OF_TIME * (now >= solver.stop_wall_time)
        flags = timestepper.ranks.union(int(flags))
        if flags > _CHECKPOINT_DUE:
            return flags
        if flags:
            folder.checkpoint()
            checkpoint_due = timestepper.adapter.wall_time() + interval
    return 0


@contextmanager
def _catching_signals() -> Iterator[_Signals]:
    """Turn SIGTERM and Ctrl-C into flags, so that all ranks stop after the same step. A second Ctrl-C acts at once."""
    signals = _Signals()

    def note(number: int, _: object) -> None:
        if number == signal.SIGINT and signals.flags & _INTERRUPTED:
            raise KeyboardInterrupt
        signals.flags |= _INTERRUPTED if number == signal.SIGINT else _TERMINATED

    caught = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, note) for number in caught}
    try:
        yield signals
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
