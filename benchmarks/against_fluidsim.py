"""Navier-Stokes against fluidsim: a step, and the time to an error of 1e-6 on the Taylor-Green vortex.

It needs `./run pip install fluidsim fluidfft`. Name `steps` or `accuracy` to run only that part.
"""

import sys
import time

import coupled_setups
import numpy as np
from common import fixed_steps, relative_error, report, seconds_per_call
from rivals import fluidsim_flows as peer

import dedalus_etdms as etd

NU, STOP, TARGET = 1 / 400, 4.0, 1e-6


def steps():
    """In 2D fluidsim steps the vorticity, and in 3D the velocity in rotational form. So do we."""
    for shape in (128, 128), (512, 512), (32, 32, 32), (96, 96, 96):
        build = coupled_setups.navier_stokes if len(shape) == 3 else coupled_setups.vorticity
        ours, theirs = build(etd.ETDRK4, shape), peer.simulation(shape, NU, coupled_setups.vortex)
        cost = seconds_per_call({"ours": fixed_steps(ours), "theirs": lambda sim=theirs: peer.advance(sim, 1e-3)}, 5)
        label = f"{'×'.join(map(str, shape))}: fluidsim's RK4 step / {1e3 * cost['ours']:.3g} ms of ETDRK4"
        report(label, cost["theirs"] / cost["ours"], at_least=1.3)


def time_to_target(run, settings, reference):
    """Between the two runs whose errors lie around the target."""
    points = []
    for setting in settings:
        seconds, values = run(setting)
        points.append((np.log(relative_error(values, reference)), np.log(seconds)))
        if points[-1][0] < np.log(TARGET):
            return float(np.exp(np.interp(np.log(TARGET), *np.transpose(points[::-1][:2]))))
    return np.inf


def our_runs(scheme, shape):
    """A function of the number of equal steps, or of `Adaptive`'s tolerance."""
    solver = coupled_setups.navier_stokes(scheme, shape, nu=NU)
    start = solver.state[0]["c"].copy()
    solver.step(1e-3)  # The check of the compiled right side belongs to the set-up.

    def run(setting):
        solver.state[0]["c"], solver.sim_time, solver.stop_sim_time = start, 0.0, STOP
        began = time.perf_counter()
        if setting < 1:
            control = etd.Adaptive(solver, rtol=setting)
            while solver.proceed:
                solver.step(control.compute_timestep())
            control.detach()
        for _ in range(int(setting)):
            solver.step(STOP / setting)
        return time.perf_counter() - began, solver.state[0]["g", 3 / 2].copy()

    return run


def accuracy(shape=(64, 64, 64)):
    """The reference is fluidsim's own, with steps that leave a hundredth of the target."""
    sim = peer.simulation(shape, NU, coupled_setups.vortex)

    def theirs(count):
        peer.restart(sim, coupled_setups.vortex)
        began = time.perf_counter()
        peer.advance(sim, STOP / count, count)
        return time.perf_counter() - began, peer.velocity_on_grid(sim)

    reference = theirs(400)[1]
    report("fluidsim: the time to 1e-6", rival := time_to_target(theirs, (100, 140, 200), reference), unit="s")
    for name, settings in (("ETDRK4", (100, 140, 200)), ("ETDMS4", (3e-7, 3e-8, 3e-9)), ("ETDMS6", (1e-6, 1e-7, 1e-8))):
        seconds = time_to_target(our_runs(getattr(etd, name), shape), settings, reference)
        label = f"fluidsim's time / {seconds:.1f} s of {name}{' with Adaptive' * (settings[0] < 1)}"
        report(label, rival / seconds, at_least=2)


def dissipation(step=0.05, every=10):
    """Print the curve that examples/taylor_green.py shows."""
    sim = peer.simulation((64, 64, 64), NU, coupled_setups.vortex)
    print(f"# t, dissipation. From fluidsim's RK4 with dt = {step}, by benchmarks/against_fluidsim.py dissipation.")
    for n in range(29):
        power = (abs(np.asarray(sim.state.state_spect)) ** 2).sum(axis=0)
        print(f"{n * every * step:g}, {NU * sim.oper.sum_wavenumbers(sim.oper.K2 * power):.6g}")
        peer.advance(sim, step, every)


PARTS = {"steps": steps, "accuracy": accuracy, "dissipation": dissipation}
for part in sys.argv[1:] or ("steps", "accuracy"):
    PARTS[part]()
