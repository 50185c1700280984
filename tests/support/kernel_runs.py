"""Short runs that between them use every kind of kernel, to be repeated in a process where Numba is set up otherwise."""

import sys
from pathlib import Path

import numpy as np

import dedalus_etdms as etd
from tests.support import walls
from tests.support.problems import box, film, grid, nss_energy, solver_for

#: Lines for a script that imports parts of the package without its __init__, because Dedalus is slow to import.
WITHOUT_DEDALUS = f"""
import sys, types
sys.modules["dedalus_etdms"] = package = types.ModuleType("dedalus_etdms")
package.__path__ = {list(etd.__path__)!r}
"""


def diagonal():
    solver, u = film(etd.ETDMS3, (8, 8))
    return etd.Adaptive(solver, rtol=1e-3, initial_dt=1e-3, energy=nss_energy(u, 0.1))


def noisy():
    model = etd.models.AllenCahn(shape=(16,), noise=0)
    solver = model.problem.build_solver(etd.ETDMS2)
    etd.WhiteNoise(solver, model.u, amplitude=0.1, seed=3)
    return solver


def blocks():
    space = box((4, 4), dealias=1.5)
    u, v = space.field(), space.field("v")
    solver = solver_for(space, [u, v], ["dt(u) - v = 0", "dt(v) - lap(u) + dx(v) = -u**3"], etd.ETDMS2)
    u.fill_random("g", seed=2)
    return etd.Adaptive(solver, rtol=1e-3, initial_dt=1e-3)


def pencils():
    names = walls.interval(8)
    names["u"]["g"] = np.sin(np.pi * names["z"])
    equations = ["dt(u) - uzz = -u**3", "u(z=0) = 0", "u(z=1) = 0"]
    return etd.Adaptive(walls.build(names, "u tau1 tau2", equations, etd.ETDMS3), initial_dt=1e-3)


def results(folder):
    """The time and the first variable of each run, after two steps and two more from a checkpoint.

    The run with pencils is not restarted, because building its propagator in Python takes seconds.
    """
    found = {}
    for start in (diagonal, noisy, blocks, pencils):
        path = Path(folder) / f"{start.__name__}.h5"
        for restarted in (False,) if start is pencils else (False, True):
            run = start()
            control = run if isinstance(run, etd.Adaptive) else None
            solver = control.solver if control else run
            if restarted:
                etd.load_checkpoint(solver, path)
            for _ in range(2):
                solver.step(control.compute_timestep() if control else 0.01)
            etd.save_checkpoint(solver, path)
        found[start.__name__] = np.append(grid(solver.state[0]), solver.sim_time)
    return found


if __name__ == "__main__":
    np.savez(Path(sys.argv[1]) / "results.npz", **results(sys.argv[1]))
