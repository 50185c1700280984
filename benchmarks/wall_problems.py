"""Problems with walls: the cost of a step and of the set-up, and the time to an error of 1e-6, against stock schemes."""

import json
import sys
import time
from functools import partial
from pathlib import Path

import dedalus.public as d3
import numpy as np
from common import changing_steps, fixed_steps, in_new_process, memory_in_use, relative_error, report, seconds_per_call

import dedalus_etdms as etd

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import walls as problems

#: For each problem: how to build it, a typical step, the time to get past the first transient, and the time to run.
PROBLEMS = {
    "Cahn-Hilliard 128×64": (partial(problems.cahn_hilliard, shape=(128, 64)), 1e-4, 0.002, 0.02),
    "Rayleigh-Bénard 256×64": (partial(problems.rayleigh_benard, shape=(256, 64), nu=2e6**-0.5), 5e-3, 0.1, 0.5),
}
TARGET, LONGEST_RUN = 1e-6, 4


def set_up(name, scheme):
    build, step, *_ = PROBLEMS[name]
    start = time.perf_counter()
    build(scheme).step(step)
    return time.perf_counter() - start, memory_in_use()


def time_to_accuracy(solver, start, duration, reference):
    """Halve the step until the error is met, or extrapolate at the measured order once the runs take too long."""
    results = []
    for count in 8 * 2 ** np.arange(12):
        for field, data in zip(solver.state, start):
            field["c"] = data
        if not hasattr(solver.timestepper, "reset"):
            solver.timestepper = type(solver.timestepper)(solver)
        began = time.perf_counter()
        for _ in range(count):
            solver.step(duration / count)
        results.append((time.perf_counter() - began, relative_error(solver.state[0]["c"], reference)))
        if len(results) > 1 and (results[-1][1] < TARGET or results[-1][0] > LONGEST_RUN):
            break
    (_, before), (seconds, error) = results[-2:]
    return seconds * (error / TARGET) ** (1 / np.log2(before / error)), error > TARGET


def compare(name):
    build, step, transient, duration = PROBLEMS[name]
    print(name)
    in_new_process(__file__, name, "ETDMS2")  # Warms the cache.
    stock, ours = (in_new_process(__file__, name, scheme) for scheme in ("SBDF2", "ETDMS2"))
    report("    set-up, to the end of the first step", ours[0], at_most=15, unit="s")
    report("    peak memory beyond SBDF2's", ours[1] - stock[1], at_most=300, unit="MB")

    solvers = {"ours": build(etd.ETDMS2), "SBDF2": build(d3.SBDF2)}
    for label, steps, target in (("fixed dt", fixed_steps, 2.5), ("a new dt at every step", changing_steps, 1)):
        cost = seconds_per_call({key: steps(solver, step) for key, solver in solvers.items()}, rounds=5)
        report(f"    a step / SBDF2's, {label}", cost["ours"] / cost["SBDF2"], at_most=target)

    ours = build(etd.ETDMS4)
    fixed = lambda solver, time, count: [solver.step(time / count) for _ in range(count)]
    fixed(ours, transient, 20)
    start = [field["c"].copy() for field in ours.state]
    fixed(ours, duration, 200)
    reference = ours.state[0]["c"].copy()
    for label, solver in (
        ("ETDMS4", ours),
        ("SBDF2", solvers["SBDF2"]),
        ("SBDF4", build(d3.SBDF4)),
        ("RK443", build(d3.RK443)),
    ):
        seconds, extrapolated = time_to_accuracy(solver, start, duration, reference)
        report(f"    time to an error of 1e-6, {label}{' (extrapolated)' * bool(extrapolated)}", seconds, unit="s")


if sys.argv[1:]:
    print(json.dumps(set_up(*sys.argv[1:])))
else:
    for problem in PROBLEMS:
        compare(problem)
