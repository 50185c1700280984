"""SIMD vectors against Python's complex numbers, the checksum against edits, and the cache of kernels."""

import itertools
import subprocess
import sys

import numpy as np
import pytest
from conftest import environment, run_python
from hypothesis import given
from hypothesis import strategies as st

from dedalus_etdms.machine import simd
from dedalus_etdms.machine.checksum import checksum
from dedalus_etdms.machine.jit import Kernel


@Kernel
def every_operation(x, out):
    a, b = simd.load(x, 0), simd.load(x, (1,))
    results = (
        a + b - 3.0 * b,
        a * b,
        simd.times(x[1], a),
        simd.times(0.5, a),
        simd.times_i(simd.conjugate(a)),
        simd.real_parts(a, b),
        simd.imaginary_parts(a, b),
        simd.parts(simd.lane_sum(simd.load_two(x, 0)), 7.0),
    )
    for i in range(len(results)):
        simd.store(out, i, results[i])
    simd.store(out, len(results), simd.for_two(2.0, 5.0) * simd.load_two(x, 0))


@given(st.lists(st.integers(-1000, 1000), min_size=4, max_size=4))
def test_simd_operations(numbers):
    x, out = np.array(numbers, float).view(complex), np.zeros(10, complex)
    every_operation(x, out)
    a, b = x.tolist()
    by_lane = complex(a.real * b.real, a.imag * b.imag)
    regrouped = [complex(a.real, b.real), complex(a.imag, b.imag), complex(sum(numbers), 7)]
    assert out.tolist() == [a - 2 * b, by_lane, a * b, a / 2, 1j * a.conjugate(), *regrouped, 2 * a, 5 * b]


@pytest.mark.parametrize("fill", [np.zeros, np.ones, np.random.default_rng(0).random])
def test_the_checksum_sees_every_bit(fill):
    data = fill(1029)
    before = checksum(data)
    for place, bit in itertools.product([0, 3, 511, 512, 1028], range(64)):
        data.view(np.uint64)[place] ^= np.uint64(1 << bit)
        assert checksum(data) != before
        data.view(np.uint64)[place] ^= np.uint64(1 << bit)
    assert checksum(data) == before


@pytest.mark.parametrize("spacing", [1, 256, 512])
def test_the_checksum_tells_patterns_of_round_numbers_apart(spacing):
    """Masks and single modes have few bits set, and moving them leaves any plain sum as it is."""
    data = np.zeros(4096)
    seen = set()
    for pattern in itertools.product([0, 1, -1], repeat=8):
        data[: 8 * spacing : spacing] = pattern
        seen.add(checksum(data))
    assert len(seen) == 3**8


USE_A_KERNEL = """
import numpy as np
from dedalus_etdms.machine.jit import kernel_from_source
kernel = kernel_from_source("def kernel(x):\\n    return 2 * x[0]\\n")
assert kernel(np.array([1.5])) == 3 and kernel(np.array([2j])) == 4j
print(sum(kernel._dispatcher.stats.cache_hits.values()))
"""


def test_cache_is_shared_and_optional(tmp_path):
    cache = tmp_path / "cache"
    settings = environment(DEDALUS_ETDMS_CACHE=str(cache), NUMBA_CACHE_DIR="")
    together = [
        subprocess.Popen([sys.executable, "-c", USE_A_KERNEL], env=settings, stdout=subprocess.PIPE) for _ in "ab"
    ]
    assert sum(int(process.communicate()[0]) for process in together) == 2  # Each signature was compiled once.

    hits = lambda cache: int(run_python("-c", USE_A_KERNEL, DEDALUS_ETDMS_CACHE=str(cache), NUMBA_CACHE_DIR="").stdout)
    for index in cache.rglob("*.nbi"):
        index.write_bytes(b"damaged")
    assert hits(cache) == 0
    (tmp_path / "file").touch()
    assert hits(tmp_path / "file" / "cannot be made, even by root") == 0
