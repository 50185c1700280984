"""Telling whether an array changed, for little more than the cost of reading it."""

from __future__ import annotations

import numpy as np

from .jit import Kernel, uint

_KEYS = np.random.default_rng(0).integers(0, 2**64, 512, uint)
#: Up to this many bytes, a copy is quicker than the call of a kernel.
_SMALL = 8192


def checksum(array: np.ndarray) -> object:
    """Differs after any change to one number of a contiguous array, and after others but for a chance below 1e-9."""
    return array.tobytes() if array.nbytes <= _SMALL else _checksum(_KEYS, array.reshape(-1).view(uint))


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
