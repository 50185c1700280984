"""Finding the fields in a file of initial data, whatever its format."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import h5py
import numpy as np

from ..runs.files import open_hdf5
from .selection import Selection, UnfitDataError
from .stored_arrays import StoredField, from_arrays
from .tables import read_table

_FORMATS = "Give a Dedalus snapshot, a .npy, .npz or .mat file, or a text table."


@contextmanager
def opened(path: Path, names: Sequence[str], selection: Selection) -> Iterator[list[StoredField]]:
    """The stored data for each of the named fields. Whatever goes wrong with them in the block becomes one line."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file of initial data at {path}.")
    try:
        with ExitStack() as files:
            fields = _find(path, names, selection, files)
            if selection.time is not None and not fields[0].moment:
                raise UnfitDataError(
                    "has no axis of time. Leave out --initial-time, or name the axes in --initial-name."
                )
            yield fields
    except UnfitDataError as error:
        raise ValueError(f"{path} {error}") from None
    except PermissionError:
        raise
    except Exception as error:  # The readers of these formats have no common error for damage.
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise ValueError(f"{path} is damaged or incomplete ({cause}). Save or copy it again.") from None


def _find(path: Path, names: Sequence[str], selection: Selection, files: ExitStack) -> list[StoredField]:
    with path.open("rb") as file:
        start = file.read(512)
    if h5py.is_hdf5(path):
        group = files.enter_context(open_hdf5(path))
        if "tasks" in group:
            return _from_snapshot(group, names, selection)
        datasets = {name: x for name, x in group.items() if isinstance(x, h5py.Dataset)}
        if start.startswith(b"MATLAB"):
            datasets = {name: _from_matlab(x) for name, x in datasets.items() if x.attrs.get("MATLAB_class") != b"char"}
        return from_arrays(datasets, names, selection)
    if start.startswith(b"\x93NUMPY"):
        return from_arrays({"": np.load(path, mmap_mode="r")}, names, selection._replace(names=()))
    if start.startswith(b"PK"):
        archive = files.enter_context(np.load(files.enter_context(path.open("rb"))))
        if not all(name.endswith(".npy") for name in archive.zip.namelist()):
            raise UnfitDataError(f"is a spreadsheet or another archive. {_FORMATS}")
        return from_arrays({name: archive[name] for name in archive}, names, selection)
    if start.startswith(b"MATLAB") or (path.suffix.lower() == ".mat" and b"\0" in start):
        from scipy.io import loadmat  # It is slow to import.

        arrays = {name: x for name, x in loadmat(path).items() if isinstance(x, np.ndarray)}
        return from_arrays(arrays, names, selection)
    is_utf_16 = start.startswith((b"\xff\xfe", b"\xfe\xff"))
    if path.suffix.lower() in (".npy", ".npz", ".h5", ".hdf5") or (b"\0" in start and not is_utf_16):
        raise UnfitDataError(f"is neither a whole file of its format nor a table. {_FORMATS}")
    try:
        table = read_table(path.read_bytes(), names, selection)
    except UnfitDataError:
        raise
    except ValueError as error:
        raise UnfitDataError(f"cannot be read as a table: {error}") from None
    return [StoredField(values, points=table.points, moment=table.moment) for values in table.fields]


def _from_snapshot(file: h5py.Group, names: Sequence[str], selection: Selection) -> list[StoredField]:
    tasks = file["tasks"]
    chosen = selection.among(list(tasks), names) or list(tasks)[: 1 + len(names)]
    if len(chosen) != len(names) or (len(names) > 1 and not selection.names and chosen != list(names)):
        raise UnfitDataError(
            f"must have a task for each field: {', '.join(names)}. It has {list(tasks)}. Choose with --initial-name."
        )
    fields = []
    for name in chosen:
        data, on_grid = tasks[name], tasks[name].attrs["grid_space"]
        if len(set(on_grid)) > 1 or data.ndim != 1 + len(on_grid):
            raise UnfitDataError(f"must hold {name} as a scalar field, on the grid or as coefficients.")
        if not len(data):
            raise UnfitDataError("holds no write. Take an earlier snapshot.")
        points = [axis[0][:] if len(axis) and on_grid[0] else None for axis in list(data.dims)[1:]]
        scales = data.attrs.get("scales", 1.0) if on_grid[0] else 1.0
        times = file["scales/sim_time"][: len(data)] if "scales/sim_time" in file else np.arange(len(data))
        index, moment = selection.moment(times)
        fields.append(StoredField(data, (index,), points, bool(on_grid[0]), scales, from_dedalus=True, moment=moment))
    return fields


def _from_matlab(dataset: h5py.Dataset) -> np.ndarray:
    """MATLAB stores by columns, so HDF5 sees the axes in reverse."""
    values = dataset[...]
    return (values["real"] + 1j * values["imag"] if values.dtype.names == ("real", "imag") else values).T
