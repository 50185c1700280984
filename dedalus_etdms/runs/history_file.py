"""history.h5: one series for each quantity, along the dimension `time`."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TypedDict

import numpy as np

from .files import reading, writing

HISTORY, FORMAT_VERSION = "history.h5", 2
STRUCTURE_FACTOR = "structure_factor"
FIXED_COLUMNS = ("time", "iteration", "step", "order")
#: Long runs are thinned: each time the number of steps doubles, the history gains only this many records.
_RECORDS_PER_DOUBLING = 512


class Axis(TypedDict):
    """The coordinate along which the entries of an array diagnostic lie."""

    name: str
    values: list[float]


class Notes(TypedDict, total=False):
    """What the file holds besides the series. A model tells `plot` its published slopes, and the times at which they hold."""

    scaling_laws: dict[str, float] | None
    scaling_window: Sequence[float] | None
    axes: dict[str, Axis]
    events: dict[str, list[float]]


def is_recorded(iteration: int, stride: int) -> bool:
    """Whether this step gets a record. Thinning keeps 40 million steps below 10,000 records."""
    return iteration % (stride << max(0, (iteration // (stride * _RECORDS_PER_DOUBLING)).bit_length() - 1)) == 0


def as_series(columns: list[str], rows: list[list[float]]) -> dict[str, np.ndarray]:
    table = np.array(rows, float).reshape(-1, len(columns))
    return {name: x.astype(np.int64) if name in ("iteration", "order") else x for name, x in zip(columns, table.T)}


def write_history(path: Path, series: dict[str, np.ndarray], notes: Notes) -> None:
    with writing(path, "history", FORMAT_VERSION, sum(values.nbytes for values in series.values())) as file:
        file.attrs["notes"] = json.dumps(notes)
        for name, values in series.items():
            dataset = file.create_dataset(name, data=values)
            if name == "time":
                dataset.make_scale("time")
            else:
                dataset.dims[0].attach_scale(file["time"])
            for number, size in enumerate(values.shape[1:], start=1):  # xarray needs a scale along every axis.
                axis = notes.get("axes", {}).get(name, {"name": f"{name}_{number}", "values": list(range(size))})
                label = axis["name"] + "_axis" * (axis["name"] in series)
                file.create_dataset(label, data=axis["values"]).make_scale(label)
                dataset.dims[number].attach_scale(file[label])


def read_history(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    """Read the time series that `evolve` recorded.

    Parameters
    ----------
    path : str or path-like
        A history file, or the output directory of a run.

    Returns
    -------
    dict of ndarray
        One array for each of "time", "iteration", "step" and "order", one for each diagnostic, and "implicit", which is 1
        after an implicit step and 0 after an explicit one. Each has one entry for each record, which for an
        array diagnostic is an array.

    Raises
    ------
    FileNotFoundError
        If there is no such file.
    FileFormatError
        If the file is damaged, or is from a newer release.

    Examples
    --------
    >>> model = etd.models.AllenCahn(shape=(8,))
    >>> solver = model.problem.build_solver(etd.ETDMS2)
    >>> run = etd.evolve(solver, 0.25, stop_time=1, output="run", progress=False)
    >>> history = etd.read_history("run")
    >>> float(history["time"][-1]), bool(history["energy"][-1] < history["energy"][0])
    (1.0, True)
    """
    return read_history_and_notes(Path(path))[0]


def read_history_and_notes(path: Path) -> tuple[dict[str, np.ndarray], Notes]:
    with reading(path / HISTORY if path.is_dir() else path, "history", FORMAT_VERSION) as file:
        series = {name: dataset[:] for name, dataset in file.items() if name == "time" or not dataset.is_scale}
        return series, json.loads(file.attrs["notes"])
