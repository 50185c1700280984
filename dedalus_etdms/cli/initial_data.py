"""Initial data from a .npy file, or from the last write in a Dedalus snapshot."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from ..adapter.mirror import set_from_twin
from ..adapter.problems import dimension_count
from ..adapter.storage import is_locally_finite, load_coefficients, load_grid_values
from ..adapter.types import Field
from ..machine.ranks import Ranks


class _StoredField(NamedTuple):
    """A field in an open file. Its values are `data[leading]`, and have not been read yet."""

    data: h5py.Dataset | np.ndarray
    leading: tuple[int, ...] = ()
    on_grid: bool = True
    #: The ratio of stored points to modes, along each axis or along all of them.
    scales: np.ndarray | float = 1.0

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape[len(self.leading) :]


@contextmanager
def _opened(path: Path) -> Iterator[_StoredField]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file of initial data at {path}.")
    if h5py.is_hdf5(path):
        with h5py.File(path, "r", locking=False) as file:
            tasks = list(file.get("tasks", ()))
            if "u" not in tasks and len(tasks) != 1:
                raise ValueError(
                    f"{path} must be a Dedalus snapshot with a task named u, or with one task. It has {tasks}."
                )
            data = file["tasks"]["u" if "u" in tasks else tasks[0]]
            if len(set(data.attrs["grid_space"])) > 1 or data.ndim != 1 + len(data.attrs["grid_space"]):
                raise ValueError(f"{data.name} in {path} must be a scalar field, on the grid or as coefficients.")
            on_grid = bool(data.attrs["grid_space"].all())
            yield _StoredField(data, (-1,), on_grid, data.attrs.get("scales", 1.0) if on_grid else 1.0)
        return
    try:
        data = np.load(path, mmap_mode="r")
    except (ValueError, EOFError):
        data = None
    if not isinstance(data, np.ndarray):
        raise ValueError(
            f"{path} is neither a whole .npy file of numbers nor a Dedalus snapshot. Save one with np.save."
        )
    yield _StoredField(data)


def resolution_of(path: Path) -> list[int]:
    """The number of modes along each axis of the stored field."""
    with _opened(path) as stored:
        shape, dtype = stored.shape, stored.data.dtype
        if dtype.kind not in "fiub" or not 1 <= len(shape) <= 3 or min(shape) < 2:
            raise ValueError(f"{path} must hold real numbers along 1 to 3 axes, not {dtype} of shape {shape}.")
        return [int(modes + 1e-9) for modes in np.divide(shape, stored.scales)]


def load_into(field: Field, path: Path, ranks: Ranks) -> None:
    """Set the field from a file. Each rank reads its own part, and values on another grid are interpolated spectrally."""
    with ranks.sharing_errors(), _opened(path) as stored:
        if len(stored.shape) != dimension_count(field):
            raise ValueError(f"{path} has {len(stored.shape)} axes, but the resolution has {dimension_count(field)}.")
        load = load_grid_values if stored.on_grid else load_coefficients
        twin = load(field, stored.data, stored.leading)
        if not is_locally_finite(twin):
            raise ValueError(f"{path} holds values that are not finite.")
    set_from_twin(field, twin)
    field.change_scales(1)
