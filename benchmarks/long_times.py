"""Flows whose right side stays stiff: the work that Adaptive needs to reach long times, and what the corrector saves.

Name some of the parts, such as `stiff-flows drops`, to run only those.
"""

import logging
import sys
import time
from pathlib import Path

import dedalus.public as d3
import numpy as np
import varying_coefficients
from common import (
    finish,
    fixed_steps,
    periodic_field,
    relative_error,
    report,
    seconds_per_call,
    sixteen_sines,
    thin_film,
)
from rivals.curves import Curve, Point
from rivals.problems import pfhub_data

import dedalus_etdms as etd

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support import walls

#: The time at which the two layers of `metastable` merge, by SciPy's Radau.
MERGER = 8318.63
#: The shift that takes explicit steps to an error of 1e-3 on PFHub soonest, and tolerances on both sides of that error.
BEST_SHIFT, EXPLICIT_TOLERANCES = 6, (2e-5, 5e-6)


def periodic(equation, shape, length, initial, stop, scheme):
    u = periodic_field(shape, length)
    problem = d3.IVP([u])
    problem.add_equation(equation)
    u["g"] = initial(*u.dist.local_grids(*u.domain.bases))
    solver = problem.build_solver(scheme)
    solver.stop_sim_time = stop
    return solver


def pfhub(scheme=etd.ETDMS4, shift=0):
    """PFHub 1a for u = c − ½, so that errors are relative to that."""
    equation = f"dt(u) + 10*lap(lap(u)) - {shift}*lap(u) = lap(u*(100*u**2 - {4 + shift}))"
    return periodic(equation, (192, 192), 200, lambda x, y: pfhub_data(x, y) - 0.5, 1e5, scheme)


def metastable(shift):
    equation = f"dt(u) + 0.18**2*lap(lap(u)) - {shift}*lap(u) = lap(u**3 - {1 + shift}*u)"
    return periodic(
        equation, (256,), 2 * np.pi, lambda x: np.cos(2 * x) + np.exp(np.cos(x + 0.1)) / 100, 2e4, etd.ETDMS4
    )


def slope_selection(scheme):
    equation = "dt(u) + 0.01*lap(lap(u)) = div((grad(u)@grad(u) - 1)*grad(u))"
    return periodic(equation, (96, 96), 2 * np.pi, lambda x, y: sixteen_sines(2 * x, 2 * y), 300, scheme)


def crystal(scheme):
    equation = "dt(u) - lap(0.7*u + 2*lap(u) + lap(lap(u))) = lap(u**3)"
    return periodic(equation, (96, 96), 16 * np.pi, lambda x, y: sixteen_sines(x / 4, y / 4) - 0.25, 2e4, scheme)


def between_walls():
    """Cahn-Hilliard in (c, μ) form, from smoothed noise."""
    solver = walls.cahn_hilliard(etd.ETDMS4, shape=(64, 32), eps=0.003)
    solver.state[0].fill_random("g", seed=1, distribution="normal", scale=0.1)
    solver.state[0].low_pass_filter(scales=0.5)
    solver.stop_sim_time = 10
    return solver


def timed(solver, reference, **options):
    """The error and the seconds of a run, without its set-up."""
    control = etd.Adaptive(solver, **options)
    solver.step(control.compute_timestep())
    began = time.perf_counter()
    values = finish(control)
    return Point(0, relative_error(values, reference), [time.perf_counter() - began])


def cost_at(error, points):
    """Interpolated between runs in order of effort. It is NaN unless the error lies between two of them."""
    curve = Curve("", None, points)
    return curve.time_to(error)[1] if len(curve.around(error)) == 2 else np.nan


def pfhub_work(reference):
    control = etd.Adaptive(pfhub())
    report("PFHub 1a at 192² to t = 1e5: error", relative_error(finish(control), reference), at_most=1e-3)
    report("    evaluations of F", control.evaluations, at_most=10000)
    control.solver.stop_sim_time = 1e6
    finish(control)
    report("    evaluations on to t = 1e6", control.evaluations, at_most=15000)


def iteration_cost():
    """Every 20 implicit steps are followed by as many fixed steps as they took evaluations."""
    control, explicit_step = etd.Adaptive(pfhub()), fixed_steps(pfhub())
    seconds_per_call({"warm-up": explicit_step}, rounds=1)
    solver, implicit_seconds, explicit_seconds, owed = control.solver, 0.0, 0.0, 0
    while solver.proceed:
        evaluations, implicit_steps, began = control.evaluations, control.implicit_steps, time.perf_counter()
        solver.step(control.compute_timestep())
        if control.implicit_steps > implicit_steps > 0:  # The first one loads the kernels.
            implicit_seconds += time.perf_counter() - began
            owed += control.evaluations - evaluations
        if control.implicit_steps % 20 == 0 or not solver.proceed:
            began = time.perf_counter()
            for _ in range(owed):
                explicit_step()
            explicit_seconds, owed = explicit_seconds + time.perf_counter() - began, 0
    report("    an iteration / an explicit fixed step", implicit_seconds / explicit_seconds, at_most=2.5)


def pfhub_lead(reference):
    def seconds(tolerances, shift=0, **options):
        return cost_at(1e-3, [timed(pfhub(shift=shift), reference, rtol=rtol, **options) for rtol in tolerances])

    turns = [(seconds((4e-4, 1e-4)), seconds(EXPLICIT_TOLERANCES, BEST_SHIFT, implicit=False)) for _ in range(3)]
    ours, explicit = np.transpose(turns)
    report("    time to an error of 1e-3", np.median(ours), unit="s")
    report("    implicit=False with its best shift / that", np.median(explicit / ours), at_least=3)


def merger(shift, rtol, percent):
    """The layers have merged when u(π) changes sign."""
    solver = metastable(shift)
    control, signs = etd.Adaptive(solver, rtol=rtol), (-1.0) ** np.arange(128)
    before = now = (solver.state[0]["c"][::2] @ signs, 0.0)
    while solver.proceed and now[0] > 0:
        solver.step(control.compute_timestep())
        before, now = now, (solver.state[0]["c"][::2] @ signs, solver.sim_time)
    when = np.interp(0, *zip(now, before)) if now[0] <= 0 else np.inf
    name = f"Metastable{f' with {shift}Δu on both sides' if shift else ''}, rtol = {rtol:.0e}"
    report(f"{name}: error in the time", 100 * abs(when / MERGER - 1), at_most=percent, unit="%")
    report("    evaluations", control.evaluations, at_most=8000)


def work(name, build, error, evaluations, rtol=1e-4):
    reference = finish(etd.Adaptive(build(etd.ETDMS5), rtol=1e-8))
    control = etd.Adaptive(build(etd.ETDMS4), rtol=rtol)
    report(f"{name}, rtol = {rtol:.0e}: error", relative_error(finish(control), reference), at_most=error)
    report("    evaluations", control.evaluations, at_most=evaluations)


def uniform_allen_cahn():
    solver = etd.models.AllenCahn(shape=(64, 64), length=32, epsilon=1, mean=0.02).problem.build_solver(etd.ETDMS4)
    control, solver.stop_sim_time = etd.Adaptive(solver), 1e3
    report("Allen-Cahn at t = 1e3: distance from a uniform state", np.ptp(finish(control)), at_most=1e-4)
    evaluations, longest, solver.stop_sim_time = control.evaluations, 0, 1e9
    while solver.proceed and control.evaluations < 1e4:
        solver.step(step := control.compute_timestep())
        longest = max(longest, step)
    report("    the longest step on to t = 1e9", longest, at_least=1e8)
    report("    evaluations for that", control.evaluations - evaluations)


def wall_work():
    reference = finish(etd.Adaptive(between_walls(), rtol=1e-8))

    def counted(**options):
        control = etd.Adaptive(between_walls(), **options)
        return Point(0, relative_error(finish(control), reference), [control.evaluations])

    explicit = counted(implicit=False)
    ours = cost_at(explicit.error, [counted(rtol=rtol) for rtol in (1e-3, 1e-4, 1e-5, 1e-6)])
    report("Cahn-Hilliard between walls, implicit=False: error", explicit.error)
    report("    evaluations", explicit.seconds)
    report("    evaluations for that error with the corrector / those", ours / explicit.seconds, at_most=1 / 3)


def coarsening_film():
    model = etd.models.NSS()
    control = etd.Adaptive(model.problem.build_solver(etd.ETDMS4), energy=model.energy)
    control.solver.stop_sim_time = 40000
    finish(control)
    report("NSS coarsening at 256² to t = 40000, with energy: steps", control.accepted, at_most=1450)


def stiff_flows():
    exact = finish(etd.Adaptive(pfhub(etd.ETDMS5), rtol=1e-7))
    pfhub_work(exact)
    iteration_cost()
    pfhub_lead(exact)
    for diffusion in (0, 2):
        merger(diffusion, 1e-6, percent=0.3)
        merger(diffusion, 1e-4, percent=10)
    work("Slope selection", slope_selection, 1e-3, 4000)
    work("Crystal", crystal, 1e-4, 2500)
    uniform_allen_cahn()
    wall_work()
    work("Thin film", thin_film, 1e-4, 1002, rtol=1e-5)
    coarsening_film()


PARTS = {"stiff-flows": stiff_flows, **varying_coefficients.PARTS}
if __name__ == "__main__":
    logging.disable(logging.WARNING)  # Explicit runs warn of their short steps.
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
