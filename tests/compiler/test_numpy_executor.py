"""The NumPy executor between no-flux walls, and as the fallback. The tests of the compiled plan compare the two elsewhere."""

from unittest import mock

import dedalus.public as d3
import numpy as np
from mpi4py import MPI

import dedalus_etdms as etd
from dedalus_etdms.compiler.cpu import plan
from dedalus_etdms.jit.kernels import kernel_from_source
from dedalus_etdms.rhs import build_evaluator, compiled
from tests.support.problems import film, grid, march, relative_error

N, P = "no-flux", "periodic"
#: Shapes, boundaries and types.
BOXES = [
    ((9,), (N,), "float"),
    ((7, 6), (N, P), "float"),
    ((6, 5), (P, N), "float"),
    ((5, 6), (N, N), "float"),
    ((5, 6), (P, N), "complex"),
    ((5, 4, 4), (N, P, P), "float"),
]


def between_walls(boxes):
    """The largest relative difference from Dedalus's evaluator, on data that is not resolved."""
    errors = []
    for shape, boundary, dtype in boxes:
        dtype = float if dtype == "float" else complex
        box = etd.Box(shape, (5.0, 4.0, 3.0)[: len(shape)], boundary=boundary, dtype=dtype, dealias=1.5)
        generator, fields = np.random.default_rng(0), {}
        for name, rank in {"u": 0, "w": 1, "f": 0}.items():
            real, imaginary = generator.standard_normal((2, *[len(shape)] * rank, *shape))
            fields[name] = box.field(name, real if dtype is float else real + 1j * imaginary, rank=rank)
            fields[name].change_layout("c")
            fields[name]["c"] = fields[name]["c"] * fields[name].valid_modes
        u, w, _ = fields.values()
        problem = d3.IVP([u, w], namespace=fields)
        problem.add_equation("dt(u) = lap(u**3) + f*u - w@grad(u) + ave(u*u)")
        problem.add_equation("dt(w) = -w@grad(w) + f*grad(f*u)")
        stepper, results = problem.build_solver(etd.ETDMS(1, compile=False)).timestepper, []
        stepper.synchronize()
        for compile in (True, False):
            with mock.patch.object(compiled, "_MOST_OPERATIONS", 0):
                evaluator = build_evaluator(stepper.adapter, compile, [d3.integ(w @ w)])
            evaluator.parameters.changed()
            evaluator.evaluate(stepper.integrator.state, 0, out := stepper.adapter.equations.zeros())
            assert evaluator.description.startswith("NumPy") == compile, evaluator.description
            results.append(np.append(out, stepper.adapter.ranks.sum(evaluator.scalars.copy())))
        errors.append(relative_error(*results))
    return max(errors)


def test_between_walls_on_one_and_two_ranks(on_ranks):
    assert max(between_walls(BOXES), *on_ranks(2, between_walls, BOXES[1:3])) < 1e-12


def with_a_broken_kernel():
    """The difference from Dedalus's evaluator when the last rank cannot compile its kernels."""
    broken = lambda source: kernel_from_source(source + "    unknown()\n")
    is_last = MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1
    with mock.patch.object(plan, "kernel_from_source", broken if is_last else kernel_from_source):
        runs = [film(etd.ETDMS(2, compile=compile), (12, 12)) for compile in (True, False)]
        for solver, _ in runs:
            march(solver, [0.01] * 3)
    description = runs[0][0].timestepper.rhs.description
    assert description.startswith("NumPy") and "could not compile" in description
    return relative_error(*(grid(u) for _, u in runs))


def test_it_takes_over_when_numba_cannot_compile(on_ranks, warnings_logged):
    assert max(with_a_broken_kernel(), *on_ranks(2, with_a_broken_kernel)) < 1e-13
    assert sum("Falling back to NumPy" in message for message in warnings_logged()) == 1
