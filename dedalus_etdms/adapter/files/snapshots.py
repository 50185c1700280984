"""Snapshots in Dedalus's own format, for a file that someone else opens."""

from __future__ import annotations

from collections.abc import Iterable
from math import prod

import h5py
import numpy as np
from dedalus.core.evaluator import H5FileHandlerBase, Handler

from ..operators.mirror import cropped
from ..types import Solver
from .storage import Piece, chunk_shape


class Snapshot(H5FileHandlerBase):
    """The variables on the grid, as a set with one write. It is a file handler that never touches the disk."""

    def __init__(self, solver: Solver, name: str) -> None:
        # The file handler's own constructor would read or delete the earlier sets.
        Handler.__init__(self, solver.dist, solver.evaluator.vars)
        self._solver, self.name, self.comm = solver, name, solver.dist.comm_cart
        self.max_writes = self.file_write_num = 1
        self._clocks: dict[str, float] = {}
        names = [field.name for field in solver.state]
        for index, (label, field) in enumerate(zip(names, solver.state)):
            self.add_task(cropped(field), name=label if label and names.index(label) == index else f"variable_{index}")

    @property
    def size(self) -> int:
        """About as many bytes as the file will have."""
        return sum(prod(task["global_shape"]) * np.dtype(task["dtype"]).itemsize + 2**12 for task in self.tasks)

    def take(self, step: float) -> list[Piece]:
        """This rank's part of what the fields hold. Collective."""
        self._solver.evaluate_handlers([self], dt=step)
        return [Piece(f"tasks/{task['name']}", (0, *task["local_slices"]), task["out"].data) for task in self.tasks]

    def write(self, file: h5py.File, number: int, pieces: Iterable[Piece]) -> None:
        """Fill an empty file with what was taken last, from the pieces of all ranks. On the root alone."""
        self.set_num = number
        self.setup_file(file)
        self.write_file_metadata(file, write_number=number, **self._clocks)
        for piece in pieces:
            if piece.values.size:
                file[piece.name][piece.place] = piece.values

    # Dedalus's protocol

    def process(self, **clocks: float) -> None:
        self._clocks = clocks
        for task in self.tasks:
            task["out"].change_scales(task["scales"])
            task["out"].change_layout(task["layout"])

    def create_task_dataset(self, file: h5py.File, task: dict) -> h5py.Dataset:
        shape = (1, *task["global_shape"])
        chunks = chunk_shape(shape, (1, *task["local_shape"]))
        return file["tasks"].create_dataset(task["name"], shape, task["dtype"], chunks=chunks)
