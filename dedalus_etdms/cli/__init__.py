"""The command `dedalus-etdms`."""

from collections.abc import Sequence

from ..machine.terminal import make_streams_tolerant
from . import commands

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    make_streams_tolerant()
    return commands.main(arguments)
