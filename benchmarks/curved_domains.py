"""Curved domains against Dedalus's own schemes: a step, the set-up, the peak memory, and two ranks against one.

Name some of the parts or the problems, such as `steps sphere disk`, to run only those.
"""

import json
import sys
import time
from pathlib import Path

import dedalus.public as d3
import numpy as np
from common import fixed_steps, in_new_process, memory_in_use, report, seconds_per_call

import dedalus_etdms as etd

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support import curved

#: For each problem: how to build it, its size, a step, and the target for the cost of that step if it is measured.
PROBLEMS = {
    "sphere": (curved.shallow_water, (256, 128), 1e-3, 0.35),
    "large-sphere": (curved.shallow_water, (512, 256), 1e-3, 0.35),
    "two-layers": (curved.two_layers, (128, 64), 0.1, None),
    "disk": (curved.librating_disk, (32, 128), 1e-3, 0.5),
    "annulus": (curved.annular_convection, (256, 64), 1e-3, 0.5),
    "shell": (curved.convection_in_a_shell, (64, 32, 24), 1e-3, 0.5),
    "large-shell": (curved.convection_in_a_shell, (128, 64, 48), 1e-3, 0.5),
    "ball": (curved.convection_in_a_ball, (48, 24, 32), 1e-3, 0.5),
}


def steps(name):
    build, shape, step, most = PROBLEMS[name]
    if most is None:
        return
    solvers = [build(shape).build_solver(d3.SBDF2) for _ in range(2)]
    for ours, stock in ((etd.ETDMS2, d3.SBDF2), (etd.ETDRK2, d3.RK222)):
        for solver, scheme in zip(solvers, (ours, stock)):
            solver.timestepper = scheme(solver)  # A new solver would assemble the matrices again.
        cost = seconds_per_call({n: fixed_steps(solver, step) for n, solver in enumerate(solvers)}, rounds=5)
        label = f"{name} at {shape}: {ours.__name__}, {1e3 * cost[0]:.0f} ms / {stock.__name__}"
        report(label, cost[0] / cost[1], at_most=most)


def measure(name, scheme, size):
    """The seconds to the end of the first step, the peak memory, and on request the seconds for a step."""
    start, (build, shape, step, _) = time.perf_counter(), PROBLEMS[name]
    problem = build(tuple(min(n, 8) for n in shape) if size == "tiny" else shape)
    solver = problem.build_solver(getattr(etd, scheme, None) or getattr(d3, scheme))
    solver.step(step)
    results = [time.perf_counter() - start, memory_in_use()]
    if size == "timed":
        times = [(solver.step(step), time.perf_counter())[1] for _ in range(40)]
        results.append(np.median(np.diff(times)))
    if solver.dist.comm.rank == 0:
        print(json.dumps(results))


def set_up(name):
    """Both processes import the package. What Numba takes to run kernels is the difference on a tiny grid."""
    run = lambda scheme, size: in_new_process(__file__, "measure", name, scheme, size)
    run("ETDRK2", "tiny")  # This warms the cache.
    own = run("ETDRK2", "tiny")[1] - run("RK222", "tiny")[1]
    ours, stock = run("ETDRK2", "full"), run("RK222", "full")
    report(f"{name}: set-up, {ours[0]:.1f} s / RK222's", ours[0] / stock[0], at_most=1.5)
    report(f"{name}: peak memory, ({ours[1]:.0f} − {own:.0f}) MB / RK222's", (ours[1] - own) / stock[1], at_most=1.5)


def two_ranks(name):
    if name == "shell":
        cost = [
            [in_new_process(__file__, "measure", name, "ETDMS2", "timed", ranks=n)[2] for n in (1, 2)] for _ in "abc"
        ]
        report(f"{name}: a step of ETDMS2 on 1 rank / on 2", np.median([x / y for x, y in cost]), at_least=1.5)


PARTS = {"steps": steps, "set-up": set_up, "two-ranks": two_ranks}
if sys.argv[1:2] == ["measure"]:
    measure(*sys.argv[2:])
else:
    for part in [x for x in PARTS if x in sys.argv] or PARTS:
        for name in [x for x in PROBLEMS if x in sys.argv] or PROBLEMS:
            PARTS[part](name)
