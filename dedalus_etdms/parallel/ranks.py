"""The collective MPI operations that make all ranks take the same decisions."""

from __future__ import annotations

import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI

from ..errors import logger

#: The seconds for which a rank that has failed waits for the others to fail too.
_PATIENCE = 10.0


class Ranks:
    """The ranks of one communicator. Every method is collective, and nearly free on one rank."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm = comm
        self.size: int = comm.size
        self.is_root: bool = comm.rank == 0
        self._flags = np.zeros(1, np.int64)
        self._topics: set[str] = set()

    def union(self, flags: int) -> int:
        """The bitwise or of every rank's flags."""
        if self.size == 1:
            return flags
        self._flags[0] = flags
        self.comm.Allreduce(MPI.IN_PLACE, self._flags, op=MPI.BOR)
        return int(self._flags[0])

    def any(self, condition: object) -> bool:
        return bool(self.union(int(bool(condition))))

    def all(self, condition: object) -> bool:
        return bool(condition) if self.size == 1 else not self.any(not condition)

    def sum(self, values: np.ndarray) -> np.ndarray:
        """Sum an array over the ranks, in place."""
        if self.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, values, op=MPI.SUM)
        return values

    def max(self, value: float) -> float:
        """NaN counts as infinite."""
        return float(self.maxima(np.array([value], float))[0])

    def min(self, value: float) -> float:
        return -self.max(-value)

    def largest_entry(self, values: np.ndarray) -> float:
        """The largest magnitude on any rank."""
        return self.max(np.abs(values).max(initial=0))

    def maxima(self, values: np.ndarray) -> np.ndarray:
        """The largest value of each entry on any rank, in place. NaN counts as infinite."""
        values[np.isnan(values)] = np.inf
        if self.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, values, op=MPI.MAX)
        return values

    def inform(self, message: str) -> None:
        """Log a line once, not once for each rank."""
        if self.is_root:
            logger.info(message)

    def warn(self, message: str) -> None:
        """Log a warning once, not once for each rank."""
        if self.is_root:
            logger.warning(message)

    def warn_once(self, topic: str, message: str) -> None:
        """As `warn`, but only the first time for each topic."""
        if topic not in self._topics:
            self._topics.add(topic)
            self.warn(message)

    @contextmanager
    def sharing_errors(self) -> Iterator[None]:
        """If the body of the `with` raises on one rank, raise on all. The body itself must not communicate."""
        failure = None
        try:
            yield
        except Exception as error:
            failure = error
        if self.any(failure is not None):
            first = next(error for error in self.comm.allgather(failure) if error is not None)
            raise failure or first

    @contextmanager
    def ending_together(self) -> Iterator[None]:
        """If the body raises on only some ranks, end the job, because the others would wait for ever."""
        if self.size == 1:
            yield
            return
        # Failures are reported on a copy of the communicator, because the other ranks may be in the middle of an
        # operation on the original.
        failed = self.comm.Dup()
        try:
            yield
        except BaseException:
            everyone, deadline = failed.Ibarrier(), time.monotonic() + _PATIENCE
            while not everyone.Test():
                if time.monotonic() > deadline:
                    ending = f"Rank {MPI.COMM_WORLD.rank} has failed and others have not, so it ends the job."
                    print(traceback.format_exc() + ending, file=sys.stderr, flush=True)
                    time.sleep(0.2)  # Give the launcher time to pass on the traceback, which an abort would discard.
                    MPI.COMM_WORLD.Abort(1)
                time.sleep(0.002)
            raise
        finally:
            failed.Free()
