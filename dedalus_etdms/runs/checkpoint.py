"""Everything that a run needs to go on as if it had never stopped. docs/long-runs.md describes the format."""

from __future__ import annotations

import json
import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from math import prod
from pathlib import Path
from weakref import WeakKeyDictionary

import h5py
import numpy as np

from ..adapter.files.equation_text import EquationText, equation_text
from ..adapter.files.storage import Piece, chunk_shape, describe, stored_part, stored_shape
from ..adapter.operators.mirror import crop_coefficients, mirror_coefficients, walls_of
from ..adapter.solver.packing import Packing
from ..adapter.types import Expression, Field, Solver
from ..errors import FileFormatError
from ..stepping.records import StateDict, Vector
from ..timestepper import Timestepper, timestepper_of
from ..timestepper.noise_path import NOISE
from . import differences
from .files import reading, writing
from .migration import migrated
from .pieces import write_on_root

FORMAT_VERSION = 3


@dataclass
class _Origin:
    """What a solver's checkpoints say about where they come from."""

    equations: EquationText
    #: The command's settings, if it built the solver.
    settings: StateDict | None = None
    #: The identity of the checkpoint that the solver last loaded, and of those that it has written since.
    identities: set[str] = field(default_factory=set)
    #: Whether it has written one since it last loaded one.
    has_written: bool = False


_origins: WeakKeyDictionary[Timestepper, _Origin] = WeakKeyDictionary()


def _origin(timestepper: Timestepper) -> _Origin:
    """Collective."""
    if timestepper not in _origins:
        _origins[timestepper] = _Origin(equation_text(timestepper.adapter))
    return _origins[timestepper]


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
    write_checkpoint(timestepper_of(solver, "save_checkpoint"), Path(path), None, {})


def load_checkpoint(solver: Solver, path: str | os.PathLike[str]) -> None:
    """Take up a saved run, on any number of ranks. If the file is refused, the solver is left as it was.

    The script sets the parameter fields, before or after the load; a new value is a jump at the saved time.
    A controller or a modified energy may be made before or after the load. If the file has other equations, a warning
    names the difference, and the scheme starts afresh from the saved state.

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


def keep_settings(timestepper: Timestepper, settings: StateDict) -> None:
    """Put the command's settings into the solver's checkpoints, and refuse to load any with other equations. Collective."""
    _origin(timestepper).settings = settings


def saved_settings(path: Path) -> StateDict | None:
    """The command's settings in a checkpoint, if it has any."""
    with reading(path, "checkpoint", FORMAT_VERSION) as file:
        return _record(file)["settings"]


def write_checkpoint(timestepper: Timestepper, path: Path, run: StateDict | None, fields: Mapping[str, Field]) -> None:
    """`run` is the main loop's own state, and `fields` has the field for each further space of its vectors."""
    vectors: dict[str, tuple[Packing, np.ndarray]] = {}
    spaces = _spaces(timestepper, {**_forcing_fields(timestepper), **fields})

    def set_aside(vector: Vector) -> dict[str, str]:
        name = f"vectors/{len(vectors)}"
        vectors[name] = spaces[vector.space], vector.values
        return {"vector": name, "space": vector.space}

    origin, ranks = _origin(timestepper), timestepper.ranks
    identity = ranks.comm.bcast(uuid.uuid4().hex)
    record = {
        "identity": identity,
        "problem": _problem(timestepper),
        "equations": origin.equations,
        "settings": origin.settings,
        "parameters": _parameters(timestepper),
        "timestepper": timestepper.state_dict(),
        "run": run,
    }
    text = json.dumps(record, default=set_aside)
    operands = {f"{name}/{i}": x for name, (packing, _) in vectors.items() for i, x in enumerate(packing.operands)}
    write_on_root(ranks, _own_pieces(vectors), lambda pieces: _write(path, text, operands, pieces))
    origin.identities.add(identity)
    origin.has_written = True


def _forcing_fields(timestepper: Timestepper) -> dict[str, Field]:
    return {f"parameter {index}": x for index, x in enumerate(timestepper.rhs.forcing_fields)}


def _spaces(timestepper: Timestepper, fields: Mapping[str, Field]) -> dict[str, Packing]:
    """How the vectors of each space are laid out."""
    own = {"variables": timestepper.adapter.variables, "equations": timestepper.adapter.equations}
    return own | {space: Packing([x], x.dtype) for space, x in fields.items()}


def _own_pieces(vectors: dict[str, tuple[Packing, np.ndarray]]) -> Iterator[Piece]:
    for name, (packing, vector) in vectors.items():
        for index, operand in enumerate(packing.operands):
            values = packing.coefficients(index, vector)
            values = crop_coefficients(operand, values) if walls_of(operand) else values
            yield Piece(f"{name}/{index}", stored_part(operand), values)


def _write(path: Path, record: str, operands: dict[str, Expression], pieces: Iterable[Piece]) -> None:
    text = np.frombuffer(record.encode(), np.uint8)
    size = text.size + sum(prod(stored_shape(x)) * np.dtype(x.dtype).itemsize + 2**12 for x in operands.values())
    with writing(path, "checkpoint", FORMAT_VERSION, size) as file:
        file.create_dataset("record", data=text, fletcher32=True)
        for name, place, values in pieces:
            if name not in file:  # The first piece is the root's, and all but the last have its shape.
                shape = stored_shape(operands[name])
                chunks = chunk_shape(shape, values.shape)
                file.create_dataset(name, shape, operands[name].dtype, chunks=chunks, fletcher32=True)
            if values.size:
                file[name][place] = values


def _record(file: h5py.File) -> StateDict:
    record = json.loads(file["record"][:].tobytes())
    return migrated(record, file.attrs["format_version"])


def resume_from(
    timestepper: Timestepper, path: Path, check_run: Callable[[StateDict | None], None], fields: Mapping[str, Field]
) -> tuple[StateDict, bool]:
    """The main loop's own state, which `check_run` may refuse before anything is changed, and whether the rest was loaded.

    A solver that is still where it wrote or loaded this checkpoint keeps its state, with any edit since.
    """
    solver, ranks = timestepper.solver, timestepper.ranks
    with ranks.sharing_errors(), reading(path, "checkpoint", FORMAT_VERSION) as file:
        record = _record(file)
        _require_same_fields(timestepper, record, path)
        check_run(record["run"])
        run = _with_vectors(record["run"], file, _spaces(timestepper, fields))
    saved = record["timestepper"]
    time, iteration = solver.sim_time, solver.iteration
    own = record["identity"] in _origin(timestepper).identities and iteration == saved["solver"]["iteration"]
    if own and time == saved["parts"]["integrator"]["moment"]["time"]:
        return run, False
    read_checkpoint(timestepper, path)
    if own or iteration > solver.iteration:
        ranks.warn(
            f"Resuming takes the solver from t = {time:.10g}, step {iteration}, back to t = {solver.sim_time:.10g}, "
            f"step {solver.iteration}, of {path}. What it did in between is discarded."
        )
    return run, True


def has_written_checkpoint(timestepper: Timestepper) -> bool:
    """Since it last loaded one."""
    return _origin(timestepper).has_written


def read_checkpoint(timestepper: Timestepper, path: Path) -> None:
    origin, ranks = _origin(timestepper), timestepper.ranks
    with ranks.sharing_errors(), reading(path, "checkpoint", FORMAT_VERSION) as file:
        record = _record(file)
        _require_same_fields(timestepper, record, path)
        equations = record["equations"] or origin.equations
        difference = differences.in_equations(equations, origin.equations)
        if difference and origin.settings:
            raise FileFormatError(
                f"{path} has other equations: {difference}. Resume with the model and the options of that run."
            )
        parameters = _forcing_fields(timestepper) if record["parameters"] == _parameters(timestepper) else {}
        saved = _with_vectors(record["timestepper"], file, _spaces(timestepper, parameters))

    if difference:
        ranks.warn(f"{path} has other equations: {difference}. The scheme starts afresh from its state.")
        # A controller's energies and the values of constraints belong to the old equations. The noise must not repeat.
        saved["parts"] = {key: x for key, x in saved["parts"].items() if key in ("integrator", "forcing", NOISE)}
        saved["parts"]["integrator"].pop("projection", None)
    timestepper.load_state_dict(saved)
    if difference or differences.split_differently(equations, origin.equations):
        timestepper.reset()
    origin.identities, origin.has_written = {record["identity"]} - {None}, False
    if (order := saved["order"]) != timestepper.order:
        ranks.warn(
            f"{path} was saved at order {order}, so the scheme starts afresh from its state, at order {timestepper.order}."
        )


def _with_vectors(record: StateDict, file: h5py.File, spaces: Mapping[str, Packing]) -> StateDict:
    """The record with its vectors read. None stands for one in an unknown space."""

    def fetch(entry: StateDict) -> StateDict | Vector | None:
        if entry.keys() != {"vector", "space"} or not isinstance(space := entry["space"], str):
            return entry
        return Vector(space, _read_vector(file[entry["vector"]], spaces[space])) if space in spaces else None

    return json.loads(json.dumps(record), object_hook=fetch)


def _read_vector(group: h5py.Group, packing: Packing) -> np.ndarray:
    vector = packing.zeros()
    for index, operand in enumerate(packing.operands):
        if prod(packing.shapes[index]):
            values = stored = group[str(index)][stored_part(operand)]
            if walls_of(operand):
                values = np.empty(packing.shapes[index], stored.dtype)
                mirror_coefficients(operand, stored, values)
            packing.pack(index, values, vector)
    return vector


def _parameters(timestepper: Timestepper) -> list[dict[str, str]]:
    return [*map(describe, timestepper.rhs.forcing_fields)]


def _problem(timestepper: Timestepper) -> StateDict:
    return {
        "names": [str(variable.name) for variable in timestepper.solver.state],
        "variables": [*map(describe, timestepper.solver.state)],
        "equations": [*map(describe, timestepper.adapter.equations.operands)],
    }


def _require_same_fields(timestepper: Timestepper, record: StateDict, path: Path) -> None:
    if difference := differences.in_fields(record["problem"], _problem(timestepper)):
        raise FileFormatError(f"{path} belongs to another problem: {difference}. Build the solver as it was.")
