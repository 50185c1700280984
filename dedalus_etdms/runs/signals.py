"""Ctrl-C and SIGTERM as flags, which all ranks can heed at the same point."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

TERMINATED, INTERRUPTED = 4, 8


@dataclass
class Signals:
    """The signals that this rank has received, as flags."""

    flags: int = 0


@contextmanager
def catching_signals() -> Iterator[Signals]:
    """Meanwhile the two signals only set flags. A second Ctrl-C acts at once."""
    signals = Signals()

    def note(number: int, _: object) -> None:
        if number == signal.SIGINT and signals.flags & INTERRUPTED:
            raise KeyboardInterrupt
        signals.flags |= INTERRUPTED if number == signal.SIGINT else TERMINATED

    caught = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, note) for number in caught}
    try:
        yield signals
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
