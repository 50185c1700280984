"""A checksum that costs little more than reading the data."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from .jit import Kernel, uint

_KEYS = np.random.default_rng(0).integers(0, 2**64, 512, uint)


def checksum_of(array: np.ndarray) -> Callable[[], int]:
    """A function for the checksum of what a contiguous array holds when it is called.

    It notices every change to one number, and misses a change to several with a chance below 1e-9.
    """
    return functools.partial(_bound_checksum(), array.reshape(-1).view(uint))


@functools.cache
def _bound_checksum() -> Callable[[np.ndarray], int]:
    return _checksum.bind(_KEYS, then=(_KEYS,))


@Kernel
def _checksum(keys: np.ndarray, words: np.ndarray) -> tuple[int, int]:
    """The plain sum, and the NH hash of UMAC (Black et al., 1999) over stretches as long as the keys."""
    plain = hashed = uint(0)
    for start in range(0, words.size, keys.size):
        stretch = words[start : start + keys.size]
        for i in range(stretch.size):
            mixed = stretch[i] ^ keys[i]
            plain += stretch[i]
            hashed += (mixed & uint(0xFFFFFFFF)) * (mixed >> uint(32))
        hashed = (hashed ^ (hashed >> uint(32))) * uint(0xD6E8FEB86659FD93)  # So that the stretches' order counts.
    return plain, hashed  # type: ignore[return-value]
