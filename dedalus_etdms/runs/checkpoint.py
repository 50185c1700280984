"""Everything that a run needs to go on as if it had never stopped. docs/long-runs.md describes the format."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterator
from math import prod
from pathlib import Path

import h5py
import numpy as np

from ..adapter.packing import Packing
from ..adapter.storage import describe, global_shape, local_part
from ..adapter.types import Solver
from ..errors import FileFormatError
from ..stepping.saving import StateDict, Vector
from ..stepping.timestepper import Timestepper, timestepper_of
from .files import reading, writing
from .migration import from_format_1

FORMAT_VERSION = 2
#: A dataset's name, one rank's part of it, and the values there.
_Piece = tuple[str, tuple[slice, ...], np.ndarray]


def save_checkpoint(solver: Solver, path: str | os.PathLike[str]) -> None:
    """Save the state, the past values of F, and the solver's controller and modified energy. Call it on every rank.

    The file appears whole or not at all, so a kill or a full disk leaves the previous one usable.

    Parameters
    ----------
    solver : InitialValueSolver
        Built with a scheme of this package.
    path : path
        The file to write or replace.

    Examples
    --------
    >>> solver = etd.models.NSS(shape=(8, 8)).problem.build_solver(etd.ETDMS4)
    >>> solver.step(0.01)
    >>> etd.save_checkpoint(solver, "state.h5")
    """
    write_checkpoint(timestepper_of(solver, "save_checkpoint"), Path(path), None)


def load_checkpoint(solver: Solver, path: str | os.PathLike[str]) -> None:
    """Take up a saved run, on any number of ranks. If the file is refused, the solver is left as it was.

    The script sets the parameter fields, before or after the load; a new value is a jump at the saved time.
    A controller or a modified energy may be made before or after the load.

    Parameters
    ----------
    solver : InitialValueSolver
        Built as the one that was saved.
    path : path
        A file from `save_checkpoint` or `evolve`, of this release or an earlier one.

    Examples
    --------
    >>> solver = etd.models.NSS(shape=(8, 8)).problem.build_solver(etd.ETDMS4)
    >>> etd.save_checkpoint(solver, "state.h5")
    >>> solver.step(0.01)
    >>> etd.load_checkpoint(solver, "state.h5")
    >>> solver.sim_time
    0.0
    """
    read_checkpoint(timestepper_of(solver, "load_checkpoint"), Path(path))


def write_checkpoint(timestepper: Timestepper, path: Path, run: StateDict | None) -> None:
    """`run` is the main loop's own state."""
    vectors: dict[str, tuple[Packing, np.ndarray]] = {}

    def set_aside(vector: Vector) -> dict[str, str]:
        name = f"vectors/{len(vectors)}"
        vectors[name] = _packing(timestepper, vector.space), vector.values
        return {"vector": name, "space": vector.space}

    record = {
        "problem": _problem(timestepper),
        "parameters": _parameters(timestepper),
        "timestepper": timestepper.state_dict(),
        "run": run,
    }
    text, ranks = json.dumps(record, default=set_aside), timestepper.ranks
    pieces = _pieces_for_root(timestepper, vectors)
    failure = None
    if ranks.is_root:
        try:
            _write(path, text, {name: packing for name, (packing, _) in vectors.items()}, pieces)
        except Exception as error:
            failure = error
    for _ in pieces:  # On the other ranks this sends. On the root it keeps them from waiting after a failure.
        pass
    with ranks.sharing_errors():
        if failure:
            raise failure


def _packing(timestepper: Timestepper, space: str) -> Packing:
    if space.startswith("parameter"):
        field = timestepper.rhs.forcing_fields[int(space.split()[1])]
        return Packing([field], field.dtype)
    return timestepper.adapter.variables if space == "variables" else timestepper.adapter.equations


def _pieces_for_root(timestepper: Timestepper, vectors: dict[str, tuple[Packing, np.ndarray]]) -> Iterator[_Piece]:
    """Every rank's part of every field, one at a time, so that no rank ever holds a whole field."""
    comm = timestepper.ranks.comm
    for name, (packing, vector) in vectors.items():
        for index, operand in enumerate(packing.operands):
            piece = f"{name}/{index}", local_part(operand), packing.coefficients(index, vector)
            if comm.rank:
                comm.ssend(piece, dest=0)
            else:
                for rank in range(comm.size):
                    yield comm.recv(source=rank) if rank else piece


def _write(path: Path, record: str, packings: dict[str, Packing], pieces: Iterator[_Piece]) -> None:
    operands = {f"{name}/{i}": x for name, packing in packings.items() for i, x in enumerate(packing.operands)}
    text = np.frombuffer(record.encode(), np.uint8)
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


def read_checkpoint(
    timestepper: Timestepper, path: Path, check_run: Callable[[StateDict | None], None] | None = None
) -> StateDict | None:
    """Return the main loop's own state, which `check_run` may refuse before anything is changed."""
    with timestepper.ranks.sharing_errors(), reading(path, "checkpoint", FORMAT_VERSION) as file:
        record = json.loads(file["record"][:].tobytes())
        if file.attrs["format_version"] == 1:
            record = from_format_1(record)
        if difference := _difference(record["problem"], _problem(timestepper)):
            raise FileFormatError(f"{path} belongs to another problem: {difference}. Build the solver as it was.")
        if check_run:
            check_run(record["run"])

        same_parameters = record["parameters"] == _parameters(timestepper)

        def fetch(entry: StateDict) -> StateDict | Vector | None:
            if "vector" not in entry:
                return entry
            if entry["space"].startswith("parameter") and not same_parameters:
                return None
            return Vector(entry["space"], _read_vector(file[entry["vector"]], _packing(timestepper, entry["space"])))

        saved = json.loads(json.dumps(record["timestepper"]), object_hook=fetch)

    timestepper.load_state_dict(saved)
    if (order := saved["integrator"]["order"]) != timestepper.order:
        timestepper.ranks.warn(
            f"{path} was saved at order {order}, so the scheme starts afresh from its state, at order {timestepper.order}."
        )
    return record["run"]


def _read_vector(group: h5py.Group, packing: Packing) -> np.ndarray:
    vector = packing.zeros()
    for index, operand in enumerate(packing.operands):
        if prod(packing.shapes[index]):
            packing.pack(index, group[str(index)][local_part(operand)], vector)
    return vector


def _parameters(timestepper: Timestepper) -> list[dict[str, str]]:
    return [describe(field) for field in timestepper.rhs.forcing_fields]


def _problem(timestepper: Timestepper) -> StateDict:
    return {
        "names": [str(field.name) for field in timestepper.solver.state],
        "variables": [describe(field) for field in timestepper.solver.state],
        "equations": [describe(operand) for operand in timestepper.adapter.equations.operands],
    }


def _difference(saved: StateDict, ours: StateDict) -> str | None:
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
