"""NIST's PFHub benchmark 6a: a charged mixture separates between two electrodes. The potential stays at equilibrium.

The axis across the electrodes comes last, so the benchmark's x is this script's y.
"""

import argparse
from pathlib import Path

import dedalus.public as d3
import numpy as np

import dedalus_etdms as etd

KAPPA, BARRIER, MOBILITY, CHARGE, PERMITTIVITY = 2, 5, 5, 0.09, 90

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=96, help="modes along each axis")
parser.add_argument("--stop", type=float, default=400, help="final time")
parser.add_argument("--output", type=Path, default=Path("output/pfhub_electrostatics"))
args = parser.parse_args()


def composition(y, x):
    waves = np.cos(0.2 * x) * np.cos(0.11 * y) + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
    return 0.5 + 0.04 * (waves + np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y))


box = etd.Box((args.size, args.size), 100, boundary=("no-flux", "wall"))
c, phi = box.field("c", composition), box.field("phi")
gradient, well = KAPPA / 2 * d3.grad(c) @ d3.grad(c), BARRIER * (c - 0.3) ** 2 * (0.7 - c) ** 2
# Poisson's equation makes this energy stationary in the potential. The benchmark reports another, without the field's.
flow = etd.GradientFlow(
    [c, phi],
    quadratic=gradient + CHARGE * c * phi - PERMITTIVITY / 2 * d3.grad(phi) @ d3.grad(phi),
    nonlinear=well,
    mobility=[MOBILITY, np.inf],
    conserved=[True, False],
    wall_values={"y-": {phi: 0}, "y+": {phi: lambda along: np.sin(along / 7)}},
)
solver = flow.problem.build_solver(etd.ETDMS4)
times = [t for t in (5, 10, 20, 100, 200) if t < args.stop] + [args.stop]
run = etd.evolve(
    solver,
    etd.Adaptive(solver, energy=flow),
    stop_time=args.stop,
    output=args.output,
    snapshots=times,
    history_times=times,
    diagnostics={"free_energy": box.integ(gradient + well + CHARGE * c * phi / 2)},
    overwrite=True,
)

if box.dist.comm.rank == 0:
    for time, energy in zip(run.history["time"], run.history["free_energy"]):
        print(f"energy at t = {time:g}: {energy:.6g}")
    etd.plot(args.output)
