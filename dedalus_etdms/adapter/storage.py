"""What files need to know about fields, and snapshots in Dedalus's own format."""

from __future__ import annotations

import re
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from .trees import tensor_shape

_BASIS_SETTINGS = ("shape", "bounds", "radius", "radii", "a", "b", "k", "dealias")


def describe(operand: Any) -> dict[str, str]:
    """All that must be equal for two operands' coefficients to mean the same."""
    bases = []
    for basis in operand.domain.bases:
        found = {name: getattr(basis, name) for name in _BASIS_SETTINGS if hasattr(basis, name)}
        settings = {name: np.ravel(value) for name, value in found.items() if not callable(value)}
        listed = ", ".join(f"{name}={' '.join(f'{x:.14g}' for x in values)}" for name, values in settings.items())
        bases.append(f"{type(basis).__name__}({listed})")
    return {
        "dtype": np.dtype(operand.dtype).name,
        "components": str(tensor_shape(operand)),
        "bases": " ".join(bases) or "none",
    }


def global_shape(operand: Any) -> tuple[int, ...]:
    return tensor_shape(operand) + tuple(map(int, operand.dist.coeff_layout.global_shape(operand.domain, 1)))


def local_part(operand: Any) -> tuple[slice, ...]:
    """This rank's part of the operand's coefficients."""
    return (slice(None),) * len(operand.tensorsig) + operand.dist.coeff_layout.slices(operand.domain, 1)


def snapshot_files(directory: Path) -> dict[int, Path]:
    """The files of a Dedalus file handler, by their set number, in order."""
    matches = (re.fullmatch(rf"{re.escape(directory.name)}_s(\d+)\.h5", path.name) for path in directory.glob("*.h5"))
    return dict(sorted((int(match[1]), directory / match[0]) for match in matches if match))


def remove_snapshots(directory: Path, keep: int) -> None:
    """Delete the sets after the first `keep`, with the files of each rank."""
    for path in list(directory.glob(f"{directory.name}_s*")):
        match = re.fullmatch(r".*_s(\d+)(\.h5)?", path.name)
        if match and int(match[1]) > keep:
            shutil.rmtree(path) if path.is_dir() else path.unlink()


class SnapshotWriter:
    """Writes the variables after `count` earlier snapshots. Each gets a file, so a kill spoils no other."""

    def __init__(self, solver: Any, directory: Path, count: int) -> None:
        self._solver = solver
        self._handler = solver.evaluator.add_file_handler(directory, max_writes=1, mode="append")
        solver.evaluator.handlers.remove(self._handler)
        self._handler.set_num, self._handler.total_write_num = count + 1, count
        names = [field.name for field in solver.state]
        for index, (name, field) in enumerate(zip(names, solver.state)):
            self._handler.add_task(field, name=name if name and names.index(name) == index else f"variable_{index}")

    def write(self, step: float) -> None:
        self._solver.evaluate_handlers([self._handler], dt=step)
