"""A run that is slow enough to be killed at a chosen step, and says where it is. Usage: slow_run.py DIRECTORY"""

import os
import sys
import time

import numpy as np

import dedalus_etdms as etd


def run(directory, pause):
    model = etd.models.NSS(shape=(16, 16), epsilon=0.1)
    solver = model.problem.build_solver(etd.ETDMS3)

    def report():
        if pause:
            os.write(1, f"\nat {solver.iteration} {os.getpid()}\n".encode())
            time.sleep(pause)
        return solver.iteration

    return etd.evolve(
        solver,
        etd.Adaptive(solver, rtol=1e-3, energy=model.energy),
        stop_time=30,
        output=directory,
        snapshots=np.geomspace(0.01, 30, 8),
        diagnostics={**model.diagnostics, "reported": report},
        history_stride=1,
        checkpoint_interval=0.1,
        resume=True,
    )


if __name__ == "__main__":
    run(sys.argv[1], pause=0.015)
