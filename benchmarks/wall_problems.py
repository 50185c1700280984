"""Problems with walls, against stock schemes: the step, the set-up, a whole run, and the time to 1e-6.

Name some of the parts, such as `steps set-up`, to run only those.
"""

import json
import sys
import time

import dedalus.public as d3
import numpy as np
import wall_setups
from common import changing_steps, fixed_steps, in_new_process, memory_in_use, relative_error, report, seconds_per_call

import dedalus_etdms as etd

#: For each problem: a typical step, our scheme, and the stock one.
PROBLEMS = {
    "rayleigh_benard": (0.01, "ETDMS2", "SBDF2"),
    "cahn_hilliard": (1e-4, "ETDMS2", "SBDF2"),
    "convection_in_3d": (0.01, "ETDMS2", "SBDF2"),
}
TARGET, LONGEST_RUN = 1e-6, 6


def build(name, scheme):
    return getattr(wall_setups, name)(wall_setups.scheme_named(scheme))


def measure(name, scheme):
    """The seconds to the end of the first step, the peak memory, and the seconds for a step."""
    start = time.perf_counter()
    step = fixed_steps(solver := build(name, scheme), PROBLEMS[name][0])
    step()
    set_up, cost = time.perf_counter() - start, []
    for _ in range(12):
        start = time.perf_counter()
        step()
        cost.append(time.perf_counter() - start)
    if solver.dist.comm.rank == 0:
        print(json.dumps([set_up, memory_in_use(), np.median(cost)]))


def steps():
    for name, ours, stock, target in (
        ("rayleigh_benard", "ETDMS2", "SBDF2", 0.5),
        ("rayleigh_benard", "ETDRK2", "RK222", 0.5),
        ("cahn_hilliard", "ETDMS2", "SBDF2", 0.3),
    ):
        solvers = {scheme: build(name, scheme) for scheme in (ours, stock)}
        for label, stepper in (("fixed dt", fixed_steps), ("a new dt at every step", changing_steps)):
            cost = seconds_per_call({key: stepper(x, PROBLEMS[name][0]) for key, x in solvers.items()}, rounds=5)
            report(f"{name}: {ours} step / {stock}'s, {label}", cost[ours] / cost[stock], at_most=target)


def set_up():
    for name, rounds, time_target in (("rayleigh_benard", 5, 1.7), ("cahn_hilliard", 3, None)):
        _, scheme, stock_scheme = PROBLEMS[name]
        in_new_process(__file__, "measure", name, scheme)  # Warms the cache.
        pairs = [[in_new_process(__file__, "measure", name, x) for x in (scheme, stock_scheme)] for _ in range(rounds)]
        ours, stock = sorted(pairs, key=lambda pair: pair[0][0] / pair[1][0])[rounds // 2]
        report(f"{name}: set-up, {ours[0]:.1f} s / {stock_scheme}'s", ours[0] / stock[0], at_most=time_target)
        report(f"{name}: peak memory, {ours[1]:.0f} MB / {stock_scheme}'s", ours[1] / stock[1])


def channel():
    for ranks in (1, 2):
        schemes = "ETDMS2", "ETDMS2", "SBDF2"  # The first warms the cache.
        _, ours, stock = (in_new_process(__file__, "measure", "convection_in_3d", x, ranks=ranks) for x in schemes)
        report(f"3D channel on {ranks} ranks: set-up, {ours[0]:.1f} s / SBDF2's", ours[0] / stock[0])
        report(f"3D channel on {ranks} ranks: step, {1e3 * ours[2]:.1f} ms / SBDF2's", ours[2] / stock[2])


def whole_run():
    """To t = 50, with the CFL settings of Dedalus's example."""
    seconds = {}
    for scheme in ("ETDRK2", "RK222"):
        start = time.perf_counter()
        solver = build("rayleigh_benard", scheme)
        solver.stop_sim_time = 50
        cfl = d3.CFL(
            solver, 0.125, cadence=10, safety=0.5, threshold=0.05, max_change=1.5, min_change=0.5, max_dt=0.125
        )
        cfl.add_velocity(u := solver.state[1])
        while solver.proceed:
            solver.step(cfl.compute_timestep())
        seconds[scheme] = time.perf_counter() - start
        report(f"rayleigh_benard: {scheme}, {solver.iteration} steps to a speed of", abs(u["g"]).max())
    label = f"rayleigh_benard: whole run, {seconds['ETDRK2']:.0f} s / RK222's"
    report(label, seconds["ETDRK2"] / seconds["RK222"], at_most=0.6)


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


def accuracy():
    """Over half a free-fall time, from rolls that have begun to turn."""
    ours = wall_setups.walls.rayleigh_benard(etd.ETDMS4, shape=(256, 64), nu=2e6**-0.5)
    march = lambda duration, count: [ours.step(duration / count) for _ in range(count)]
    march(0.1, 20)
    start = [field["c"].copy() for field in ours.state]
    march(0.5, 200)
    reference, seconds = ours.state[0]["c"].copy(), {}
    for scheme, solver in (("ETDMS4", ours), ("RK443", build("rayleigh_benard", "RK443"))):
        seconds[scheme], extrapolated = time_to_accuracy(solver, start, 0.5, reference)
        label = f"rayleigh_benard: time to an error of 1e-6, {scheme}{' (extrapolated)' * bool(extrapolated)}"
        report(label, seconds[scheme], unit="s")
    report("rayleigh_benard: time to an error of 1e-6 / RK443's", seconds["ETDMS4"] / seconds["RK443"], at_most=0.5)


PARTS = {"steps": steps, "set-up": set_up, "accuracy": accuracy, "channel": channel, "whole-run": whole_run}
if sys.argv[1:2] == ["measure"]:
    measure(*sys.argv[2:])
else:
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
