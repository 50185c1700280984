"""SIMD vectors against Python's complex numbers, the checksum against edits, and the limits of memory."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

from dedalus_etdms.jit import simd
from dedalus_etdms.jit.checksum import checksum
from dedalus_etdms.jit.kernels import Kernel
from dedalus_etdms.parallel import cgroups, memory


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


GB = 2**30
V1 = "7:cpu,cpuacct:/other\n4:memory:/slurm/job_7/task_0\n0::/", "cgroup cgroup rw,memory"
V2 = "0::/slurm/job_7/task_0", "cgroup2 cgroup2 rw,nsdelegate"
V1_JOB = {
    "memory.limit_in_bytes": 4 * GB,
    "memory.usage_in_bytes": 3 * GB,
    "memory.stat": f"inactive_file 0\ntotal_inactive_file {GB}\ntotal_active_file {GB}",
    "task_0/memory.limit_in_bytes": 2**63 - 4096,
}
V2_JOB = {
    "memory.max": 4 * GB,
    "memory.high": "max",
    "memory.current": 3 * GB,
    "memory.stat": f"anon {GB}\ninactive_file {GB}\nactive_file {GB}",
    "task_0/memory.max": "max",
}


@pytest.mark.parametrize(
    ("version", "mounted", "files", "expected"),
    [
        (V1, "/", V1_JOB, 3),
        (V2, "/", V2_JOB, 3),
        (V1, "/slurm/job_7", V1_JOB, 3),  # A container sees only its own part of the tree.
        (V2, "/", {**V2_JOB, "task_0/memory.high": 2 * GB, "task_0/memory.current": GB}, 1),
        (V2, "/", {**V2_JOB, "memory.current": 7 * GB}, 0),
        (V2, "/", {"memory.max": "max", "../job_8/memory.max": GB}, 500),
        (V1, "/elsewhere", V1_JOB, 500),
        (("", ""), "/", {}, 500),
    ],
)
def test_a_job_gets_what_is_left_in_its_own_cgroup(version, mounted, files, expected, tmp_path, monkeypatch):
    tree = tmp_path / "the tree"
    for name, content in files.items():
        path = (tree / ("slurm/job_7" if mounted == "/" else "") / name).resolve()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{content}\n")
    (tmp_path / "cgroup").write_text(version[0])
    (tmp_path / "mountinfo").write_text(f"40 36 0:36 {mounted} {tmp_path}/the\\040tree rw shared:9 - {version[1]}\n")
    monkeypatch.setattr(cgroups, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory, "_free_on_node", lambda: 500 * GB)
    assert memory.available_bytes(MPI.COMM_SELF) == expected * GB
