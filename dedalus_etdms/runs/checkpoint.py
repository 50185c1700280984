"""Everything that a run needs to go on as if it had never stopped. docs/long-runs.md describes the format."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ..adapter.packing import Packing
from ..adapter.storage import describe, global_shape, local_part
from ..errors import FileFormatError
from ..timestepper import Stepper, stepper_of
from .files import reading, writing

FORMAT_VERSION = 1


def save_checkpoint(solver: Any, path: str | os.PathLike[str]) -> None:
    """Save the state, the history of F, and the solver's controller and modified energy. Call it on every rank.

    The file appears whole or not at all, so a kill or a full disk leaves the previous one usable.
    """
    write_checkpoint(stepper_of(solver, "save_checkpoint"), Path(path), None)


def load_checkpoint(solver: Any, path: str | os.PathLike[str]) -> None:
    """Take up a saved run, on any number of ranks. If the file is refused, the solver is left as it was.

    Parameter fields are not saved: the script sets them, as it did before.
    """
    read_checkpoint(stepper_of(solver, "load_checkpoint"), Path(path))


def write_checkpoint(stepper: Stepper, path: Path, run: dict[str, Any] | None) -> None:
    """`run` is the main loop's own state."""
    stepper.synchronize()
    solver, adapter, history, ranks = stepper.solver, stepper.adapter, stepper.history, stepper.ranks
    companions = [x for x in (stepper.controller, *stepper.observers) if x]
    record = {
        "problem": _problem(stepper),
        "order": stepper.order,
        "time": stepper.time,
        "iteration": int(solver.iteration),
        "dt": float(getattr(solver, "dt", 0)),
        "last_order": stepper.last_order,
        "gaps": history.gaps,
        "last_step": history.last_step,
        "shift": stepper.propagator.sigma,
        "companions": {**stepper.bequests, **{type(x).__name__: x._memento() for x in companions}},
        "steady_steps": stepper.steady_steps,
        "handlers": adapter.handler_triggers(),
        "run": run,
    }
    vectors = {"state": (adapter.variables, stepper.state)}
    vectors |= {
        f"history/{age}": (adapter.equations, history.values[slot]) for age, slot in enumerate(history.slots) if age
    }
    arrays = {
        f"{name}/{index}": (packing, index, vector)
        for name, (packing, vector) in vectors.items()
        for index in range(len(packing.operands))
    }
    pieces = _pieces_for_root(ranks.comm, arrays)
    failure = None
    if ranks.is_root:
        try:
            _write(
                path, record, {name: packing.operands[index] for name, (packing, index, _) in arrays.items()}, pieces
            )
        except Exception as error:
            failure = error
    for _ in pieces:  # On the other ranks this sends. On the root it keeps them from waiting after a failure.
        pass
    with ranks.sharing_errors():
        if failure:
            raise failure


def _pieces_for_root(
    comm: Any, arrays: dict[str, tuple[Packing, int, np.ndarray]]
) -> Iterator[tuple[str, Any, np.ndarray]]:
    """Every rank's part of every array, one at a time, so that no rank ever holds a whole field."""
    for name, (packing, index, vector) in arrays.items():
        piece = local_part(packing.operands[index]), packing.coefficients(index, vector)
        if comm.rank:
            comm.ssend(piece, dest=0)
        else:
            for rank in range(comm.size):
                yield name, *(comm.recv(source=rank) if rank else piece)


def _write(path: Path, record: dict[str, Any], operands: dict[str, Any], pieces: Iterator[Any]) -> None:
    text = np.frombuffer(json.dumps(record).encode(), np.uint8)
    size = text.size + sum(prod(global_shape(x)) * np.dtype(x.dtype).itemsize + 2**12 for x in operands.values())
    with writing(path, "checkpoint", FORMAT_VERSION, size) as file:
        file.create_dataset("record", data=text, fletcher32=True)
        for name, operand in operands.items():
            shape = global_shape(operand)
            chunk = (*(1 for _ in shape[:-2]), *(_even_part(n, 256) for n in shape[-2:]))
            file.create_dataset(name, shape, operand.dtype, chunks=chunk, fletcher32=True)
        for name, place, data in pieces:
            if data.size:
                file[name][place] = data


def _even_part(size: int, most: int) -> int:
    """A chunk length that wastes next to nothing at the end of an axis."""
    return -(-size // -(-size // most))


def read_checkpoint(stepper: Stepper, path: Path, check_run: Any = None) -> dict[str, Any] | None:
    """Return the main loop's own state, which `check_run` may refuse before anything is changed."""
    solver, adapter = stepper.solver, stepper.adapter
    with stepper.ranks.sharing_errors(), reading(path, "checkpoint", FORMAT_VERSION) as file:
        record = json.loads(file["record"][:].tobytes())
        if difference := _difference(record["problem"], _problem(stepper)):
            raise FileFormatError(f"{path} belongs to another problem: {difference}. Build the solver as it was.")
        if check_run:
            check_run(record["run"])
        same_order = record["order"] == stepper.order
        state = _read_vector(file["state"], adapter.variables)
        ages = range(1, 1 + len(record["gaps"])) if same_order else ()
        past = [_read_vector(file[f"history/{age}"], adapter.equations) for age in ages]

    stepper.resume(state, record["time"], consistent=record["last_step"] is not None)
    solver.initial_sim_time = solver.sim_time
    solver.iteration = solver.initial_iteration = record["iteration"]
    solver.dt, stepper.last_order, stepper.propagator.sigma = record["dt"], record["last_order"], record["shift"]
    if same_order:
        stepper.history.fill(past, record["gaps"], record["last_step"])
    else:
        stepper.ranks.warn(
            f"{path} was saved at order {record['order']}, so the history restarts at order {stepper.order}."
        )
    stepper.steady_steps = record["steady_steps"]
    adapter.set_handler_triggers(record["handlers"])
    stepper.bequests = record["companions"]
    for companion in (stepper.controller, *stepper.observers):
        if saved := record["companions"].get(type(companion).__name__):
            companion._recall(saved)
    return record["run"]


def _read_vector(group: Any, packing: Packing) -> np.ndarray:
    vector = packing.zeros()
    for index, operand in enumerate(packing.operands):
        if prod(packing.shapes[index]):
            packing.pack(index, group[str(index)][local_part(operand)], vector)
    return vector


def _problem(stepper: Stepper) -> dict[str, Any]:
    return {
        "names": [str(field.name) for field in stepper.solver.state],
        "variables": [describe(field) for field in stepper.solver.state],
        "equations": [describe(operand) for operand in stepper.adapter.equations.operands],
    }


def _difference(saved: dict[str, Any], ours: dict[str, Any]) -> str | None:
    if saved["names"] != ours["names"]:
        return f"its variables are {', '.join(saved['names'])}, and the solver's are {', '.join(ours['names'])}"
    if len(saved["equations"]) != len(ours["equations"]):
        return f"it has {len(saved['equations'])} equations, and the solver has {len(ours['equations'])}"
    labels = [*ours["names"], *(f"equation {number + 1}" for number in range(len(ours["equations"])))]
    for label, theirs, mine in zip(
        labels, saved["variables"] + saved["equations"], ours["variables"] + ours["equations"]
    ):
        for aspect in mine:
            if theirs[aspect] != mine[aspect]:
                return f"{label} has the {aspect} {theirs[aspect]} there, and {mine[aspect]} in the solver"
    return None
