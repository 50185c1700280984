"""Periodic flows with a pressure: the step, the set-up and two ranks. And a step with many fields.

Name some of the parts, such as `steps set-up`, to run only those.
"""

import json
import sys
import time

import coupled_setups
import numpy as np
from common import changing_steps, fixed_steps, in_new_process, report, seconds_per_call
from wall_setups import scheme_named

import dedalus_etdms as etd

STEP = 2e-4
SHAPES = (128, 128), (512, 512), (32, 32, 32), (96, 96, 96)
#: The targets for a fixed step, and for a new dt or an adaptive evaluation.
PROBLEMS = {"navier_stokes": (1.4, 2.5), "stratified": (1.7, 3), "magnetized": (1.7, 3)}


def step_costs(name, shape):
    """In fixed ETDMS4 steps of the twin."""
    build, (fixed, varying) = getattr(coupled_setups, name), PROBLEMS[name]
    twin, solver = build(etd.ETDMS4, shape, twin=True), build(etd.ETDMS4, shape)
    label = f"{name} at {'×'.join(map(str, shape))}"
    for what, stepper, target in (("a fixed step", fixed_steps, fixed), ("a new dt", changing_steps, varying)):
        cost = seconds_per_call({"twin": fixed_steps(twin, STEP), "ours": stepper(solver, STEP)}, rounds=5)
        report(f"{label}: {what}, {1e3 * cost['ours']:.3g} ms", cost["ours"] / cost["twin"], at_most=target)
    solver = build(etd.ETDMS4, shape)
    control = etd.Adaptive(solver, rtol=1e-8, initial_dt=1e-3)
    actions = {"twin": fixed_steps(twin, STEP), "ours": lambda: solver.step(control.compute_timestep())}
    cost = seconds_per_call(actions, rounds=5)
    ratio = cost["ours"] / cost["twin"] * control.accepted / control.evaluations
    report(f"{label}: an adaptive evaluation", ratio, at_most=varying)


def steps():
    for shape in SHAPES:
        for name in PROBLEMS:
            step_costs(name, shape)


def measure(scheme, size, plain=""):
    """The seconds to the end of the first step, and those for a step."""
    began = time.perf_counter()
    step = fixed_steps(
        solver := coupled_setups.navier_stokes(scheme_named(scheme), (int(size),) * 3, plain=bool(plain))
    )
    costs = []
    for _ in range(1 if scheme == "RK443" else 10):
        step()
        costs.append(time.perf_counter() - began)
        began = time.perf_counter()
    if solver.dist.comm.rank == 0:
        print(json.dumps([costs[0], np.median(costs)]))


def set_up():
    in_new_process(__file__, "measure", "ETDRK4", 32)  # Warms the cache.
    ours, stock = (in_new_process(__file__, "measure", scheme, 64, "plain")[0] for scheme in ("ETDRK4", "RK443"))
    report(f"set-up at 64³, {ours:.1f} s / RK443's", ours / stock, at_most=1)
    ours = in_new_process(__file__, "measure", "ETDRK4", 64)[0]
    report(f"the same with matrix_coupling, {ours:.1f} s", ours / stock, at_most=1)


def two_ranks():
    one, two = (in_new_process(__file__, "measure", "ETDRK4", 96, ranks=ranks)[1] for ranks in (1, 2))
    report(f"96³: a step on 1 rank / {two:.2f} s on 2", one / two, at_least=1.5)


def many_fields():
    steppers = {}
    for count in 16, 64, 256:
        model = etd.models.GrainGrowth(shape=(16, 16), length=16, order_parameters=count)
        steppers[count] = fixed_steps(model.problem.build_solver(etd.ETDMS4))
    for count, seconds in seconds_per_call(steppers).items():
        report(f"GrainGrowth at 16² with {count} fields: a step, for each field", 1e6 * seconds / count, unit="µs")


PARTS = {"steps": steps, "set-up": set_up, "two-ranks": two_ranks, "many-fields": many_fields}
if __name__ == "__main__":
    if sys.argv[1:2] == ["measure"]:
        measure(*sys.argv[2:])
    else:
        for part in sys.argv[1:] or PARTS:
            PARTS[part]()
