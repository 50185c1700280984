"""Swift-Hohenberg stripes on a sphere, from their energy."""

import argparse
from pathlib import Path

import dedalus.public as d3
import matplotlib.pyplot as plt
import numpy as np

import dedalus_etdms as etd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=128, help="modes around the equator")
parser.add_argument("--stop", type=float, default=200, help="final time")
parser.add_argument("--output", type=Path, default=Path("output/swift_hohenberg_sphere"))
args = parser.parse_args()

coords = d3.S2Coordinates("phi", "theta")
dist = d3.Distributor(coords, dtype=np.float64)
sphere = d3.SphereBasis(coords, (args.size, args.size // 2), radius=16, dealias=1.5, dtype=np.float64)
u = dist.Field(name="u", bases=sphere)
u.fill_random("g", seed=1, distribution="normal", scale=0.05)

flow = etd.GradientFlow(u, quadratic=(u + d3.lap(u)) ** 2 / 2 - 0.3 / 2 * u**2, nonlinear=u**4 / 4)
solver = flow.problem.build_solver(etd.ETDMS4)
solver.stop_sim_time = args.stop
solver.evolve(etd.Adaptive(solver, energy=flow.energy).compute_timestep)

energy = flow.energy.evaluate().allgather_data("g").item()
u.change_scales(3)
values = u.allgather_data("g")
if dist.comm.rank == 0:
    print(f"final energy: {energy:.6g}")
    phi, theta = (grid.ravel() for grid in sphere.global_grids(dist, (3, 3)))
    figure, axis = plt.subplots(figsize=(9, 4.5), layout="constrained", subplot_kw={"projection": "mollweide"})
    figure.colorbar(axis.pcolormesh(phi - np.pi, np.pi / 2 - theta, values.T, cmap="RdBu_r"), shrink=0.7)
    axis.set(title=f"u at t = {args.stop:g}", xticks=[], yticks=[])
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "swift_hohenberg_sphere.png")
