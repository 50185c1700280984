"""A run's records and files, kept so that resuming neither repeats nor loses any."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np

from ..adapter.scalars import require_scalar
from ..adapter.storage import SnapshotWriter, remove_snapshots, snapshot_files
from ..adapter.trees import is_expression
from ..adapter.types import Expression
from ..errors import FileFormatError
from ..stepping.saving import StateDict
from ..stepping.timestepper import ModifiedEnergy, Timestepper
from ..stepping.timestepper.probe import Probe
from .checkpoint import read_checkpoint, write_checkpoint
from .history_file import FIXED_COLUMNS, as_series, write_history

CHECKPOINT, HISTORY, SNAPSHOTS = "checkpoint.h5", "history.h5", "snapshots"

Diagnostic: TypeAlias = Expression | Callable[[], float] | ModifiedEnergy


@runtime_checkable
class HasDiagnostics(Protocol):
    """A gradient flow or a model, which stands for its diagnostics."""

    diagnostics: dict[str, Expression]


def holds_results(directory: Path) -> bool:
    return (
        (directory / CHECKPOINT).exists()
        or (directory / HISTORY).exists()
        or bool(snapshot_files(directory / SNAPSHOTS))
    )


class Recorder:
    """The checkpoint holds the records and the number of snapshots. What came after it is made again on resuming."""

    def __init__(
        self,
        timestepper: Timestepper,
        directory: Path | None,
        diagnostics: Mapping[str, Diagnostic] | HasDiagnostics | None,
    ) -> None:
        self._timestepper, self._directory = timestepper, directory
        flow = getattr(timestepper.solver.problem, "flow", None)
        if isinstance(diagnostics, HasDiagnostics):
            flow, diagnostics = diagnostics, None
        if diagnostics is None:
            diagnostics = flow.diagnostics if flow else {}
        if not isinstance(diagnostics, Mapping) or not all(_is_column_name(name) for name in diagnostics):
            raise ValueError(
                f"diagnostics must be a dict whose keys are plain names, other than {', '.join(FIXED_COLUMNS)}."
            )
        energy = timestepper.guarded_energy
        diagnostics = {**({} if energy is None else {"energy": energy}), **diagnostics}
        functions = {name: getattr(x, "value", x) for name, x in diagnostics.items() if not is_expression(x)}
        self._functions = {name: function for name, function in functions.items() if callable(function)}
        dist = timestepper.solver.dist
        expressions = {
            name: require_scalar(name, x, dist) for name, x in diagnostics.items() if name not in self._functions
        }
        self._probe = Probe(timestepper, expressions) if expressions else None
        self._notes = {name: getattr(flow, name, None) for name in ("scaling_laws", "scaling_window")}
        self.has_diagnostics = bool(diagnostics)
        # A diagnostic of the user's may be called "implicit", and then takes the place of ours.
        self.columns = list(dict.fromkeys([*FIXED_COLUMNS, *expressions, *self._functions, "implicit"]))
        self.start_time = 0.0
        self._rows: list[list[float]] = []
        self._snapshot_count, self._snapshot_iteration = 0, -1
        self._writer: SnapshotWriter | None = None

    def begin(self, resume: bool, overwrite: bool) -> bool:
        """Take up the run in the directory, or make room for a new one. Tell which it was."""
        timestepper, directory = self._timestepper, self._directory
        timestepper.synchronize()
        self.start_time = timestepper.integrator.time
        if directory is None:
            return False
        comm = timestepper.ranks.comm
        resumed, occupied = comm.bcast((resume and (directory / CHECKPOINT).exists(), holds_results(directory)))
        if resumed:
            saved = read_checkpoint(timestepper, directory / CHECKPOINT, self._check_saved)
            assert saved is not None
            self.load_state_dict(saved)
        elif occupied and not overwrite:
            remedy = "It has no checkpoint to resume from" if resume else "Resume that run"
            raise FileExistsError(
                f"{directory} already holds results. {remedy}; or overwrite them, or choose another directory."
            )
        return resumed

    def open_files(self, resumed: bool) -> None:
        """Drop the files that the run will write again."""
        directory, ranks = self._directory, self._timestepper.ranks
        if directory is None:
            return
        if not resumed:
            # This comes first, so that there is something to resume after any kill.
            write_checkpoint(self._timestepper, directory / CHECKPOINT, self.state_dict())
        with ranks.sharing_errors():
            if ranks.is_root:
                remove_snapshots(directory / SNAPSHOTS, self._snapshot_count)
                self.write_history()
        self._writer = SnapshotWriter(self._timestepper.solver, directory / SNAPSHOTS, self._snapshot_count)

    def _check_saved(self, saved: StateDict | None) -> None:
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
        """Add the present state to the history, unless it is there already."""
        integrator, iteration = self._timestepper.integrator, int(self._timestepper.solver.iteration)
        if not self._rows or self._rows[-1][self.columns.index("iteration")] != iteration:
            step = self._timestepper.adapter.last_step
            row = {"time": integrator.time, "iteration": iteration, "step": step, "order": integrator.last_order}
            row["implicit"] = int(integrator.last_was_implicit)
            row |= self._probe() if self._probe else {}
            row |= {name: float(function()) for name, function in self._functions.items()}
            self._rows.append([row[name] for name in self.columns])

    def snapshot(self) -> None:
        self.record()
        iteration = int(self._timestepper.solver.iteration)
        if self._writer and self._snapshot_iteration != iteration:
            self._writer.write(self._timestepper.adapter.last_step)
            self._snapshot_count, self._snapshot_iteration = self._snapshot_count + 1, iteration

    def series(self) -> dict[str, np.ndarray]:
        return as_series(self.columns, self._rows)

    def write_history(self) -> None:
        """On the root alone, so that it is safe after an error on any rank."""
        if self._directory is not None and self._timestepper.ranks.is_root:
            write_history(self._directory / HISTORY, self.series(), self._notes)

    def checkpoint(self) -> None:
        if self._directory is not None:
            write_checkpoint(self._timestepper, self._directory / CHECKPOINT, self.state_dict())
            with self._timestepper.ranks.sharing_errors():
                self.write_history()

    def state_dict(self) -> StateDict:
        return {
            "start_time": self.start_time,
            "columns": self.columns,
            "rows": self._rows,
            "snapshot_count": self._snapshot_count,
            "snapshot_iteration": self._snapshot_iteration,
        }

    def load_state_dict(self, saved: StateDict) -> None:
        self.start_time, self._rows = saved["start_time"], saved["rows"]
        self._snapshot_count, self._snapshot_iteration = saved["snapshot_count"], saved["snapshot_iteration"]


def _is_column_name(name: object) -> bool:
    return isinstance(name, str) and name not in ("", ".", *FIXED_COLUMNS) and "/" not in name
