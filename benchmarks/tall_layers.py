"""Convection between walls with up to 1,024 polynomials, against the stock schemes.

Name some of the parts, such as `steps set-up`, to run only those.
"""

import json
import sys
import tempfile
import time

import dedalus.public as d3
import numpy as np
import wall_setups
from common import changing_steps, fixed_steps, in_new_process, memory_in_use, relative_error, report, seconds_per_call
from wall_setups import scheme_named, walls

SIZES, STEP = (64, 256, 512, 1024), 0.002
#: Our scheme, the stock one, and the target for a step.
PAIRS = (("ETDRK4", "RK443", 0.7), ("ETDRK2", "RK222", 0.5), ("ETDMS2", "SBDF2", 0.5))


def convection(scheme, size, width=32, **options):
    """At a Rayleigh number of 1e6, from rolls that are about to turn."""
    return walls.rayleigh_benard(scheme_named(scheme), shape=(int(width), int(size)), nu=1e-3, **options)


def ratio(solvers, stepper, rounds):
    cost = seconds_per_call({index: stepper(solver, STEP) for index, solver in enumerate(solvers)}, rounds)
    return cost[0] / cost[1]


def steps():
    for size in SIZES:
        for ours, stock, target in PAIRS:
            solvers, label = [convection(x, size) for x in (ours, stock)], f"32 × {size}: {ours} / {stock}"
            report(f"{label}, a step", ratio(solvers, fixed_steps, 5), at_most=target)
            if ours == "ETDRK4":
                report(f"{label}, with a new dt", ratio(solvers, changing_steps, 3), at_most=1)
                solvers = [convection(x, size, stress_free=True) for x in (ours, stock)]
                report(f"{label}, with a new dt, stress-free", ratio(solvers, changing_steps, 3), at_most=1)


def taus():
    for size in (64, 256):
        for scheme, *_ in PAIRS:
            solvers = [convection(scheme, size, taus=taus) for taus in (True, False)]
            # The feedback is measured in one step of sixteen.
            sixteen = lambda solver, step: lambda: [solver.step(step) for _ in range(16)]
            report(f"32 × {size}: {scheme} with taus on the right / without", ratio(solvers, sixteen, 5), at_most=1.3)


def start(*arguments):
    """The seconds to the end of the first step, and the peak memory after some more."""
    began = time.perf_counter()
    (solver := convection(*arguments)).step(STEP)
    seconds = time.perf_counter() - began
    for factor in (1, 1, 0.9, 0.5, 0.2):
        solver.step(factor * STEP)
    print(json.dumps([seconds, memory_in_use()]))


def set_up():
    in_new_process(__file__, "start", "ETDRK4", 8)  # Warms the cache.
    for size in SIZES:
        times = [[in_new_process(__file__, "start", x, size)[0] for x in ("ETDRK4", "RK443")] for _ in range(5)]
        ours, stock = np.min(times, axis=0)
        report(f"32 × {size}: set-up, {ours:.1f} s / RK443's", ours / stock, at_most=1.5)


def memory():
    """Both processes import the package. What Numba takes to run kernels is the difference on a tiny grid."""
    tiny, large = (
        [in_new_process(__file__, "start", x, *shape) for x in ("ETDRK4", "RK443")] for shape in ((8, 4), (256, 512))
    )
    own, (ours, stock) = tiny[0][1] - tiny[1][1], large
    report(f"512 × 256: set-up, {ours[0]:.1f} s / RK443's", ours[0] / stock[0], at_most=1.5)
    label = f"512 × 256: peak memory, ({ours[1]:.0f} − {own:.0f}) MB / RK443's"
    report(label, (ours[1] - own) / stock[1], at_most=1.5)


def accuracy():
    """After 25 steps of 0.02, against RK443 with 48 polynomials and a sixteenth of the step."""

    def velocity(scheme, size, count):
        solver = convection(scheme, size, 8)
        b = solver.state[0]
        x, z = b.dist.local_grids(*b.domain.bases)
        b["g"] = 1 - z + 0.1 * np.sin(np.pi * z) ** 2 * np.cos(np.pi * x)
        for _ in range(count):
            solver.step(0.5 / count)
        return solver.state[1]["c"][..., :48]

    reference = velocity("RK443", 48, 400)
    report("8 × 512: the error of RK443", relative_error(velocity("RK443", 512, 25), reference))
    for size in SIZES:
        report(
            f"8 × {size}: the error of ETDRK4", relative_error(velocity("ETDRK4", size, 25), reference), at_most=1e-8
        )


def run(name, scheme, directory):
    """With a CFL condition, snapshots and a flow property, as in Dedalus's example. The set-up counts."""
    began = time.perf_counter()
    if name == "plane":
        solver, stop = convection(scheme, 256, 512), 2.5
    else:
        solver, stop = wall_setups.convection_in_3d(scheme_named(scheme), (32, 16, 128)), 5
    b, u = solver.state[:2]
    snapshots = solver.evaluator.add_file_handler(directory, sim_dt=0.5)
    snapshots.add_tasks([b, u])
    cfl = d3.CFL(solver, 0.05, cadence=5, safety=1, threshold=0.05, max_change=1.5, min_change=0.5, max_dt=0.05)
    cfl.add_velocity(u)
    flow = d3.GlobalFlowProperty(solver, cadence=10)
    flow.add_property(u @ u, name="speed")
    solver.stop_sim_time = stop
    while solver.proceed:
        solver.step(cfl.compute_timestep())
    results = [time.perf_counter() - began, solver.iteration, np.sqrt(flow.max("speed"))]
    if solver.dist.comm.rank == 0:
        print(json.dumps(results))


def whole_runs():
    for name, ranks in (("plane", 1), ("channel", 1), ("channel", 2)):
        with tempfile.TemporaryDirectory() as folder:
            ours, stock = (in_new_process(__file__, "run", name, x, f"{folder}/{x}", ranks=ranks) for x in PAIRS[0][:2])
        label = f"{name} on {ranks} ranks: {ours[1]} and {stock[1]} steps to speeds of {ours[2]:.4f} and {stock[2]:.4f}"
        report(f"{label}, {ours[0]:.0f} s / RK443's", ours[0] / stock[0])


PARTS = {
    "steps": steps,
    "taus": taus,
    "set-up": set_up,
    "memory": memory,
    "accuracy": accuracy,
    "whole-runs": whole_runs,
}
if sys.argv[1:2] in (["start"], ["run"]):
    {"start": start, "run": run}[sys.argv[1]](*sys.argv[2:])
else:
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
