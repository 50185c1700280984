"""The two forms of a linear map across a layer: one matrix, or fast cosine transforms around a few recurrences."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np


class Recurrence(NamedTuple):
    """y[n] = first[n] x[n + shift] + second[n] x[n + shift + 2] + carried[n] y[n + 2], from the highest n down."""

    shift: int
    first: np.ndarray
    second: np.ndarray
    carried: np.ndarray


class ChebyshevMap(NamedTuple):
    """Grid values to `size` orthonormal Chebyshev coefficients if `from_grid`, the recurrences, and back if `to_grid`."""

    size: int
    from_grid: bool
    recurrences: tuple[Recurrence, ...]
    to_grid: bool


#: A matrix reads the first entries of each line, and writes the first. If it has one row, that fills the line.
Across: TypeAlias = np.ndarray | ChebyshevMap
