"""The runs whose files are kept in tests/fixtures. They use public names only, so any release can write them.

`python -m tests.support.stored_runs DIRECTORY` writes each checkpoint, and beside it how that release went on from there.
"""

import json
import sys
from pathlib import Path

import dedalus.public as d3
import numpy as np

import dedalus_etdms as etd
from dedalus_etdms.cli import main
from tests.support import walls
from tests.support.problems import film, grid, nss_energy, nss_stabilizer

COMMAND = "run allen-cahn --resolution 8 --set epsilon=0.5 --set noise=0.5 --stop-time 0.5 --snapshots 1"


def between_walls():
    solver = walls.cahn_hilliard(etd.ETDMS3, shape=(4, 12), eps=0.05)
    return etd.Adaptive(solver, initial_dt=1e-4), None


def with_energy():
    solver, u = film(etd.ETDMS4, (8, 8))
    return etd.Adaptive(solver, rtol=1e-3, initial_dt=1e-3, energy=nss_energy(u, 0.1)), None


def with_euler_comparison():
    return etd.EulerComparison(film(etd.ETDMS3, (8, 8))[0]), None


def with_modified_energy():
    solver, u = film(etd.ETDMS(3, regularization=nss_stabilizer(0.1)), (8, 8))
    return etd.Adaptive(solver, rtol=1e-2, initial_dt=1e-3), etd.ModifiedEnergy(solver, nss_energy(u, 0.1))


def implicit_in_a_box():
    box = etd.Box((6, 4), (6, 4), boundary=("no-flux", "periodic"))
    u = box.field("u", lambda x, y: 0.2 + np.cos(np.pi * x / 6) * np.cos(np.pi * y / 2) / 2)
    flow = etd.GradientFlow(u, quadratic=d3.grad(u) @ d3.grad(u), nonlinear=u**4, constraints=d3.integ(u))
    return etd.Adaptive(flow.problem.build_solver(etd.ETDMS3), initial_dt=1e-4, implicit=True), None


def convection():
    return etd.Adaptive(walls.rayleigh_benard(etd.ETDRK4, stress_free=True), rtol=1e-3, initial_dt=1e-3), None


def convection_with_taus():
    return etd.Adaptive(walls.rayleigh_benard(etd.ETDMS3, taus=True), rtol=1e-3, initial_dt=1e-3), None


def regularized_between_walls():
    stabilizer = etd.DupontDouglas(epsilon=0.05, A=1, p=1)
    solver = walls.cahn_hilliard(etd.ETDMS(2, regularization=stabilizer), shape=(4, 12), eps=0.05)
    return etd.Adaptive(solver, rtol=1e-2, initial_dt=1e-4), None


def string():
    names = walls.interval(24)
    equations = ["dt(u) - v = 0", "dt(v) - uzz = -u**3", "u(z=0) = 0", "u(z=1) = 0"]
    names["u"]["g"] = np.sin(np.pi * names["z"])
    return etd.Adaptive(walls.build(names, "u v tau1 tau2", equations, etd.ETDRK4), initial_dt=1e-2), None


def with_a_pressure():
    return etd.Adaptive(walls.shear_flow(etd.ETDMS4), rtol=1e-3, initial_dt=1e-3), None


RUNS = {run.__name__: run for run in (between_walls, with_energy, with_euler_comparison, with_modified_energy)}
if hasattr(etd, "Box"):  # From format 2 on.
    later = implicit_in_a_box, convection, convection_with_taus, regularized_between_walls, string, with_a_pressure
    RUNS.update({run.__name__: run for run in later})


def sequel(control, modified):
    """What the controller remembers, and where the step that it offers leads."""
    solver = control.solver
    counters = [control.accepted, control.rejected, control.evaluations, solver.iteration, solver.sim_time]
    found = {"counters": counters, "orders": sorted(control.orders.items()), "step": control.compute_timestep()}
    before = modified.value() if modified else 0
    solver.step(found["step"])
    return {**found, "modified": [before, modified.value() if modified else 0], "field": grid(solver.state[0]).tolist()}


if __name__ == "__main__":
    directory = Path(sys.argv[1])
    for name, run in RUNS.items():
        control, modified = run()
        for _ in range(14):
            control.solver.step(control.compute_timestep())
        etd.save_checkpoint(control.solver, directory / f"{name}.h5")
        (directory / f"{name}.json").write_text(json.dumps(sequel(control, modified)) + "\n")
    main([*COMMAND.split(), "--output", str(directory / "command")])
    for picture in [*directory.glob("command/*.png"), *directory.glob("command/*.gif")]:
        picture.unlink()
