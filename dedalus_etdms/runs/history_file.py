"""history.h5: one flat series for each quantity, along the dimension `time`."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from .files import reading, writing

FORMAT_VERSION = 1
FIXED_COLUMNS = ("time", "iteration", "step", "order")
#: The stride between records doubles whenever there would be more than this many for each doubling of the steps.
_RECORDS_PER_DOUBLING = 512


def is_recorded(iteration: int, stride: int) -> bool:
    """Whether this step gets a record. Thinning keeps 40 million steps below 10,000 records."""
    return iteration % (stride << max(0, (iteration // (stride * _RECORDS_PER_DOUBLING)).bit_length() - 1)) == 0


def as_series(columns: list[str], rows: list[list[float]]) -> dict[str, np.ndarray]:
    table = np.array(rows, float).reshape(-1, len(columns))
    return {name: x.astype(np.int64) if name in ("iteration", "order") else x for name, x in zip(columns, table.T)}


def write_history(path: Path, series: dict[str, np.ndarray], notes: dict[str, Any]) -> None:
    with writing(path, "history", FORMAT_VERSION, sum(values.nbytes for values in series.values())) as file:
        file.attrs["notes"] = json.dumps(notes)
        for name, values in series.items():
            dataset = file.create_dataset(name, data=values)
            if name == "time":
                dataset.make_scale("time")
            else:
                dataset.dims[0].attach_scale(file["time"])


def read_history(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    """The series in a history file, or in the one in a run's directory, by name."""
    return read_history_and_notes(Path(path))[0]


def read_history_and_notes(path: Path) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    with reading(path / "history.h5" if path.is_dir() else path, "history", FORMAT_VERSION) as file:
        return {name: dataset[:] for name, dataset in file.items()}, json.loads(file.attrs["notes"])
