"""`evolve` with its default outputs against a bare loop, for the NSS model at 256² with its three diagnostics."""

import tempfile
import time

from common import report

import dedalus_etdms as etd

STEPS, STEP = 10000, 1e-3


def seconds(loop):
    solver = etd.models.NSS().problem.build_solver(etd.ETDMS2)
    solver.step(STEP)
    start = time.perf_counter()
    loop(solver)
    return time.perf_counter() - start


def bare(solver):
    for _ in range(STEPS):
        solver.step(STEP)


def with_outputs(solver):
    with tempfile.TemporaryDirectory() as directory:
        etd.evolve(solver, STEP, stop_time=(STEPS + 1) * STEP, output=directory)


# The runs are too long to interleave finely, so take the least disturbed of each kind.
full, plain = map(min, zip(*[(seconds(with_outputs), seconds(bare)) for _ in range(5)]))
report(f"256²: evolve / a bare loop, over {STEPS} steps, set-up and files included", full / plain, at_most=1.1)
