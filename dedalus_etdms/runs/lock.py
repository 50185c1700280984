"""One job at a time in a directory."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ..errors import logger
from ..parallel.launcher import unconnected_copies
from ..parallel.ranks import Ranks
from .files import write_error

_LOCK = ".lock"
#: The seconds to wait for a job that is just ending.
_PATIENCE = 0.1
#: The directories that are locked, each with its process and thread, which may lock it again.
_held: set[tuple[str, int, int]] = set()


@contextmanager
def locked(directory: Path, ranks: Ranks) -> Iterator[None]:
    """Keep other jobs out of the directory, or raise on every rank if one is there. Collective.

    The lock is the operating system's, so it ends with the process. If nothing is written, nothing is left behind.
    """
    with ExitStack() as stack:
        with ranks.sharing_errors():
            if message := unconnected_copies():
                raise ValueError(message)
            key = os.path.realpath(directory), os.getpid(), threading.get_ident()
            if ranks.is_root and key not in _held:
                _acquire(directory, stack)
                _held.add(key)
                stack.callback(_held.remove, key)
        yield


def _acquire(directory: Path, stack: ExitStack) -> None:
    from filelock import Timeout, UnixFileLock  # It is slow to import, and a run without output needs no lock.

    path = directory.absolute() / _LOCK
    for parent in reversed(path.parents):
        if not os.path.exists(parent):
            stack.callback(_remove, parent)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.open("ab").close()
    except OSError as error:
        raise write_error(directory, error) from error
    try:
        # A soft lock would outlive a killed job, and keep the run from resuming.
        stack.enter_context(UnixFileLock(path, timeout=_PATIENCE, fallback_to_soft=False))
    except Timeout:
        raise BlockingIOError(
            f"Another job is running in {directory}. Wait until it ends, or choose another directory."
        ) from None
    except OSError as error:
        logger.warning("%s cannot be locked (%s). Make sure that no other job writes there.", directory, error)
    stack.callback(_remove, path)


def _remove(path: Path) -> None:
    """A file, or a directory if it is empty."""
    with suppress(OSError):
        path.rmdir() if path.is_dir() else path.unlink()
