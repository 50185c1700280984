"""Records how much the user's file handlers have written, and rewinds them to such a record."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TypedDict

import h5py
from dedalus.core.evaluator import H5FileHandlerBase

from ...parallel.ranks import Ranks
from ..types import Solver
from .storage import remove_snapshots

_CLOCKS = ("sim_time", "wall_time", "timestep", "iteration", "write_number")


class Position(TypedDict):
    """A handler's current set, its number of writes to that set, and its number of writes in total."""

    set: int
    writes: int
    total: int


def _by_path(solver: Solver, directory: Path) -> dict[str, H5FileHandlerBase]:
    """The paths are relative, so that a run's directory can be moved."""
    handlers = [x for x in solver.evaluator.handlers if isinstance(x, H5FileHandlerBase)]
    return {os.path.relpath(x.base_path, directory.resolve()): x for x in handlers}


def writes_to(solver: Solver, directory: Path) -> bool:
    return os.curdir in _by_path(solver, directory)


def positions(solver: Solver, directory: Path) -> dict[str, Position]:
    return {
        path: {"set": int(x.set_num), "writes": int(x.file_write_num), "total": int(x.total_write_num)}
        for path, x in _by_path(solver, directory).items()
    }


def rewind(solver: Solver, directory: Path, saved: dict[str, Position], ranks: Ranks, spare_active: bool) -> None:
    """Drop what the handlers wrote after these positions, which a resumed run writes again. Collective.

    With `spare_active`, a handler that has been writing in this process stays as it is.
    """
    for path, handler in _by_path(solver, directory).items():
        if path not in saved or handler.total_write_num == (position := saved[path])["total"]:
            continue
        if spare_active and handler.file_write_num:
            continue
        if handler.total_write_num < position["total"]:
            ranks.warn(
                f"The earlier output in {handler.base_path} is gone. Dedalus deletes it when a file handler is made, "
                'unless that has mode="append".'
            )
        elif Path(path).parts[0] == os.pardir:  # Outside the run's directory, the later writes may be another run's.
            ranks.warn(
                f"{handler.base_path} has writes from after the checkpoint, which may now come twice. For a file "
                f"handler inside {directory}, resuming drops them."
            )
        else:
            last = position["set"] - (not position["writes"])
            with ranks.sharing_errors():
                if ranks.is_root:
                    if position["writes"]:
                        _shorten(handler.base_path / f"{handler.name}_s{last}.h5", position["writes"])
                    remove_snapshots(handler.base_path, last, handler.name)
            handler.set_num, handler.file_write_num, handler.total_write_num = last + 1, 0, position["total"]


def _shorten(joint: Path, writes: int) -> None:
    """Keep the first writes of a set. A virtual dataset follows the files of the ranks, which lie in a directory."""
    for path in filter(Path.exists, [*joint.with_suffix("").glob("*.h5"), joint]):
        try:
            with h5py.File(path, "r+") as file:
                datasets = [x for x in file["tasks"].values() if not x.is_virtual]
                if path == joint:
                    datasets += [file["scales"][name] for name in _CLOCKS]
                    file.attrs["writes"] = min(writes, file.attrs["writes"])
                for dataset in datasets:
                    dataset.resize(min(writes, len(dataset)), axis=0)
        except (OSError, KeyError, RuntimeError) as error:
            raise OSError(
                f"Could not drop the writes in {path} that came after the checkpoint: {error}. Close it in any other "
                "program, or move it away if it is damaged."
            ) from error
