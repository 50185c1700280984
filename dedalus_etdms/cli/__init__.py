"""The command `dedalus-etdms`."""

import gc
from collections.abc import Sequence

from ..runs.terminal import make_streams_tolerant
from . import commands

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    make_streams_tolerant()
    if arguments is not None:
        return commands.main(arguments)
    # The command owns the process, so it may tune garbage collection. Searching the objects of Numba and Matplotlib for
    # garbage would take a tenth of a short run, most of it at exit.
    gc.freeze()
    try:
        return commands.main()
    finally:
        gc.freeze()
