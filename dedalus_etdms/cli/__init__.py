"""The command `dedalus-etdms`."""

from .commands import main

__all__ = ["main"]
