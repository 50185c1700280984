"""What files need to know about fields, and the sets of a file handler."""

from __future__ import annotations

import re
import shutil
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..operators.mirror import physical_twin, set_from_twin, walls_of
from ..symbolic.problems import set_mean
from ..symbolic.trees import tensor_shape
from ..types import Expression, Field

_BASIS_SETTINGS = ("shape", "bounds", "radius", "radii", "a", "b", "k", "dealias")
#: The most numbers in a chunk of a file.
_CHUNK_SIZE = 2**16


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


class Piece(NamedTuple):
    """One rank's part of a dataset."""

    name: str
    place: tuple[int | slice, ...]
    values: np.ndarray


def local_part(operand: Expression) -> tuple[slice, ...]:
    """This rank's part of the operand's coefficients."""
    return (slice(None),) * len(operand.tensorsig) + operand.dist.coeff_layout.slices(operand.domain, 1)


def stored_shape(operand: Expression) -> tuple[int, ...]:
    """The shape of the operand's coefficients in a file, which leaves out those that a no-flux wall makes 0."""
    shape = operand.dist.coeff_layout.global_shape(operand.domain, 1)
    return tensor_shape(operand) + tuple(int(size) // n for size, n in zip(shape, _images(operand)))


def stored_part(operand: Expression) -> tuple[slice, ...]:
    """This rank's part of the operand's coefficients in a file."""
    rank, places = len(operand.tensorsig), local_part(operand)
    return places[:rank] + tuple(slice(x.start // n, x.stop // n) for x, n in zip(places[rank:], _images(operand)))


def _images(operand: Expression) -> list[int]:
    return [2 if basis in walls_of(operand) else 1 for basis in operand.domain.full_bases]


def chunk_shape(shape: tuple[int, ...], block: tuple[int, ...]) -> tuple[int, ...]:
    """HDF5 chunks that each lie in one rank's block of an array, so that none is written twice."""
    chunk, room = [], _CHUNK_SIZE
    for size, own in zip(reversed(shape), reversed(block)):
        if 0 < own < size:
            length = max(n for n in range(1, min(own, room) + 1) if own % n == 0)
        else:
            length = -(-size // -(-size // room))  # Equal chunks leave the least padding at the end of the axis.
        chunk.append(int(length))
        room //= length
    return tuple(reversed(chunk))


def fill_with_noise(field: Field, mean: float, amplitude: float, seed: int | list[int]) -> None:
    """Uniform noise on the physical grid, with exactly this mean. It does not depend on the ranks. Collective."""
    twin = physical_twin(field)
    twin.fill_random("g", seed=seed, distribution="uniform", low=-amplitude, high=amplitude)
    set_mean(twin, mean)
    set_from_twin(field, twin)


def snapshot_files(directory: Path) -> dict[int, Path]:
    """The files of a Dedalus file handler, by their set number, in order."""
    matches = (re.fullmatch(rf"{re.escape(directory.name)}_s(\d+)\.h5", path.name) for path in directory.glob("*.h5"))
    return dict(sorted((int(match[1]), directory / match[0]) for match in matches if match))


def remove_snapshots(directory: Path, keep: int, name: str | None = None) -> None:
    """Delete the sets after the first `keep`, with their drafts and the files of each rank."""
    for path in list(directory.glob("*")):
        match = re.fullmatch(rf"{re.escape(name or directory.name)}_s(\d+)(\.h5(\.partial)?)?", path.name)
        if match and int(match[1]) > keep:
            shutil.rmtree(path) if path.is_dir() else path.unlink()
