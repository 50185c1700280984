"""The same answers and the same errors on any number of ranks, under a real mpiexec."""

import errno
import gc
import os
from unittest import mock

import dedalus.public as d3
import numpy as np
import pytest
from mpi4py import MPI

import dedalus_etdms as etd
from dedalus_etdms.parallel import memory, windows
from dedalus_etdms.parallel.windows import SharedArray
from tests.support.problems import NSS, box, film, grid, march, nss_stabilizer, random_steps, relative_error, solver_for
from tests.support.right_sides import difference_from_numpy

STEPS = random_steps(4, 0.04, spread=0.1)


def against_numpy(solver):
    assert difference_from_numpy(solver.timestepper.rhs.evaluator, solver.timestepper.integrator.state) < 1e-12


def solutions():
    ranks = MPI.COMM_WORLD.size
    if ranks > 1:
        os.environ["DEDALUS_ETDMS_SHARED_MEMORY"] = "0"
    results = {}
    for dtype, shape in ((float, (12, 12)), (complex, (12, 12)), (float, (24, 32))):
        solver, u = film(etd.ETDMS2, shape, amplitude=0.05, dtype=dtype, dealias=1.5)
        march(solver, STEPS[:2])
        assert solver.timestepper.rhs.description.startswith("compiled")
        results[f"messages, as between nodes, {dtype}, {shape}"] = grid(u)
    os.environ.pop("DEDALUS_ETDMS_SHARED_MEMORY", None)

    cases = {
        "a rank without modes": {"shape": (12, 12)},
        "column transforms, on some ranks only": {"shape": (32, 14), "amplitude": 0.05},
        "column transforms in pencils": {
            "shape": (32, 4, 8),
            "amplitude": 0.05,
            "mesh": (2, 2) if ranks == 4 else None,
        },
        "slabs": {"shape": (8, 6, 10), "dealias": 1.5},
        "pencils": {"shape": (8, 6, 10), "dealias": 1.5, "mesh": {1: None, 2: (1, 2), 4: (2, 2)}[ranks]},
        "complex pencils": {
            "shape": (7, 8, 6),
            "dtype": complex,
            "amplitude": 0.05,
            "mesh": (2, 2) if ranks == 4 else None,
        },
    }
    for name, options in cases.items():
        solver, u = film(etd.ETDMS(2, regularization=nss_stabilizer(0.1)), **options)
        march(solver, STEPS)
        against_numpy(solver)
        results[name] = grid(u)

    for shape in ((12, 12), (24, 32)):
        space = box(shape, dealias=1.5)
        u, v, a, g = space.field(), space.field("v"), space.field("a", ()), space.field("g", space.bases[1])
        a["g"], g["g"] = 0.3, np.cos(space.y)
        equations = ["dt(u) - v = 0", "dt(v) - a*lap(u) + dx(v) = a*g*u*np.cos(t) - ave(u*u)"]
        solver = solver_for(space, [u, v], equations, etd.ETDMS2, a=a, g=g)
        u.fill_random("g", seed=2)
        march(solver, STEPS)
        u["c"][: 1 if MPI.COMM_WORLD.rank == 0 else 0, 0] += 1  # An edit that only one rank sees.
        march(solver, STEPS)
        against_numpy(solver)
        results[f"blocks and parameters, {shape}"] = grid(v)

    coords = d3.S2Coordinates("phi", "theta")
    dist = d3.Distributor(coords, dtype=np.float64)
    s = dist.Field(name="s", bases=d3.SphereBasis(coords, (16, 8), dealias=1.5, dtype=np.float64))
    problem = d3.IVP([s], namespace=locals())
    problem.add_equation("dt(s) - lap(s) = s*s")
    solver = problem.build_solver(etd.ETDMS2)
    s.fill_random("g", seed=3)
    march(solver, STEPS[:2])
    results["sphere"] = grid(s)

    # In a 2×2 mesh the ranks 0 and 2 exchange rows, and so do 1 and 3. Only on one node can they share them.
    for nodes, sharing in (("aabb", ""), ("abab", "0123"), ("aaab", "02")):
        with on_nodes(nodes), mock.patch.object(MPI, "Win", mock.Mock(wraps=MPI.Win)) as window:
            for name in ("slabs", "pencils"):
                solver, u = film(etd.ETDMS2, **cases[name])
                march(solver, STEPS[:2])
                assert solver.timestepper.rhs.description.startswith("compiled")
                results[f"{name} on the nodes {nodes}"] = grid(u)
        assert ranks < 4 or window.Allocate_shared.called == (str(MPI.COMM_WORLD.rank) in sharing)
    if ranks > 1:
        check_windows(MPI.COMM_WORLD)
        check_shares_of_memory(MPI.COMM_WORLD)
    return results, failures()


def on_nodes(nodes):
    """Pretend that each rank of the world runs on the node that its letter names."""
    return mock.patch.object(memory, "split_by_node", lambda comm: comm.Split(ord(nodes[MPI.COMM_WORLD.rank])))


def check_windows(world):
    share = lambda: windows.SharedArray.if_possible(world, (world.size, 3))
    count = lambda: len(windows._windows[tuple(range(world.size))])
    gc.collect()
    shared = share()
    before, kept = count(), shared.array[world.rank]
    assert not shared.array.any()
    shared.synchronize()
    kept[:] = world.rank + 1
    shared.synchronize()
    assert shared.array[:, 0].tolist() == list(range(1, world.size + 1))

    calls = mock.Mock()
    shared._window = shared._comm = calls
    shared.synchronize()
    assert [call[0] for call in calls.mock_calls] == ["Sync", "Barrier", "Sync"]

    shared, kept = None, kept if world.rank == 1 else None  # One view on one rank keeps the window.
    assert all(share() for _ in range(3)) and count() == before + 1
    assert kept is None or kept.tolist() == [2, 2, 2]
    with mock.patch.object(os, "posix_fallocate", side_effect=OSError(errno.ENOSPC, "No space left on device")):
        assert share() is None
    with mock.patch.object(windows, "_MOST_WINDOWS", 0 if world.rank == 1 else 256):
        assert share() is None


def check_shares_of_memory(world):
    """A limit is divided among the ranks that it holds, and no others."""
    for rooms, share in (({"job": 600}, 300), ({"job": 600, f"task {world.rank}": 200}, 200)):
        with on_nodes("aabb"), mock.patch.object(memory, "room_in_cgroups", return_value=rooms):
            assert memory.available_bytes(world) == share


def failures():
    """Faults that begin on one rank."""
    space = box((12, 12))
    u = space.field()
    solver = solver_for(space, [u], "dt(u) - lap(u) = 0", etd.ETDMS2)
    u["c"][: 1 if MPI.COMM_WORLD.rank == 0 else 0, 0] = np.nan
    with pytest.raises(etd.NonFiniteStateError) as not_finite:
        solver.step(0.1)
    with pytest.raises(ValueError) as negative:
        solver_for(space, [u], NSS.replace(" = ", " - u/100 = "), etd.ETDMS(2, regularization=nss_stabilizer(1)), eps=1)
    return str(not_finite.value), str(negative.value)


def test_ranks_agree(on_ranks):
    serial, errors = solutions()
    for ranks in (2, 4):
        for results, errors_of_rank in on_ranks(ranks, solutions):
            assert errors_of_rank == errors
            for name, values in serial.items():
                assert relative_error(results[name], values) < 1e-12, (ranks, name)


def with_windows_refused(stage):
    """MPI makes no window, or makes one whose memory the second rank cannot see."""

    class Refusing(MPI.Win):
        @classmethod
        def Allocate_shared(cls, size, comm):
            if stage == "allocation":
                raise MPI.Exception(MPI.ERR_INTERN)
            return cls(super().Allocate_shared(size, comm=comm))

        def Shared_query(self, rank):
            if MPI.COMM_WORLD.rank == 1:
                raise MPI.Exception(MPI.ERR_INTERN)
            return super().Shared_query(rank)

    with mock.patch.object(MPI, "Win", Refusing):
        assert SharedArray.if_possible(MPI.COMM_WORLD, (4,)) is None or MPI.COMM_WORLD.size == 1
        solver, u = film(etd.ETDMS2, (24, 32), amplitude=0.05)
        march(solver, STEPS[:2])
    return grid(u)


@pytest.mark.parametrize("stage", ["allocation", "query"])
def test_messages_take_over_where_mpi_refuses_a_window(stage, on_ranks):
    for values in on_ranks(2, with_windows_refused, stage):
        np.testing.assert_allclose(values, with_windows_refused(stage), atol=1e-13)
