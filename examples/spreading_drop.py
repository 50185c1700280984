"""A drop spreads on a wall that it wets. The conditions at the walls follow from the energy."""

import argparse

import dedalus.public as d3
import numpy as np

import dedalus_etdms as etd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=96, help="modes along the wall; half as many go across")
parser.add_argument("--angle", type=float, default=60, help="Young's angle, in degrees")
parser.add_argument("--stop", type=float, default=3000, help="final time")
parser.add_argument("--output", default="output/spreading_drop")
args = parser.parse_args()

box = etd.Box((args.size, args.size // 2), (60, 24), boundary=("periodic", "wall"))
c = box.field("c", lambda x, y: np.tanh((10 - np.hypot(x - 30, y - 7)) / 2**0.5))
wetting = -np.cos(np.radians(args.angle)) / 2**0.5 * (c - c**3 / 3)
flow = etd.GradientFlow(
    c, quadratic=d3.grad(c) @ d3.grad(c) / 2, nonlinear=(c**2 - 1) ** 2 / 4, conserved=True, wall_energy={"y-": wetting}
)
solver = flow.problem.build_solver(etd.ETDMS4)
times = [args.stop / n for n in (300, 30, 10, 3, 1)]
run = etd.evolve(
    solver, etd.Adaptive(solver, energy=flow), stop_time=args.stop, output=args.output, snapshots=times, overwrite=True
)
if box.dist.comm.rank == 0:
    print(f"{flow}\nfinal energy: {run.history['energy'][-1]:.6g}")
    etd.plot(args.output)
