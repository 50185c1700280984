"""NIST's PFHub benchmark 1b: spinodal decomposition between no-flux walls."""

import argparse
from pathlib import Path

import numpy as np

import dedalus_etdms as etd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=192, help="modes along each axis")
parser.add_argument("--stop", type=float, default=1e4, help="final time")
parser.add_argument("--rtol", type=float, default=1e-5)
parser.add_argument("--output", type=Path, default=Path("output/pfhub_spinodal"))
args = parser.parse_args()


def composition(x, y):
    waves = np.cos(0.105 * x) * np.cos(0.11 * y) + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
    return 0.5 + 0.01 * (waves + np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y))


model = etd.models.CahnHilliard(
    shape=(args.size, args.size),
    length=200,
    boundary="no-flux",
    epsilon=2,
    barrier=5,
    middle=0.5,
    half_width=0.2,
    mobility=5,
)
model.box.assign(model.u, composition)
solver = model.problem.build_solver(etd.ETDMS4)
control = etd.Adaptive(solver, rtol=args.rtol, energy=model.energy)
times = [t for t in (1, 10, 20, 100, 1e3, 1e4, 1e5, 1e6) if t <= args.stop]
run = etd.evolve(
    solver, control, stop_time=args.stop, output=args.output, snapshots=times, history_stride=2, overwrite=True
)

if model.dist.comm.rank == 0:
    for time in [0, *times]:
        print(f"energy at t = {time:g}: {np.interp(time, run.history['time'], run.history['energy']):.6g}")
    etd.plot(args.output)
