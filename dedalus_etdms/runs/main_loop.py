"""The main loop of a long run."""

from __future__ import annotations

import math
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dedalus.public as d3
import numpy as np

from ..control.stops import next_stop, same_time
from ..errors import logger, require_integer, require_number
from ..timestepper import Stepper, stepper_of
from .history_file import FIXED_COLUMNS, is_recorded
from .pacing import Pace, StepSequence, Times, pace_for
from .progress import Progress
from .recorder import Recorder

_CHECKPOINT_DUE, _OUT_OF_TIME, _TERMINATED, _INTERRUPTED = 1, 2, 4, 8
#: The diagnostics cost a little more than a step, so this keeps them to a few percent of the run.
_DIAGNOSTIC_STRIDE = 50


@dataclass(frozen=True)
class Run:
    """What `evolve` returns: whether it reached the stop time, and the history's series by name."""

    finished: bool
    history: dict[str, np.ndarray]


def evolve(
    solver: Any,
    timestep: Any,
    *,
    stop_time: float | None = None,
    output: str | os.PathLike[str] | None = None,
    snapshots: Any = None,
    diagnostics: Any = None,
    history_times: Any = None,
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
        Built with an ETDMS scheme.
    timestep : float, sequence of float, or controller
        A fixed step, which shrinks just enough to land on the output times; a mesh of steps; or anything with a
        `compute_timestep` method, or such a function.
    stop_time : float, optional
        By default `solver.stop_sim_time`, or the end of the mesh.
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
    """
    stepper = stepper_of(solver, "evolve")
    pace = pace_for(timestep, solver)
    schedules = Times("snapshots", snapshots), Times("history_times", history_times)
    interval = require_number("checkpoint_interval", checkpoint_interval, 0, infinite=True)
    stop = require_number("stop_time", solver.stop_sim_time if stop_time is None else stop_time, infinite=True)
    if min(stop, solver.stop_wall_time, solver.stop_iteration) == math.inf and not isinstance(pace, StepSequence):
        raise ValueError("The run has no end. Give stop_time, or set solver.stop_sim_time.")
    if resume and (overwrite or output is None):
        raise ValueError("resume needs the output directory of the run, and does not go with overwrite.")
    recorder = Recorder(stepper, None if output is None else Path(output), diagnostics)
    stride = _DIAGNOSTIC_STRIDE if len(recorder.columns) > len(FIXED_COLUMNS) else 1
    if history_stride is not None:
        stride = require_integer("history_stride", history_stride, 1)
    elif history_times is not None:
        stride = 0

    with _catching_signals() as signals:
        resumed = recorder.begin(resume, overwrite)
        if resumed and solver.dt and isinstance(cfl := getattr(timestep, "__self__", timestep), d3.CFL):
            cfl.stored_dt = solver.dt
        if isinstance(pace, StepSequence):
            stop = pace.start_at(recorder.start_time, stop)
        if stop < stepper.time and not same_time(stop, stepper.time):
            raise ValueError(f"stop_time = {stop:g} lies before the solver's time, {stepper.time:g}.")
        solver.stop_sim_time = stop
        recorder.open_files(resumed)
        with Progress(recorder.start_time, stop, progress and stepper.ranks.is_root) as shown:
            try:
                flags = _march(stepper, pace, recorder, schedules, stride, interval, signals, shown)
            except Exception:
                with suppress(OSError):
                    recorder.write_history()  # It shows what led to the failure. The last checkpoint stays as it is.
                raise
            shown.show(stepper.time, solver.iteration, getattr(solver, "dt", 0), last=True)
        finished = stepper.time >= stop or same_time(stepper.time, stop)
        if finished or not flags:
            recorder.snapshot()
            stepper.adapter.fire_handlers(stepper.state, getattr(solver, "dt", 0), solver.wall_time)
        recorder.checkpoint()

    if not finished:
        logger.info("Stopped at t = %.10g%s", stepper.time, "" if output is None else f"; resume from {output}")
    if flags & _INTERRUPTED:
        raise KeyboardInterrupt
    if flags & _TERMINATED:
        raise SystemExit(128 + signal.SIGTERM)
    return Run(finished, recorder.series())


def _march(
    stepper: Stepper,
    pace: Pace,
    recorder: Recorder,
    schedules: tuple[Times, Times],
    stride: int,
    interval: float,
    signals: list[int],
    progress: Progress,
) -> int:
    """Step until the run ends, and return the flags that ended it early."""
    solver, stop = stepper.solver, stepper.solver.stop_sim_time
    if recorder.is_empty:
        recorder.snapshot()
    checkpoint_due, target = time.time() + interval, -math.inf
    while stepper.time < stop and not same_time(stepper.time, stop) and solver.iteration < solver.stop_iteration:
        if stepper.time >= target:
            snapshot_time, record_time = (next_stop(stepper.time, stop, x.listed, x.intervals) for x in schedules)
            target = next_stop(stepper.time, snapshot_time, [record_time], stepper.adapter.output_intervals())
        step, stepper.end_time = pace(stepper.time, target)
        solver.step(step)
        if same_time(stepper.time, target):
            target = -math.inf
        if same_time(stepper.time, snapshot_time):
            recorder.snapshot()
        elif same_time(stepper.time, record_time) or (stride and is_recorded(solver.iteration, stride)):
            recorder.record()
        progress.show(stepper.time, solver.iteration, step)

        flags, now = signals[0], time.time()
        if stepper.ranks.is_root:
            flags |= _CHECKPOINT_DUE * (now >= checkpoint_due) | _OUT_OF_TIME * (
                now - solver.init_time >= solver.stop_wall_time
            )
        flags = stepper.ranks.union(int(flags))
        if flags > _CHECKPOINT_DUE:
            return flags
        if flags:
            recorder.checkpoint()
            checkpoint_due = time.time() + interval
    return 0


@contextmanager
def _catching_signals() -> Iterator[list[int]]:
    """Turn SIGTERM and Ctrl-C into flags, so that all ranks stop after the same step. A second Ctrl-C acts at once."""
    flags = [0]

    def note(number: int, _: Any) -> None:
        if number == signal.SIGINT and flags[0] & _INTERRUPTED:
            raise KeyboardInterrupt
        flags[0] |= _INTERRUPTED if number == signal.SIGINT else _TERMINATED

    caught = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, note) for number in caught}
    try:
        yield flags
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
