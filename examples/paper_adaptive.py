"""The adaptive figure of Chen, Fu, Wang and Wang: large steps, their Algorithm 1 and small steps, side by side."""

import argparse
from pathlib import Path
from typing import NamedTuple

import dedalus.public as d3
import matplotlib.pyplot as plt
import numpy as np

import dedalus_etdms as etd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=128, help="modes along each axis")
parser.add_argument("--stop", type=float, default=30, help="final time, a multiple of 0.3")
parser.add_argument("--output", type=Path, default=Path("output/paper_adaptive"))
args = parser.parse_args()

eps = 0.005
coords = d3.CartesianCoordinates("x", "y")
dist = d3.Distributor(coords, dtype=np.float64)
bases = [d3.RealFourier(coord, args.size, bounds=(0, 2 * np.pi)) for coord in coords.coords]
x, y = dist.local_grids(*bases)


class Result(NamedTuple):
    """The surface at three times, the records along the way, and the number of steps."""

    surfaces: list[np.ndarray]
    times: np.ndarray
    steps: np.ndarray
    energies: np.ndarray
    count: int


def run(fixed_step):
    """Run with a fixed step, or with Algorithm 1 if that is None."""
    u = dist.Field(name="u", bases=bases)
    u.fill_random("g", seed=1, distribution="uniform", low=-0.5, high=0.5)
    u["g"] += np.sin(x) * np.cos(y)
    problem = d3.IVP([u], namespace={"eps": eps})
    problem.add_equation("dt(u) + eps*lap(lap(u)) = -div(grad(u)/(1 + grad(u)@grad(u)))")
    stabilizer = etd.DupontDouglas(epsilon=eps, A=(2 + np.sqrt(3)) / 6, p=1)
    solver = problem.build_solver(etd.ETDMS(order=2, regularization=stabilizer))
    timestep = (lambda: fixed_step) if fixed_step else etd.EulerComparison(solver).compute_timestep
    energy = d3.integ(eps / 2 * d3.lap(u) ** 2 - np.log(1 + d3.grad(u) @ d3.grad(u)) / 2)

    surfaces, records = [], []
    for third in (1, 2, 3):
        solver.stop_sim_time = args.stop * third / 3
        while solver.sim_time < solver.stop_sim_time - 1e-9:
            solver.step(timestep())
            if fixed_step != 0.001 or solver.iteration % 50 == 0:
                records.append((solver.sim_time, solver.dt, energy.evaluate().allgather_data("g").item()))
        surfaces.append(u.allgather_data("g"))
    return Result(surfaces, *np.transpose(records), solver.iteration)


runs = {"h = 0.1": run(0.1), "Algorithm 1": run(None), "h = 0.001": run(0.001)}

if dist.comm.rank == 0:
    figure = plt.figure(figsize=(10, 12), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=(3, 1))
    step_axis, energy_axis = bottom.subplots(1, 2)
    reference = runs["h = 0.001"].surfaces[-1]
    for row, (name, (surfaces, times, steps, energies, count)) in zip(top.subplots(3, 3), runs.items()):
        error = np.linalg.norm(surfaces[-1] - reference) / np.linalg.norm(reference)
        print(f"{name:12} {count:6d} steps, relative difference from h = 0.001: {error:.3f}", end=", ")
        print(f"final energy: {energies[-1]:.6g}")
        for third, (axis, surface) in enumerate(zip(row, surfaces), start=1):
            top.colorbar(axis.imshow(surface.T, origin="lower", cmap="RdBu_r"), shrink=0.8)
            axis.set(title=f"{name}, t = {args.stop * third / 3:g}", xticks=[], yticks=[])
        step_axis.semilogy(times, steps, label=name)
        energy_axis.plot(times, energies, label=name)
    step_axis.set(xlabel="t", ylabel="step")
    energy_axis.set(xlabel="t", ylabel="energy", ylim=(1.05 * energies.min() - 1, 20))
    energy_axis.legend()
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "adaptive.png")
