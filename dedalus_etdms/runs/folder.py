"""A run's directory, kept so that resuming neither repeats nor loses anything."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from ..adapter.files import file_handlers
from ..adapter.files.snapshots import Snapshot
from ..adapter.files.storage import Piece, remove_snapshots, snapshot_files
from ..errors import FileFormatError
from ..parallel.launcher import unconnected_copies
from ..stepping.records import StateDict
from ..timestepper import Timestepper
from .adjustments import Adjustments
from .checkpoint import resume_from, write_checkpoint
from .files import creating
from .history_file import HISTORY
from .lock import locked
from .pieces import write_on_root
from .recorder import Recorder
from .xdmf import GRID, INDEX, XdmfIndex

CHECKPOINT, SNAPSHOTS = "checkpoint.h5", "snapshots"


def holds_results(directory: Path) -> bool:
    return (
        (directory / CHECKPOINT).exists()
        or (directory / HISTORY).exists()
        or bool(snapshot_files(directory / SNAPSHOTS))
    )


def discard_results(directory: Path) -> None:
    """The checkpoint goes last, so that a kill never leaves results that cannot be resumed."""
    remove_snapshots(directory / SNAPSHOTS, 0)
    for name in (f"{SNAPSHOTS}/{INDEX}", f"{SNAPSHOTS}/{GRID}", HISTORY, CHECKPOINT):
        (directory / name).unlink(missing_ok=True)


class RunFolder:
    """The checkpoint holds the records and the number of snapshots. What came after it is made again on resuming.

    Without a directory nothing is written.
    """

    def __init__(
        self, timestepper: Timestepper, directory: Path | None, recorder: Recorder, adjustments: Adjustments
    ) -> None:
        self._timestepper, self._directory = timestepper, directory
        self._recorder, self._adjustments = recorder, adjustments
        self._snapshot_count, self._snapshot_iteration = 0, -1
        self._snapshot: Snapshot | None = None
        self._index: XdmfIndex | None = None
        #: How far the user's file handlers had written at the checkpoint that was loaded.
        self._positions: dict[str, file_handlers.Position] = {}
        #: Whether `begin` took only the records, because the solver was still at its own checkpoint.
        self._kept_state = False

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep other jobs out of the directory, and let no rank wait for one that has failed. Collective."""
        directory, ranks = self._directory, self._timestepper.ranks
        if directory is None and (message := unconnected_copies()):
            ranks.warn_once("launcher", message)
        with ranks.ending_together(), nullcontext() if directory is None else locked(directory, ranks):
            yield

    def begin(self, resume: bool, overwrite: bool) -> bool:
        """Take up the run in the directory, or make room for a new one. Tell which it was."""
        timestepper, directory = self._timestepper, self._directory
        if directory is None:
            return False
        if file_handlers.writes_to(timestepper.solver, directory / SNAPSHOTS):
            raise ValueError(
                f"A file handler writes to {directory / SNAPSHOTS}, where evolve keeps its own snapshots. Give the "
                f"handler another name, such as {directory / 'analysis'}."
            )
        ranks, found = timestepper.ranks, None
        with ranks.sharing_errors():
            if ranks.is_root:
                found = resume and (directory / CHECKPOINT).exists(), holds_results(directory)
        resumed, occupied = ranks.comm.bcast(found)
        if resumed:
            saved, loaded = resume_from(
                timestepper, directory / CHECKPOINT, self._check_saved, self._adjustments.fields
            )
            self.load_state_dict(saved)
            self._kept_state = not loaded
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
            write_checkpoint(self._timestepper, directory / CHECKPOINT, self.state_dict(), self._adjustments.fields)
        with ranks.sharing_errors():
            if ranks.is_root:
                remove_snapshots(directory / SNAPSHOTS, self._snapshot_count)
                for name in () if resumed else (INDEX, GRID):
                    (directory / SNAPSHOTS / name).unlink(missing_ok=True)
                if (missing := self._snapshot_count - len(snapshot_files(directory / SNAPSHOTS))) > 0:
                    ranks.warn(f"{missing} of the run's snapshots are no longer in {directory / SNAPSHOTS}.")
                self.write_history()
        file_handlers.rewind(self._timestepper.solver, directory, self._positions, ranks, self._kept_state)
        self._snapshot = Snapshot(self._timestepper.solver, SNAPSHOTS)
        self._index = XdmfIndex(directory / SNAPSHOTS, self._snapshot)

    def _check_saved(self, saved: StateDict | None) -> None:
        if saved is None:
            raise FileFormatError(
                "That checkpoint was not written by evolve. Load it with load_checkpoint, and start anew."
            )
        self._recorder.check_saved(saved)

    def snapshot(self, inside_a_step: bool = False) -> None:
        """Write what the fields hold. A step's own result is written only once."""
        iteration = int(self._timestepper.solver.iteration)
        directory, snapshot, number = self._directory, self._snapshot, self._snapshot_count + 1
        if directory is None or snapshot is None or (self._snapshot_iteration == iteration and not inside_a_step):
            return

        def write(pieces: Iterator[Piece]) -> None:
            with creating(directory / SNAPSHOTS / f"{SNAPSHOTS}_s{number}.h5", snapshot.size) as file:
                snapshot.write(file, number, pieces)

        write_on_root(self._timestepper.ranks, snapshot.take(self._timestepper.adapter.last_step), write)
        self._snapshot_count = number
        if not inside_a_step:
            self._snapshot_iteration = iteration

    def write_history(self) -> None:
        """With the index of the snapshots. On the root alone, so that it is safe after an error on any rank."""
        if self._directory is not None and self._timestepper.ranks.is_root:
            self._recorder.write(self._directory / HISTORY)
            if self._index:
                self._index.write()

    def checkpoint(self) -> None:
        if self._directory is not None:
            write_checkpoint(
                self._timestepper, self._directory / CHECKPOINT, self.state_dict(), self._adjustments.fields
            )
            with self._timestepper.ranks.sharing_errors():
                self.write_history()

    def state_dict(self) -> StateDict:
        snapshots = {"snapshot_count": self._snapshot_count, "snapshot_iteration": self._snapshot_iteration}
        positions = file_handlers.positions(self._timestepper.solver, self._directory) if self._directory else {}
        adjustments = self._adjustments.state_dict()
        return {**self._recorder.state_dict(), **snapshots, "file_handlers": positions, "adjustments": adjustments}

    def load_state_dict(self, saved: StateDict) -> None:
        self._recorder.load_state_dict(saved)
        self._snapshot_count, self._snapshot_iteration = saved["snapshot_count"], saved["snapshot_iteration"]
        self._positions = saved.get("file_handlers", {})
        if "adjustments" in saved:
            self._adjustments.load_state_dict(saved["adjustments"])
