"""The cost of a Runge-Kutta stage against a multistep step, and of the watch on fixed steps."""

import numpy as np
from common import film, fixed_steps, report, seconds_per_call
from rivals.methods import dedalus_solver
from rivals.problems import PROBLEMS

import dedalus_etdms as etd

SOLVERS = {
    "1D": lambda scheme: dedalus_solver(PROBLEMS["ks"], scheme)[0],
    "256²": lambda scheme: film(scheme, (256, 256)),
    "64³": lambda scheme: film(scheme, (64, 64, 64)),
}


def watch_share(solver, step):
    """One solver serves both sides, because two would differ by more than the watch, through their memory alone."""
    watch = solver.timestepper._watch

    def steps(watched):
        watch.countdown = 1 if watched else 64
        for _ in range(32):
            solver.step(step)

    for _ in range(8):  # The watch looks more often in the first steps.
        steps(True)
    actions = {watched: lambda watched=watched: steps(watched) for watched in (True, False)}
    costs = [seconds_per_call(actions, rounds=5, duration=0.02) for _ in range(7)]
    return np.median([100 * (cost[True] / cost[False] - 1) for cost in costs])


for name, make in SOLVERS.items():
    step = 0.02 if name == "1D" else 1e-3
    solvers = {
        scheme: make(scheme) for scheme in (etd.ETDMS2, etd.ETDMS3, etd.ETDMS4, etd.ETDRK2, etd.ETDRK3, etd.ETDRK4)
    }
    cost = seconds_per_call({scheme.__name__: fixed_steps(solver, step) for scheme, solver in solvers.items()})
    for order in (2, 3, 4):
        stage = cost[f"ETDRK{order}"] / order
        report(f"{name}: a stage of ETDRK{order} / a step of ETDMS{order}", stage / cost[f"ETDMS{order}"], at_most=1.3)
    for scheme in (etd.ETDMS2, etd.ETDRK4) if name != "64³" else ():
        report(f"{name}: the watch on {scheme.__name__}", watch_share(solvers[scheme], step), at_most=2, unit="%")
