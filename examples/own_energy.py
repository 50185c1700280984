"""A gradient flow of your own: phase separation in which the interfaces prefer to run along the axes."""

import argparse
from pathlib import Path

import dedalus.public as d3
import matplotlib.pyplot as plt
import numpy as np

import dedalus_etdms as etd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=128, help="modes along each axis")
parser.add_argument("--stop", type=float, default=300, help="final time")
parser.add_argument("--output", type=Path, default=Path("output/own_energy"))
args = parser.parse_args()

coords = d3.CartesianCoordinates("x", "y")
dist = d3.Distributor(coords, dtype=np.float64)
u = dist.Field(name="u", bases=[d3.RealFourier(x, args.size, bounds=(0, 100), dealias=1.5) for x in coords.coords])
u.fill_random("g", seed=1, distribution="uniform", low=-0.4, high=-0.2)

mixed = d3.Differentiate(d3.Differentiate(u, coords["x"]), coords["y"])
flow = etd.GradientFlow(
    u, quadratic=d3.grad(u) @ d3.grad(u) / 2 + 4 * mixed**2, nonlinear=(u**2 - 1) ** 2 / 4, conserved=True
)
solver = flow.problem.build_solver(etd.ETDMS4)
solver.stop_sim_time = args.stop
solver.evolve(etd.Adaptive(solver, energy=flow.energy).compute_timestep, log_cadence=500)

energy = flow.energy.evaluate().allgather_data("g").item()
values = u.allgather_data("g")
if dist.comm.rank == 0:
    print(f"final energy: {energy:.8g}, final standard deviation: {values.std():.6g}")
    args.output.mkdir(parents=True, exist_ok=True)
    plt.colorbar(plt.imshow(values.T, origin="lower", extent=(0, 100, 0, 100), cmap="RdBu_r"))
    plt.title(f"u at t = {args.stop:g}")
    plt.savefig(args.output / "own_energy.png")
