"""A thin film coarsens: epitaxial growth without slope selection (NSS), with the paper's energy-stable scheme.

An ordinary Dedalus script, in which only the argument of `build_solver` is new. It also runs under mpiexec.
"""

import argparse
import logging
from pathlib import Path

import dedalus.public as d3
import h5py
import matplotlib.pyplot as plt
import numpy as np

import dedalus_etdms as etd

logger = logging.getLogger(__name__)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=256, help="modes along each axis")
parser.add_argument("--stop", type=float, default=100, help="final time")
parser.add_argument("--output", type=Path, default=Path("output/nss_coarsening"))
args = parser.parse_args()

# Problem
length, eps, timestep = 4 * np.pi, 0.005, 0.004
coords = d3.CartesianCoordinates("x", "y")
dist = d3.Distributor(coords, dtype=np.float64)
bases = [d3.RealFourier(coord, args.size, bounds=(0, length)) for coord in coords.coords]
u = dist.Field(name="u", bases=bases)
problem = d3.IVP([u], namespace=locals())
problem.add_equation("dt(u) + eps*lap(lap(u)) = -div(grad(u)/(1 + grad(u)@grad(u)))")

# Solver
stabilizer = etd.DupontDouglas(epsilon=eps, lipschitz=1, beta=0.5, gamma=0.5, max_ratio=1)
solver = problem.build_solver(etd.ETDMS(order=2, regularization=stabilizer))
solver.stop_sim_time = args.stop + timestep / 2  # Handlers write before a step, so go one step past the end.
u.fill_random("g", seed=1, distribution="uniform", low=-0.05, high=0.05)

# Analysis
snapshots = solver.evaluator.add_file_handler(args.output / "snapshots", sim_dt=args.stop / 10)
snapshots.add_task(u)
slope_squared = d3.grad(u) @ d3.grad(u)
series = solver.evaluator.add_file_handler(args.output / "series", sim_dt=args.stop / 200)
series.add_task(d3.integ(eps / 2 * d3.lap(u) ** 2 - np.log(1 + slope_squared) / 2), name="energy")
series.add_task(np.sqrt(d3.ave((u - d3.ave(u)) ** 2)), name="roughness")
series.add_task(np.sqrt(d3.ave(slope_squared)), name="slope")

# Main loop
while solver.proceed:
    solver.step(timestep)
    if solver.iteration % 2500 == 0:
        logger.info("t = %.1f", solver.sim_time)
solver.log_stats()

# Pictures
dist.comm.Barrier()
if dist.comm.rank == 0:
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
    with h5py.File(args.output / "snapshots" / "snapshots_s1.h5") as file:
        for axis, index in zip(axes, (1, 4, -1)):
            image = axis.imshow(file["tasks/u"][index].T, origin="lower", extent=(0, length) * 2, cmap="RdBu_r")
            axis.set(title=f"height at t = {file['scales/sim_time'][index]:.3g}", xlabel="x", ylabel="y")
            figure.colorbar(image)
    figure.savefig(args.output / "surface.png")

    figure, axes = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
    with h5py.File(args.output / "series" / "series_s1.h5") as file:
        for axis, name, scale in zip(axes, ("energy", "roughness", "slope"), ("linear", "log", "log")):
            axis.plot(file["scales/sim_time"][1:], file["tasks"][name][1:].ravel())
            axis.set(title=name, xlabel="t", xscale="log", yscale=scale)
            print(f"final {name}: {file['tasks'][name][-1].item():.6g}")
    figure.savefig(args.output / "diagnostics.png")
    logger.info("The snapshots and pictures are in %s", args.output)
