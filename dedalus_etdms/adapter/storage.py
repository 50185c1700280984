"""What files need to know about fields, and snapshots in Dedalus's own format."""

from __future__ import annotations

import re
import shutil
from pathlib import Path

import h5py
import numpy as np

from .mirror import cropped, physical_twin, set_from_twin
from .problems import set_mean
from .trees import tensor_shape
from .types import Expression, Field, Solver

_BASIS_SETTINGS = ("shape", "bounds", "radius", "radii", "a", "b", "k", "dealias")


def describe(operand: Expression) -> dict[str, str]:
    """The dtype, components and bases. Coefficients can be copied between operands that agree in all of these."""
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


def global_shape(operand: Expression) -> tuple[int, ...]:
    return tensor_shape(operand) + tuple(map(int, operand.dist.coeff_layout.global_shape(operand.domain, 1)))


def local_part(operand: Expression) -> tuple[slice, ...]:
    """This rank's part of the operand's coefficients."""
    return (slice(None),) * len(operand.tensorsig) + operand.dist.coeff_layout.slices(operand.domain, 1)


def load_coefficients(field: Field, data: h5py.Dataset, leading: tuple[int, ...]) -> Field:
    """The field's physical twin, from the global coefficients `data[leading]`. Each rank reads its own part."""
    twin = physical_twin(field)
    twin.load_from_global_coeff_data(data, leading)
    return twin


def load_grid_values(field: Field, data: h5py.Dataset | np.ndarray, leading: tuple[int, ...]) -> Field:
    """The same from the global values `data[leading]`, on a grid of any size."""
    shape, field = data.shape[len(leading) :], physical_twin(field)
    # Dedalus rounds scale * size up, so a scale just above the true ratio would give one point too many.
    field.preset_scales([(size - 1e-6) / basis.size for size, basis in zip(shape, field.domain.bases)])
    field["g"] = data[(*leading, *field.dist.grid_layout.slices(field.domain, field.scales))]
    return field


def fill_with_noise(field: Field, mean: float, amplitude: float, seed: int | list[int]) -> None:
    """Uniform noise on the physical grid, with exactly this mean. It does not depend on the ranks. Collective."""
    twin = physical_twin(field)
    twin.fill_random("g", seed=seed, distribution="uniform", low=-amplitude, high=amplitude)
    set_mean(twin, mean)
    set_from_twin(field, twin)


def is_locally_finite(field: Field) -> bool:
    """Whether this rank's part of the field is finite. It needs no transform and no communication."""
    return bool(np.isfinite(field.data).all())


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
    """Writes snapshots of the variables, numbered to follow `count` earlier ones.

    Each snapshot has its own file, so a run that is killed while it writes damages only the last one.
    """

    def __init__(self, solver: Solver, directory: Path, count: int) -> None:
        self._solver = solver
        self._handler = solver.evaluator.add_file_handler(directory, max_writes=1, mode="append")
        solver.evaluator.handlers.remove(self._handler)
        self._handler.set_num, self._handler.total_write_num = count + 1, count
        names = [field.name for field in solver.state]
        for index, (name, field) in enumerate(zip(names, solver.state)):
            self._handler.add_task(
                cropped(field), name=name if name and names.index(name) == index else f"variable_{index}"
            )

    def write(self, step: float) -> None:
        self._solver.evaluate_handlers([self._handler], dt=step)
