"""The coarsening experiment of Chen, Fu, Wang and Wang, with their scheme and their random steps of 0.001 ± 10%.

The default takes 400,000 steps. `--stop 40000` is the paper's whole run, and takes a hundred times as long.
"""

import argparse
from pathlib import Path

import dedalus.public as d3
import matplotlib.pyplot as plt
import numpy as np

import dedalus_etdms as etd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=128, help="modes along each axis")
parser.add_argument("--stop", type=float, default=400, help="final time, above 1")
parser.add_argument("--output", type=Path, default=Path("output/paper_coarsening"))
args = parser.parse_args()

length, eps = 4 * np.pi, 0.005
coords = d3.CartesianCoordinates("x", "y")
dist = d3.Distributor(coords, dtype=np.float64)
u = dist.Field(name="u", bases=[d3.RealFourier(coord, args.size, bounds=(0, length)) for coord in coords.coords])
u.fill_random("g", seed=1, distribution="uniform", low=-0.05, high=0.05)
problem = d3.IVP([u], namespace=locals())
problem.add_equation("dt(u) + eps*lap(lap(u)) = -div(grad(u)/(1 + grad(u)@grad(u)))")
stabilizer = etd.DupontDouglas(epsilon=eps, A=(2 + np.sqrt(3)) / 6, p=1, tau=0.0011)
solver = problem.build_solver(etd.ETDMS(order=2, regularization=stabilizer))

slope_squared = d3.grad(u) @ d3.grad(u)
diagnostics = [
    d3.integ(eps / 2 * d3.lap(u) ** 2 - np.log(1 + slope_squared) / 2),
    np.sqrt(d3.ave((u - d3.ave(u)) ** 2)),
    np.sqrt(d3.ave(slope_squared)),
]
snapshot_times = args.stop * np.array([1 / args.stop, 1 / 8, 3 / 8, 1 / 2, 3 / 4, 1])
generator = np.random.default_rng(0)
records, snapshots = [], []
for time in np.union1d(np.geomspace(0.1, args.stop, 120)[:-1], snapshot_times):
    while solver.sim_time < time:
        solver.step(0.001 * generator.uniform(0.9, 1.1))
    records.append([solver.sim_time, *(x.evaluate().allgather_data("g").item() for x in diagnostics)])
    if time in snapshot_times:
        snapshots.append((solver.sim_time, u.allgather_data("g")))

if dist.comm.rank == 0:
    args.output.mkdir(parents=True, exist_ok=True)
    figure, axes = plt.subplots(2, 3, figsize=(12, 7), layout="constrained")
    for axis, (time, height) in zip(axes.flat, snapshots):
        figure.colorbar(axis.imshow(height.T, origin="lower", extent=(0, length) * 2, cmap="RdBu_r"))
        axis.set_title(f"t = {time:.4g}")
    figure.savefig(args.output / "snapshots.png")

    # After t = 400 the mounds approach the size of the box, and the scaling laws no longer hold.
    times, *series = np.transpose(records)
    window = (times >= 1) & (times <= 400.01)
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
    laws = [("energy slope", -39.93, False), ("roughness exponent", 0.5414, True), ("slope exponent", 0.2705, True)]
    for axis, values, (name, paper, power_law) in zip(axes, series, laws):
        line = np.polyfit(np.log(times[window]), np.log(values[window]) if power_law else values[window], 1)
        fitted = np.polyval(line, np.log(times[window]))
        print(f"{name:20} {line[0]:9.4g}   the paper: {paper:7.4g}   difference: {line[0] / paper - 1:+.1%}")
        axis.plot(times, values)
        axis.plot(
            times[window], np.exp(fitted) if power_law else fitted, "k--", label=f"fit {line[0]:.4g}, paper {paper}"
        )
        axis.set(title=name.split()[0], xlabel="t", xscale="log", yscale="log" if power_law else "linear")
        axis.legend()
    figure.savefig(args.output / "scaling_laws.png")
