"""The parts of long_times.py whose coefficients vary widely."""

import sys
import time
from pathlib import Path

import numpy as np
from common import relative_error, report, seconds_per_call

import dedalus_etdms as etd

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support import varying, walls


def relax(flow, stop, most=np.inf, rtol=1e-4, implicit=None, **options):
    """With the energy guarded, for at most so many seconds. The controller, the run and its seconds."""
    solver = flow.problem.build_solver(etd.ETDMS4)
    control = etd.Adaptive(solver, rtol=rtol, energy=flow, implicit=implicit)
    solver.step(control.compute_timestep())
    began, solver.stop_wall_time = time.perf_counter(), solver.wall_time + most
    run = etd.evolve(solver, control, stop_time=stop, progress=False, **options)
    return control, run, time.perf_counter() - began


def drops():
    for shape, length, stop, most in ((256,), 20, 50, 20000), ((104, 104), 12, 20, 15000):
        results = []
        for rtol in (1e-6, 1e-4):
            box, flow = varying.drop(shape, length)
            start = box.values(flow.fields[0])
            control, _, seconds = relax(flow, stop, rtol=rtol)
            results.append(box.values(flow.fields[0]))
        report(f"A drop in {len(shape)}D: error", relative_error(*results[::-1]), at_most=1e-3)
        report("    evaluations", control.evaluations, at_most=most)
        report("    time", seconds, unit="s")
        if len(shape) == 1:
            began, (values, count) = time.perf_counter(), varying.drop_by_scipy(start, length, stop, 1e-4)
            report("    SciPy's BDF: time", time.perf_counter() - began, unit="s")
            report("        error", relative_error(values, results[0]))
            report("        evaluations, with those for its Jacobians", count)


def dewetting():
    model = etd.models.ThinFilm(shape=(128, 128), hamaker=0.03, precursor=0.2)
    thinnest = {"thinnest": lambda: model.box.values(model.u).min()}
    control, run, seconds = relax(model, 1e4, diagnostics=thinnest, history_stride=1)
    report("A film dewets at 128², to t = 1e4: evaluations", control.evaluations)
    report("    time", seconds, unit="s")
    report("    least height", run.history["thinnest"].min(), at_least=0)
    report("    largest rise of the energy between records", np.diff(run.history["energy"]).max(), at_most=0)
    solver, began = control.solver, time.perf_counter()
    solver.stop_wall_time = solver.wall_time + 20
    etd.evolve(solver, etd.Adaptive(solver, energy=model, implicit=False), stop_time=2e4, progress=False)
    pace = (time.perf_counter() - began) / (solver.sim_time - 1e4)
    report("    time for one more unit of t with implicit=False", pace, unit="s")


def precipitates():
    for ratio in (0.2, 1.1, 3, 5):
        control, *_ = relax(varying.precipitate(ratio)[1], 1e3)
        report(f"A precipitate {ratio} times as stiff as the matrix, to t = 1e3: evaluations", control.evaluations)


def vesicles():
    for size in (96, 192):
        control, run, _ = relax(varying.vesicle(size)[1], 1e5, events={"rest": etd.SteadyState(1e-8)})
        report(
            f"A vesicle at {size}²: evaluations until it rests",
            control.evaluations if run.stopped_by else np.inf,
            at_most=3000,
        )


def products():
    builders = {
        "the drop at 128²": lambda: varying.drop((128, 128), 12)[1].problem.build_solver(etd.ETDMS4),
        "Cahn-Hilliard at 256²": lambda: etd.models.CahnHilliard().problem.build_solver(etd.ETDMS4),
        "NSS at 256²": lambda: etd.models.NSS().problem.build_solver(etd.ETDMS4),
        "the precipitate": lambda: varying.precipitate(3)[1].problem.build_solver(etd.ETDMS4),
        "the vesicle at 96²": lambda: varying.vesicle(96)[1].problem.build_solver(etd.ETDMS4),
        "convection at 128×64": lambda: walls.rayleigh_benard(etd.ETDMS4, shape=(128, 64)),
    }
    for name, build in builders.items():
        report(f"A Jacobian product / F, for {name}", cost_of_a_product(build()), at_most=1.5)


def cost_of_a_product(solver):
    solver.step(1e-6)
    integrator, right_side = solver.timestepper.integrator, solver.timestepper.rhs
    state, values, product = integrator.state, integrator.equation.zero_forcing(), integrator.equation.zero_forcing()
    right_side.evaluate(state, 0.0, values)
    jacobian = right_side.linearize(state, 0.0, values)
    times = seconds_per_call(
        {"F": lambda: right_side.evaluate(state, 0.0, values), "product": lambda: jacobian(state, product)}
    )
    return times["product"] / times["F"]


PARTS = {
    "drops": drops,
    "precipitates": precipitates,
    "vesicles": vesicles,
    "products": products,
    "dewetting": dewetting,
}
