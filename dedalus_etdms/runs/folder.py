"""A run's directory, kept so that resuming neither repeats nor loses anything."""

from __future__ import annotations

from pathlib import Path

from ..adapter.storage import SnapshotWriter, remove_snapshots, snapshot_files
from ..errors import FileFormatError
from ..stepping.saving import StateDict
from ..stepping.timestepper import Timestepper
from .checkpoint import read_checkpoint, write_checkpoint
from .recorder import Recorder

CHECKPOINT, HISTORY, SNAPSHOTS = "checkpoint.h5", "history.h5", "snapshots"


def holds_results(directory: Path) -> bool:
    return (
        (directory / CHECKPOINT).exists()
        or (directory / HISTORY).exists()
        or bool(snapshot_files(directory / SNAPSHOTS))
    )


class RunFolder:
    """The checkpoint holds the records and the number of snapshots. What came after it is made again on resuming.

    Without a directory nothing is written.
    """

    def __init__(self, timestepper: Timestepper, directory: Path | None, recorder: Recorder) -> None:
        self._timestepper, self._directory, self._recorder = timestepper, directory, recorder
        self._snapshot_count, self._snapshot_iteration = 0, -1
        self._writer: SnapshotWriter | None = None

    def begin(self, resume: bool, overwrite: bool) -> bool:
        """Take up the run in the directory, or make room for a new one. Tell which it was."""
        timestepper, directory = self._timestepper, self._directory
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
        self._recorder.check_saved(saved)

    def snapshot(self, inside_a_step: bool = False) -> None:
        """Write what the fields hold. A step's own result is written only once."""
        iteration = int(self._timestepper.solver.iteration)
        if self._writer and (inside_a_step or self._snapshot_iteration != iteration):
            self._writer.write(self._timestepper.adapter.last_step)
            self._snapshot_count += 1
            if not inside_a_step:
                self._snapshot_iteration = iteration

    def write_history(self) -> None:
        """On the root alone, so that it is safe after an error on any rank."""
        if self._directory is not None and self._timestepper.ranks.is_root:
            self._recorder.write(self._directory / HISTORY)

    def checkpoint(self) -> None:
        if self._directory is not None:
            write_checkpoint(self._timestepper, self._directory / CHECKPOINT, self.state_dict())
            with self._timestepper.ranks.sharing_errors():
                self.write_history()

    def state_dict(self) -> StateDict:
        snapshots = {"snapshot_count": self._snapshot_count, "snapshot_iteration": self._snapshot_iteration}
        return {**self._recorder.state_dict(), **snapshots}

    def load_state_dict(self, saved: StateDict) -> None:
        self._recorder.load_state_dict(saved)
        self._snapshot_count, self._snapshot_iteration = saved["snapshot_count"], saved["snapshot_iteration"]
