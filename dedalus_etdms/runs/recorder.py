"""A run's records and files, kept so that resuming neither repeats nor loses any."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..adapter.scalars import require_scalar
from ..adapter.storage import SnapshotWriter, remove_snapshots, snapshot_files
from ..adapter.trees import is_expression
from ..control.probe import Probe
from ..errors import FileFormatError
from ..timestepper import Stepper
from .checkpoint import read_checkpoint, write_checkpoint
from .history_file import FIXED_COLUMNS, as_series, write_history

CHECKPOINT, HISTORY, SNAPSHOTS = "checkpoint.h5", "history.h5", "snapshots"


def holds_results(directory: Path) -> bool:
    return (
        (directory / CHECKPOINT).exists()
        or (directory / HISTORY).exists()
        or bool(snapshot_files(directory / SNAPSHOTS))
    )


class Recorder:
    """The checkpoint holds the records and the number of snapshots. What came after it is made again on resuming."""

    def __init__(self, stepper: Stepper, directory: Path | None, diagnostics: Any) -> None:
        self._stepper, self._directory = stepper, directory
        flow = getattr(stepper.solver.problem, "flow", None)
        if diagnostics is None or hasattr(diagnostics, "diagnostics"):
            flow = diagnostics or flow
            diagnostics = flow.diagnostics if flow else {}
        if not isinstance(diagnostics, Mapping) or not all(_is_column_name(name) for name in diagnostics):
            raise ValueError(
                f"diagnostics must be a dict whose keys are plain names, other than {', '.join(FIXED_COLUMNS)}."
            )
        energy = getattr(stepper.controller, "_energy", None)
        diagnostics = {**({} if energy is None else {"energy": energy}), **diagnostics}
        functions = {name: getattr(x, "value", x) for name, x in diagnostics.items() if not is_expression(x)}
        self._functions = {name: function for name, function in functions.items() if callable(function)}
        dist = stepper.solver.dist
        expressions = {
            name: require_scalar(name, x, dist) for name, x in diagnostics.items() if name not in self._functions
        }
        self._probe = Probe(stepper, list(expressions.values())) if expressions else None
        self._notes = {name: getattr(flow, name, None) for name in ("scaling_laws", "scaling_window")}
        self.columns = [*FIXED_COLUMNS, *expressions, *self._functions]
        self.start_time = 0.0
        self._rows: list[list[float]] = []
        self._snapshot_count, self._snapshot_iteration = 0, -1
        self._writer: SnapshotWriter | None = None

    def begin(self, resume: bool, overwrite: bool) -> bool:
        """Take up the run in the directory, or make room for a new one. Tell which it was."""
        stepper, directory = self._stepper, self._directory
        stepper.synchronize()
        self.start_time = stepper.time
        if directory is None:
            return False
        comm = stepper.ranks.comm
        resumed, occupied = comm.bcast((resume and (directory / CHECKPOINT).exists(), holds_results(directory)))
        if resumed:
            saved = read_checkpoint(stepper, directory / CHECKPOINT, self._check_saved)
            assert saved is not None
            self.start_time, self._rows = saved["start_time"], saved["rows"]
            self._snapshot_count, self._snapshot_iteration = saved["snapshot_count"], saved["snapshot_iteration"]
        elif occupied and not overwrite:
            remedy = "It has no checkpoint to resume from" if resume else "Resume that run"
            raise FileExistsError(
                f"{directory} already holds results. {remedy}; or overwrite them, or choose another directory."
            )
        return resumed

    def open_files(self, resumed: bool) -> None:
        """Drop the files that the run will write again."""
        directory, ranks = self._directory, self._stepper.ranks
        if directory is None:
            return
        if not resumed:
            self._write_checkpoint(directory)  # First, so that there is something to resume after any kill.
        with ranks.sharing_errors():
            if ranks.is_root:
                remove_snapshots(directory / SNAPSHOTS, self._snapshot_count)
                self.write_history()
        self._writer = SnapshotWriter(self._stepper.solver, directory / SNAPSHOTS, self._snapshot_count)

    def _check_saved(self, saved: dict[str, Any] | None) -> None:
        if saved is None:
            raise FileFormatError(
                "That checkpoint was not written by evolve. Load it with load_checkpoint, and start anew."
            )
        if saved["columns"] != self.columns:
            raise FileFormatError(
                f"That run records {saved['columns']}, and this one {self.columns}. Give the same diagnostics."
            )

    @property
    def is_empty(self) -> bool:
        return not self._rows

    def record(self) -> None:
        stepper, solver = self._stepper, self._stepper.solver
        if not self._rows or self._rows[-1][1] != solver.iteration:
            row = [stepper.time, int(solver.iteration), float(getattr(solver, "dt", 0)), stepper.last_order]
            row += self._probe().tolist() if self._probe else []
            self._rows.append(row + [float(function()) for function in self._functions.values()])

    def snapshot(self) -> None:
        self.record()
        solver = self._stepper.solver
        if self._writer and self._snapshot_iteration != solver.iteration:
            self._writer.write(getattr(solver, "dt", 0))
            self._snapshot_count, self._snapshot_iteration = self._snapshot_count + 1, int(solver.iteration)

    def series(self) -> dict[str, np.ndarray]:
        return as_series(self.columns, self._rows)

    def write_history(self) -> None:
        """On the root alone, so that it is safe after an error on any rank."""
        if self._directory is not None and self._stepper.ranks.is_root:
            write_history(self._directory / HISTORY, self.series(), self._notes)

    def checkpoint(self) -> None:
        if self._directory is not None:
            self._write_checkpoint(self._directory)
            with self._stepper.ranks.sharing_errors():
                self.write_history()

    def _write_checkpoint(self, directory: Path) -> None:
        run = {
            "start_time": self.start_time,
            "columns": self.columns,
            "rows": self._rows,
            "snapshot_count": self._snapshot_count,
            "snapshot_iteration": self._snapshot_iteration,
        }
        write_checkpoint(self._stepper, directory / CHECKPOINT, run)


def _is_column_name(name: Any) -> bool:
    return isinstance(name, str) and name not in ("", ".", *FIXED_COLUMNS) and "/" not in name
