"""What a member of an ensemble pays besides its steps, for Cahn-Hilliard at 64² with error control and diagnostics."""

import logging
import time
from statistics import median

from common import report

import dedalus_etdms as etd

logging.disable(logging.INFO)


def build(seed=1):
    model = etd.models.CahnHilliard(shape=(64, 64), epsilon=0.02, seed=seed)
    return model, model.problem.build_solver(etd.ETDMS4)


def start_over(seed):
    etd.start_over(SOLVER, seed=seed)
    return MODEL, SOLVER


def seconds(prepare, seed, steps):
    start = time.perf_counter()
    model, solver = prepare(seed)
    solver.stop_iteration = steps
    etd.evolve(solver, etd.Adaptive(solver, energy=model), stop_time=5, progress=False)
    return time.perf_counter() - start


MODEL, SOLVER = build()
seconds(start_over, 0, float("inf"))
# All that is not stepping has been paid after one step.
kinds = [(start_over, 1), (build, 1), (start_over, float("inf"))]
reused, new, whole = (median(seconds(prepare, seed, steps) for seed in range(9)) for prepare, steps in kinds)
report("a member's set-up and first step, with start_over", reused, at_most=0.02, unit=" s")
report("the same with a new solver, as a multiple of that", new / reused)
report("a whole member, to t = 5, as a multiple of that", whole / reused)
