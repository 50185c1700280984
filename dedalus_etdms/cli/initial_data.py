"""Initial data from a .npy file, or from the last write in a Dedalus snapshot."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..machine.ranks import Ranks


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, tuple[int, ...]]]:
    """The array, which is not read yet, and the leading indices that pick one field from it."""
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
            yield data, (-1,)
        return
    try:
        data = np.load(path, mmap_mode="r")
    except (ValueError, EOFError):
        data = None
    if not isinstance(data, np.ndarray):
        raise ValueError(
            f"{path} is neither a whole .npy file of numbers nor a Dedalus snapshot. Save one with np.save."
        )
    yield data, ()


def resolution_of(path: Path) -> list[int]:
    with _opened(path) as (data, leading):
        shape = data.shape[len(leading) :]
        if data.dtype.kind not in "fiub" or not 1 <= len(shape) <= 3 or min(shape) < 2:
            raise ValueError(f"{path} must hold real numbers along 1 to 3 axes, not {data.dtype} of shape {shape}.")
        scales = data.attrs["scales"] if leading and data.attrs["grid_space"].all() else np.ones(len(shape))
        return [int(size / scale + 1e-9) for size, scale in zip(shape, scales)]


def load_into(field: Any, path: Path, ranks: Ranks) -> None:
    """Each rank reads its own part. Values on another grid are interpolated spectrally."""
    with ranks.sharing_errors(), _opened(path) as (data, leading):
        shape = data.shape[len(leading) :]
        if len(shape) != field.dist.dim:
            raise ValueError(f"{path} has {len(shape)} axes, but the resolution has {field.dist.dim}.")
        if leading and not data.attrs["grid_space"].all():
            field.load_from_global_coeff_data(data, leading)
        else:
            # Dedalus rounds the grid size up, so a scale must not lie a bit above the true ratio.
            field.preset_scales([(size - 1e-6) / basis.size for size, basis in zip(shape, field.domain.bases)])
            field["g"] = data[(*leading, *field.dist.grid_layout.slices(field.domain, field.scales))]
        if not np.isfinite(field.data).all():
            raise ValueError(f"{path} holds values that are not finite.")
    field.change_scales(1)
