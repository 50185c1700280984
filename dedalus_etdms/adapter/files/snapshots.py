"""Snapshots in Dedalus's own format, for a file that someone else opens."""

from __future__ import annotations

from collections.abc import Iterable
from math import prod
from typing import NamedTuple

import h5py
import numpy as np
from dedalus.core.basis import IntervalBasis
from dedalus.core.evaluator import H5FileHandlerBase, Handler

from ..operators.mirror import cropped
from ..symbolic.trees import tensor_shape
from ..types import Solver
from .storage import Piece, chunk_shape

#: Viewers cannot read complex numbers, so a snapshot repeats each part of such a field in single precision.
_PARTS = {"real": np.real, "imag": np.imag}


class Visible(NamedTuple):
    """A real field in a snapshot, on the whole grid of a Cartesian run."""

    name: str
    dataset: str
    components: tuple[int, ...]
    precision: int  # In bytes.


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
        bases = max((task["operator"].domain.bases for task in self.tasks), key=len)
        is_cartesian = 1 <= len(bases) <= 3 and all(isinstance(basis, IntervalBasis) for basis in bases)
        #: The points along each axis of a Cartesian run.
        self.axes = [basis.global_grid(solver.dist, 1).ravel() for basis in bases] if is_cartesian else []
        self.visible: list[Visible] = []
        for task in self.tasks:
            name, components = task["name"], tensor_shape(task["operator"])
            if not self.axes or prod(task["global_shape"]) != prod(components) * prod(map(len, self.axes)):
                continue
            if task["operator"].is_complex:
                self.visible += [Visible(f"{name}_{x}", f"parts/{name}/{x}", components, 4) for x in _PARTS]
            else:
                self.visible.append(Visible(name, f"tasks/{name}", components, 8))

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
        datasets = {x.dataset for x in self.visible}
        for name, place, values in (piece for piece in pieces if piece.values.size):
            file[name][place] = values
            for label, part in _PARTS.items():
                if (dataset := f"parts/{name.removeprefix('tasks/')}/{label}") in datasets:
                    file.require_dataset(dataset, file[name].shape, "f4", chunks=file[name].chunks)[place] = part(
                        values
                    )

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
