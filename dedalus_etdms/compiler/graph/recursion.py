"""A higher recursion limit for code that recurses over an expression."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager

#: Dedalus spends one or two frames on each level of a tree, and this package spends up to eight.
_FACTOR = 10
_widened = False


@contextmanager
def deep_recursion() -> Iterator[None]:
    """Raise Python's recursion limit for a while, so that any tree that Dedalus can walk fits. Also a decorator."""
    global _widened
    limit, nested = sys.getrecursionlimit(), _widened
    try:
        _widened = True
        sys.setrecursionlimit(limit if nested else _FACTOR * limit)
        yield
    finally:
        _widened = nested
        sys.setrecursionlimit(limit)
