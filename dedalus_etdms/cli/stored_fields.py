"""Finding the fields in a file of initial data, whatever its format."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np

from ..runs.files import open_hdf5
from .tables import read_table

_FORMATS = "Give a Dedalus snapshot, a .npy, .npz or .mat file, or a text table."


@dataclass(frozen=True)
class StoredField:
    """A field in an open file. Its values are `data[leading]`, and may not have been read yet."""

    data: h5py.Dataset | np.ndarray
    leading: tuple[int, ...] = ()
    #: The coordinates along each axis, where the file has them.
    points: Sequence[np.ndarray | None] = (None, None, None)
    on_grid: bool = True
    #: The ratio of stored points to modes, along each axis or along all of them.
    scales: np.ndarray | float = 1.0
    from_dedalus: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape[len(self.leading) :]

    def read(self, block: tuple[slice, ...]) -> np.ndarray:
        index: tuple[int | slice, ...] = (*self.leading, *block)
        return self.data[index]


class UnfitDataError(ValueError):
    """The file can be read, but not used. The message continues a sentence that starts with the file's name."""


@contextmanager
def opened(path: Path, names: Sequence[str]) -> Iterator[list[StoredField]]:
    """The stored data for each of the named fields. Whatever goes wrong with them in the block becomes one line."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file of initial data at {path}.")
    try:
        with ExitStack() as files:
            yield _find(path, names, files)
    except UnfitDataError as error:
        raise ValueError(f"{path} {error}") from None
    except PermissionError:
        raise
    except Exception as error:  # The readers of these formats have no common error for damage.
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise ValueError(f"{path} is damaged or incomplete ({cause}). Save or copy it again.") from None


def _find(path: Path, names: Sequence[str], files: ExitStack) -> list[StoredField]:
    with path.open("rb") as file:
        start = file.read(512)
    if h5py.is_hdf5(path):
        group = files.enter_context(open_hdf5(path))
        if "tasks" in group:
            return _from_snapshot(group["tasks"], names)
        datasets = {name: x for name, x in group.items() if isinstance(x, h5py.Dataset)}
        if start.startswith(b"MATLAB"):
            datasets = {name: _from_matlab(x) for name, x in datasets.items() if x.attrs.get("MATLAB_class") != b"char"}
        return _from_arrays(datasets, names)
    if start.startswith(b"\x93NUMPY"):
        return _unstacked(StoredField(np.load(path, mmap_mode="r")), names)
    if start.startswith(b"PK"):
        archive = files.enter_context(np.load(files.enter_context(path.open("rb"))))
        if not all(name.endswith(".npy") for name in archive.zip.namelist()):
            raise UnfitDataError(f"is a spreadsheet or another archive. {_FORMATS}")
        return _from_arrays({name: archive[name] for name in archive}, names)
    if start.startswith(b"MATLAB") or (path.suffix.lower() == ".mat" and b"\0" in start):
        from scipy.io import loadmat  # It is slow to import.

        return _from_arrays({name: x for name, x in loadmat(path).items() if isinstance(x, np.ndarray)}, names)
    is_utf_16 = start.startswith((b"\xff\xfe", b"\xfe\xff"))
    if path.suffix.lower() in (".npy", ".npz", ".h5", ".hdf5") or (b"\0" in start and not is_utf_16):
        raise UnfitDataError(f"is neither a whole file of its format nor a table. {_FORMATS}")
    try:
        arrays, points = read_table(path.read_bytes(), names)
    except ValueError as error:
        raise UnfitDataError(f"cannot be read as a table: {error}") from None
    return [StoredField(values, points=points) for values in arrays]


def _from_snapshot(tasks: h5py.Group, names: Sequence[str]) -> list[StoredField]:
    chosen = list(tasks) if len(tasks) == len(names) == 1 else names
    if not set(chosen) <= set(tasks):
        raise UnfitDataError(f"must have a task for each field: {', '.join(names)}. It has {list(tasks)}.")
    fields = []
    for name in chosen:
        data, on_grid = tasks[name], tasks[name].attrs["grid_space"]
        if len(set(on_grid)) > 1 or data.ndim != 1 + len(on_grid):
            raise UnfitDataError(f"must hold {name} as a scalar field, on the grid or as coefficients.")
        if not len(data):
            raise UnfitDataError("holds no write. Take an earlier snapshot.")
        points = [axis[0][:] if len(axis) and on_grid[0] else None for axis in list(data.dims)[1:]]
        scales = data.attrs.get("scales", 1.0) if on_grid[0] else 1.0
        fields.append(StoredField(data, (len(data) - 1,), points, bool(on_grid[0]), scales, from_dedalus=True))
    return fields


def _from_matlab(dataset: h5py.Dataset) -> np.ndarray:
    """MATLAB stores by columns, so HDF5 sees the axes in reverse."""
    values = dataset[...]
    return (values["real"] + 1j * values["imag"] if values.dtype.names == ("real", "imag") else values).T


def _from_arrays(variables: Mapping[str, h5py.Dataset | np.ndarray], names: Sequence[str]) -> list[StoredField]:
    """The arrays with the fields' names, or else the only one that is no coordinate."""
    arrays = {name: np.squeeze(x) if 1 in x.shape else x for name, x in variables.items() if x.size > 1}
    arrays = {name: x for name, x in arrays.items() if x.dtype.kind in "fiubc"}
    grids = {name.lower(): np.asarray(x) for name, x in arrays.items() if name in {*"xyzXYZ"} - {*names}}
    others = [name for name in arrays if name.lower() not in grids]
    if set(names) <= set(arrays):
        fields = [StoredField(arrays[name]) for name in names]
    elif len(others) == 1:
        fields = _unstacked(StoredField(arrays[others[0]]), names)
    else:
        raise UnfitDataError(
            f"must hold one array of numbers, or name them {', '.join(names)}. It has {', '.join(arrays) or 'none'}."
        )
    return [_oriented(field, grids) for field in fields]


def _unstacked(whole: StoredField, names: Sequence[str]) -> list[StoredField]:
    if len(names) == 1:
        return [whole]
    if whole.shape[:1] != (len(names),):
        raise UnfitDataError(f"must stack {', '.join(names)} along its first axis, but its shape is {whole.shape}.")
    return [replace(whole, leading=(index,)) for index in range(len(names))]


def _oriented(field: StoredField, grids: Mapping[str, np.ndarray]) -> StoredField:
    """With its coordinates. They may show that x runs along the second axis, as `meshgrid` has it."""
    count = len(field.shape)
    for order in [[*range(count)], [1, 0, *range(2, count)]][:count]:
        points = [_along(grids[name], axis, field.shape) if name in grids else None for name, axis in zip("xyz", order)]
        if all(x is None or x.size for x in points):
            if order == sorted(order):
                return replace(field, points=points)
            return StoredField(field.read(()).transpose(order), points=points)
    shapes = ", ".join(f"{name} of shape {x.shape}" for name, x in grids.items())
    raise UnfitDataError(f"has {shapes}, which are not the coordinates of a grid of shape {field.shape}.")


def _along(grid: np.ndarray, axis: int, shape: tuple[int, ...]) -> np.ndarray:
    """The points of a coordinate, or none if it does not run along this axis."""
    if grid.shape == shape:
        lines = np.moveaxis(grid, axis, -1).reshape(-1, shape[axis])
        return lines[0] if (lines == lines[0]).all() else np.zeros(0)
    return grid if grid.shape == (shape[axis],) else np.zeros(0)
