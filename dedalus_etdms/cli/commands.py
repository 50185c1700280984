"""The subcommands and their options."""

from __future__ import annotations

import argparse
import logging
import sys
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ..adapter.types import Solver
from ..errors import NonFiniteStateError, StepSizeError, require_number
from ..models import Model
from ..parallel.ranks import Ranks
from ..runs import SteadyState, evolve, load_checkpoint, plot
from ..runs.checkpoint import keep_settings
from ..runs.folder import CHECKPOINT, holds_results
from ..runs.lock import locked
from ..timestepper import ETDMS, Adaptive
from . import catalogue, initial_data
from . import settings as run_settings
from .model_file import naming_the_line
from .resuming import clear, settings_to_resume
from .selection import Selection


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dedalus-etdms", description="Run and draw gradient flows, also under mpiexec."
    )
    commands = parser.add_subparsers(dest="command", required=True)

    run = commands.add_parser("run", help="run a model, and draw the results")
    run.set_defaults(action=_run)
    run.add_argument("model", help=f"{', '.join(catalogue.MODELS)}; or your own, as FILE.py or FILE.py:CLASS")
    run.add_argument("--output", type=Path, metavar="DIR", help="where the results go (default: output/MODEL)")
    run.add_argument(
        "--order", type=int, help="the highest order (default: 4, or 2 with --regularize or a temperature)"
    )
    stepping = run.add_mutually_exclusive_group()
    stepping.add_argument("--dt", type=float, help="a fixed step, which a temperature needs")
    stepping.add_argument(
        "--rtol", type=float, help="the tolerance of adaptive steps, which never raise the energy (default: 1e-4)"
    )
    run.add_argument("--regularize", action="store_true", default=None, help="add the model's Dupont-Douglas term")
    run.add_argument("--resolution", nargs="+", metavar="N", help="modes along each axis, such as 256 or 64x64x64")
    run.add_argument(
        "--dimensions", type=int, choices=(1, 2, 3), help="the axes that a single size stands for (default: 2)"
    )
    run.add_argument("--boundary", nargs="+", metavar="KIND", help="periodic, no-flux or wall, or one for each axis")
    run.add_argument("--stop-time", type=float, metavar="T")
    run.add_argument(
        "--until-steady",
        type=float,
        nargs="?",
        const=run_settings.DEFAULT_TOLERANCE,
        metavar="TOLERANCE",
        help="stop once the RMS of du/dt is below this (default: 1e-6 over the model's usual stop time)",
    )
    run.add_argument("--seed", type=int, help="of the initial and the thermal noise")
    run.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=NUMBER",
        help="a parameter, such as temperature=0.1 or length=200x100",
    )
    run.add_argument(
        "--initial", metavar="FILE", help="initial data: a Dedalus snapshot, .npy, .npz, .mat or a text table"
    )
    run.add_argument(
        "--initial-name", metavar="NAME", help="which array of FILE, one for each field; 'u(t,x)' also names its axes"
    )
    run.add_argument(
        "--initial-time", type=float, metavar="T", help="which time of a history in FILE (default: the last)"
    )
    run.add_argument("--snapshots", type=int, metavar="COUNT", help="how many, evenly in log t (default: 25)")
    run.add_argument("--checkpoint-interval", type=float, default=600, metavar="SECONDS")
    run.add_argument(
        "--wall-time", type=float, default=np.inf, metavar="SECONDS", help="stop after this, with a checkpoint"
    )
    existing = run.add_mutually_exclusive_group()
    existing.add_argument("--resume", action="store_true", help="go on with the run in DIR, if there is one")
    existing.add_argument("--overwrite", action="store_true", help="replace the results in DIR")

    draw = commands.add_parser("plot", help="draw the run in a directory")
    draw.set_defaults(action=lambda options, ranks: _draw(options.directory, ranks, options.field, options.window))
    draw.add_argument("directory", type=Path, metavar="DIR")
    draw.add_argument("--field", help="the variable to show")
    draw.add_argument("--window", type=float, nargs=2, metavar=("FROM", "TO"), help="the times for the scaling laws")

    listing = commands.add_parser("models", help="list the models and their parameters")
    listing.set_defaults(action=lambda _, ranks: ranks.is_root and print(catalogue.listing()))
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options, ranks = _parser().parse_args(arguments), Ranks(MPI.COMM_WORLD)
    logging.getLogger("subsystems").setLevel(logging.WARNING)
    try:
        with ranks.ending_together():
            options.action(options, ranks)
    except (ValueError, OSError, NonFiniteStateError, StepSizeError) as error:
        if ranks.is_root:
            print(f"dedalus-etdms: {error}", file=sys.stderr)
        return 2 if isinstance(error, ValueError | OSError) else 1
    except KeyboardInterrupt:
        return 130
    return 0


def _run(options: argparse.Namespace, ranks: Ranks) -> None:
    entry = catalogue.find(options.model)
    directory = options.output or entry.directory
    with locked(directory, ranks):
        _run_in(directory, entry, options, ranks)


def _run_in(directory: Path, entry: catalogue.Entry, options: argparse.Namespace, ranks: Ranks) -> None:
    found = None
    with ranks.sharing_errors(), naming_the_line(entry.path):
        request = run_settings.parse_request(options, entry)
        wall_time = require_number("--wall-time", options.wall_time, 0, infinite=True)
        interval = require_number("--checkpoint-interval", options.checkpoint_interval, 0, infinite=True)
        if ranks.is_root:
            resuming = options.resume and (directory / CHECKPOINT).exists()
            if holds_results(directory) and not (resuming or options.overwrite):
                remedy = "Use --resume," if (directory / CHECKPOINT).exists() else "It has no checkpoint, so use"
                raise FileExistsError(f"{directory} already holds results. {remedy} --overwrite or another --output.")
            if options.resume:
                found = resuming, settings_to_resume(request, entry, directory)
    resuming, settings = ranks.comm.bcast(found) or (False, None)
    if settings is None:
        with ranks.sharing_errors(), naming_the_line(entry.path):
            settings = run_settings.for_new_run(request, entry)
    if settings.source != entry.checksum:
        ranks.warn(
            f"{entry.path} has changed since this run began. It goes on with the new code if the equations are the same."
        )
    with naming_the_line(entry.path):
        run_settings.require_memory(settings, entry, ranks)
        solver, timestep = _build(settings, entry, ranks, load_initial=not resuming)
    solver.stop_wall_time = wall_time
    keep_settings(solver.timestepper, asdict(settings))
    if resuming:  # These checks come before settings.json is rewritten, so that a refused run leaves it as it was.
        load_checkpoint(solver, directory / CHECKPOINT)
        require_number("--stop-time", settings.stop_time, solver.sim_time * (1 - 1e-13))
    with ranks.sharing_errors():
        if ranks.is_root:
            if options.overwrite:
                clear(directory)
            run_settings.save(settings, directory, ranks.size)
    stop = settings.stop_time
    # A run to a steady state has a distant stop time, which says nothing about when its first snapshot is due.
    horizon = min(stop, solver.problem.flow.typical_time or stop) if settings.until_steady else stop
    times = np.geomspace(stop, horizon / 1e4, settings.snapshots)
    tolerance = settings.until_steady
    if settings.dt:
        # Move the snapshots to multiples of the fixed step, so that no step has to be shortened to reach one.
        times = np.unique(np.round(times / settings.dt)) * settings.dt
    run = evolve(
        solver,
        timestep,
        stop_time=stop,
        output=directory,
        snapshots=times,
        history_stride=None if settings.dt else 5,
        checkpoint_interval=interval,
        resume=options.resume,
        overwrite=options.overwrite,
        events={f"steady to {tolerance:g}": SteadyState(tolerance)} if tolerance else None,
    )
    if ranks.is_root:
        print(
            f"t = {solver.sim_time:g} after {solver.iteration} steps, with the energy {run.history['energy'][-1]:.6g}"
        )
        if tolerance and run.finished:
            print(f"It is {run.stopped_by}." if run.stopped_by else f"It is not yet steady to {tolerance:g}.")
    if run.finished:
        _draw(directory, ranks)
    elif ranks.is_root:
        print("The wall time is up. Go on with --resume.")


def _build(
    settings: run_settings.Settings, entry: catalogue.Entry, ranks: Ranks, load_initial: bool
) -> tuple[Solver, float | Adaptive]:
    """The solver, and the fixed step or the controller to run it with."""
    if ranks.size > 1 and len(settings.resolution) == 1:
        raise ValueError("Dedalus cannot divide a one-dimensional problem among ranks. Run it without mpiexec.")
    model_class: Callable[..., Model] = entry.model
    model = model_class(
        shape=tuple(settings.resolution), boundary=tuple(settings.boundary), seed=settings.seed, **settings.parameters
    )
    if settings.initial and load_initial:
        selection = Selection.parse(settings.initial_name, settings.initial_time)
        initial_data.load_into(model, Path(settings.initial), ranks, settings.initial_changes, selection)
    regularization = model.regularization() if settings.regularize else None
    solver = model.problem.build_solver(ETDMS(settings.order, regularization=regularization))
    if settings.dt:
        return solver, settings.dt
    return solver, Adaptive(solver, rtol=settings.rtol or run_settings.DEFAULT_RTOL, energy=model.energy)


def _draw(directory: Path, ranks: Ranks, field: str | None = None, window: Sequence[float] | None = None) -> None:
    with ranks.sharing_errors():
        if ranks.is_root:
            for name, fit in plot(directory, field=field, window=window).items():
                print(f"{name:>12} ~ {fit}, over {fit.window[0]:.3g} ≤ t ≤ {fit.window[1]:.3g}")
            print(f"The pictures are in {directory}")
