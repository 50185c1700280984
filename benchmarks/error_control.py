"""The work that Adaptive needs for the thin film and for long coarsening, and the cost of one of its steps."""

import time

from common import (
    film,
    film_energy,
    film_transforms,
    finish,
    fixed_steps,
    relative_error,
    report,
    seconds_per_call,
    thin_film,
)
from rivals.methods import dedalus_solver
from rivals.problems import PROBLEMS

import dedalus_etdms as etd

reference = finish(etd.Adaptive(thin_film(etd.ETDMS5), rtol=1e-10))
control = etd.Adaptive(thin_film(etd.ETDMS4), rtol=1e-5)
report(
    "Thin film, ETDMS4, rtol = 1e-5: relative error at t = 100",
    relative_error(finish(control), reference),
    at_most=1e-4,
)
report("    evaluations of F, rejections included", control.evaluations, at_most=1100)

solver = film(etd.ETDMS4, (256, 256))
solver.stop_sim_time = 40000
control = etd.Adaptive(solver, rtol=1e-4, energy=film_energy(solver))
start = time.perf_counter()
finish(control)
report("Coarsening at 256² to t = 40000, rtol = 1e-4, with energy: steps", control.accepted, at_most=2000)
report("    seconds", time.perf_counter() - start)
report("    distance of the final energy from −434.6", abs(film_energy(solver)["g"].item() + 434.6), at_most=0.05)


def adaptive_steps(guarded):
    """Steps of a run that is tight enough to stay at order 4 throughout. Rejections are part of their cost."""
    solver = film(etd.ETDMS4, (256, 256))
    control = etd.Adaptive(solver, rtol=1e-9, energy=film_energy(solver) if guarded else None)
    solver.stop_sim_time = 0.1
    finish(control)
    return lambda: solver.step(control.compute_timestep())


cost = seconds_per_call(
    {"transforms": film_transforms((256, 256)), "plain": adaptive_steps(False), "guarded": adaptive_steps(True)}
)
report("256²: an adaptive step / its transforms", cost["plain"] / cost["transforms"], at_most=3)
report("256²: the same with energy=", cost["guarded"] / cost["transforms"], at_most=4)


def chaotic():
    """Kuramoto-Sivashinsky with 256 modes, where a step is mostly Python, and its size keeps changing."""
    solver, _, rewind = dedalus_solver(PROBLEMS["ks"], etd.ETDMS4)
    rewind()
    for _ in range(2000):
        solver.step(0.05)
    return solver


control = etd.Adaptive(chaotic())
cost = seconds_per_call(
    {"fixed": fixed_steps(chaotic(), 0.05), "adaptive": lambda: control.solver.step(control.compute_timestep())}
)
report(
    f"256 modes: an adaptive step / {1e6 * cost['fixed']:.0f} µs of a fixed one",
    cost["adaptive"] / cost["fixed"],
    at_most=2,
)
