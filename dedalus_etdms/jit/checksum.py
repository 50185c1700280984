"""A checksum that tells whether an array changed, for little more than the cost of reading it."""

from __future__ import annotations

import numpy as np

from .kernels import Kernel, uint
from .simd import address

_KEYS = np.random.default_rng(0).integers(0, 2**64, 512, uint)
#: Up to this many bytes, copying the array is quicker than calling a kernel, so the copy serves as the checksum.
_SMALL = 8192


def checksum(array: np.ndarray) -> object:
    """A value to compare with an earlier one of the same array, which is contiguous at least along its last axis.

    A change to a single number is always detected. Other changes are missed with a probability below 1e-9.
    """
    if array.nbytes <= _SMALL:
        return array.tobytes()
    lines = array.reshape(1, 1, -1) if array.flags.c_contiguous else array.reshape(-1, *array.shape[-2:])
    return _checksum(_KEYS, lines.view(uint))


# xxhash's XXH3 takes 2.3 times as long (30 µs against 13 µs for 512 KB), which makes a step at 256² 5% slower.
@Kernel
def _checksum(keys: np.ndarray, lines: np.ndarray) -> tuple[int, int]:
    """The plain sum, and the NH hash of UMAC (Black et al., 1999) over segments as long as the keys."""
    plain = hashed = uint(0)
    for a in range(lines.shape[0]):
        for b in range(lines.shape[1]):
            for start in range(0, lines.shape[2], keys.size):
                first = address(lines, (a, b, start))
                for i in range(min(keys.size, lines.shape[2] - start)):
                    mixed = first[i] ^ keys[i]
                    plain += first[i]
                    hashed += (mixed & uint(0xFFFFFFFF)) * (mixed >> uint(32))
                # This makes the order of the segments matter.
                hashed = (hashed ^ (hashed >> uint(32))) * uint(0xD6E8FEB86659FD93)
    return plain, hashed  # type: ignore[return-value]
