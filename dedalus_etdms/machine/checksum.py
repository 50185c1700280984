"""A checksum that tells whether an array changed, for little more than the cost of reading it."""

from __future__ import annotations

import numpy as np

from .jit import Kernel, uint

_KEYS = np.random.default_rng(0).integers(0, 2**64, 512, uint)
#: Up to this many bytes, copying the array is quicker than calling a kernel, so the copy serves as the checksum.
_SMALL = 8192


def checksum(array: np.ndarray) -> object:
    """A value to compare with an earlier one of the same contiguous array.

    A change to a single number is always detected. Other changes are missed with a probability below 1e-9.
    """
    return array.tobytes() if array.nbytes <= _SMALL else _checksum(_KEYS, array.reshape(-1).view(uint))


# xxhash's XXH3 takes 2.3 times as long (30 µs against 13 µs for 512 KB), which makes a step at 256² 5% slower.
@Kernel
def _checksum(keys: np.ndarray, words: np.ndarray) -> tuple[int, int]:
    """The plain sum, and the NH hash of UMAC (Black et al., 1999) over segments as long as the keys."""
    plain = hashed = uint(0)
    for start in range(0, words.size, keys.size):
        segment = words[start : start + keys.size]
        for i in range(segment.size):
            mixed = segment[i] ^ keys[i]
            plain += segment[i]
            hashed += (mixed & uint(0xFFFFFFFF)) * (mixed >> uint(32))
        hashed = (hashed ^ (hashed >> uint(32))) * uint(0xD6E8FEB86659FD93)  # Makes the order of segments matter.
    return plain, hashed  # type: ignore[return-value]
