"""Initial data from a .npy file, or from the last write in a Dedalus snapshot."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from ..adapter.mirror import set_from_twin
from ..adapter.storage import is_locally_finite, load_coefficients, load_grid_values
from ..machine.ranks import Ranks
from ..models import Model


class _StoredField(NamedTuple):
    """A field in an open file. Its values are `data[leading]`, and have not been read yet."""

    data: h5py.Dataset | np.ndarray
    leading: tuple[int, ...] = ()
    on_grid: bool = True
    #: The ratio of stored points to modes, along each axis or along all of them.
    scales: np.ndarray | float = 1.0
    #: The boundary along each axis, if the file tells.
    boundary: tuple[str, ...] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape[len(self.leading) :]


@contextmanager
def _opened(path: Path, names: Sequence[str]) -> Iterator[list[_StoredField]]:
    """The stored data for each of the named fields."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file of initial data at {path}.")
    if h5py.is_hdf5(path):
        with h5py.File(path, "r", locking=False) as file:
            tasks = list(file.get("tasks", ()))
            chosen = tasks if len(tasks) == len(names) == 1 else names
            if not set(chosen) <= set(tasks):
                raise ValueError(
                    f"{path} must be a Dedalus snapshot with a task for each field: {', '.join(names)}. It has {tasks}."
                )
            yield [_from_task(file["tasks"][name], path) for name in chosen]
        return
    try:
        data = np.load(path, mmap_mode="r")
    except (ValueError, EOFError):
        data = None
    if not isinstance(data, np.ndarray):
        raise ValueError(
            f"{path} is neither a whole .npy file of numbers nor a Dedalus snapshot. Save one with np.save."
        )
    if len(names) > 1 and data.shape[:1] != (len(names),):
        raise ValueError(f"{path} must stack {', '.join(names)} along its first axis, but its shape is {data.shape}.")
    yield [_StoredField(data, (index,) if len(names) > 1 else ()) for index in range(len(names))]


def _from_task(data: h5py.Dataset, path: Path) -> _StoredField:
    if len(set(data.attrs["grid_space"])) > 1 or data.ndim != 1 + len(data.attrs["grid_space"]):
        raise ValueError(f"{data.name} in {path} must be a scalar field, on the grid or as coefficients.")
    on_grid = bool(data.attrs["grid_space"].all())
    boundary = tuple(_boundary_of(np.ravel(axis[0]), on_grid) for axis in list(data.dims)[1:] if len(axis))
    return _StoredField(data, (-1,), on_grid, data.attrs.get("scales", 1.0) if on_grid else 1.0, boundary)


def _boundary_of(points: np.ndarray, on_grid: bool) -> str:
    """Between walls the points are the centres of the cells, and each wavenumber is listed once."""
    if points.size < 2:
        return "periodic"
    has_walls = np.isclose(3 * points[0], points[1], atol=0) if on_grid else (np.diff(points) > 0).all()
    return "no-flux" if has_walls else "periodic"


def resolution_of(path: Path, model: Model) -> list[int]:
    """The number of modes along each axis of the stored fields."""
    kinds, numbers = ("fiubc", "numbers") if model.dtype is complex else ("fiub", "real numbers")
    with _opened(path, model.field_names) as fields:
        for stored in fields:
            shape, dtype = stored.shape, stored.data.dtype
            if dtype.kind not in kinds or not 1 <= len(shape) <= 3 or min(shape) < 2:
                raise ValueError(f"{path} must hold {numbers} along 1 to 3 axes, not {dtype} of shape {shape}.")
            if model.dtype is complex and dtype.kind != "c" and not stored.on_grid:
                raise ValueError(f"{path} holds the coefficients of a real field. Save its values on the grid.")
        return [int(modes + 1e-9) for modes in np.divide(fields[0].shape, fields[0].scales)]


def load_into(model: Model, path: Path, ranks: Ranks) -> None:
    """Set the fields from a file. Each rank reads its own part, and values on another grid are interpolated spectrally."""
    twins, box = [], model.box
    with ranks.sharing_errors(), _opened(path, model.field_names) as fields:
        for field, stored in zip(model.fields, fields):
            if len(stored.shape) != len(box.shape):
                raise ValueError(f"{path} has {len(stored.shape)} axes, but the resolution has {len(box.shape)}.")
            if stored.boundary and stored.boundary != box.boundary:
                raise ValueError(
                    f"{path} comes from another kind of box. Give --boundary {','.join(stored.boundary)}, or save its "
                    "values as a .npy file to use them as they are."
                )
            load = load_grid_values if stored.on_grid else load_coefficients
            twins.append(load(field, stored.data, stored.leading))
        if not all(map(is_locally_finite, twins)):
            raise ValueError(f"{path} holds values that are not finite.")
    for field, twin in zip(model.fields, twins):
        set_from_twin(field, twin)
        field.change_scales(1)
