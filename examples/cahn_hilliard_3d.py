"""Spinodal decomposition in three dimensions. Run it as `mpiexec -n 2 python examples/cahn_hilliard_3d.py`."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import dedalus_etdms as etd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=64, help="modes along each axis")
parser.add_argument("--stop", type=float, default=100, help="final time")
parser.add_argument("--output", type=Path, default=Path("output/cahn_hilliard_3d"))
args = parser.parse_args()

model = etd.models.CahnHilliard(shape=(args.size,) * 3, length=64, epsilon=1, dealias=1)
solver = model.problem.build_solver(etd.ETDMS4)
solver.stop_sim_time = args.stop
solver.evolve(etd.Adaptive(solver, rtol=1e-3, energy=model.energy).compute_timestep)

energy = model.energy.evaluate().allgather_data("g").item()
model.u.change_scales(2)
values = model.u.gather_data(layout="g")
if model.dist.comm.rank == 0:
    print(f"final energy: {energy:.10g}, final standard deviation: {values.std():.6g}, mean: {values.mean():.1e}")
    axis = plt.figure(figsize=(6, 6), layout="constrained").add_subplot(projection="3d")
    x, y, z = np.meshgrid(*[np.linspace(0, 64, len(values), endpoint=False)] * 3, indexing="ij")
    for face in (np.s_[-1], np.s_[:, 0], np.s_[:, :, -1]):
        colours = plt.get_cmap("RdBu_r")((values[face] + 1) / 2)
        axis.plot_surface(x[face], y[face], z[face], facecolors=colours, rstride=1, cstride=1, shade=False)
    axis.set(title=f"u at t = {args.stop:g}", xlabel="x", ylabel="y", zlabel="z", box_aspect=(1, 1, 1))
    args.output.mkdir(parents=True, exist_ok=True)
    plt.savefig(args.output / "cahn_hilliard_3d.png")
