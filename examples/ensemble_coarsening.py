"""The growth of Allen-Cahn domains, L ~ t^(1/2), averaged over many random starts.

In the approximation of Ohta, Jasnow and Kawasaki, the area L for each length of interface grows as d(L²)/dt = 8ε.
One solver serves all the seeds of a rank. Under mpiexec the ranks share out the seeds, and not the grid.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import dedalus_etdms as etd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=128, help="modes along each axis, one for each unit of length")
parser.add_argument("--stop", type=float, default=200, help="final time")
parser.add_argument("--members", type=int, default=32, help="the number of seeds")
parser.add_argument("--output", type=Path, default=Path("output/ensemble_coarsening"))
args = parser.parse_args()
if args.members < 2:
    parser.error("an error bar needs at least 2 members")

world, times = MPI.COMM_WORLD, np.linspace(args.stop / 10, args.stop, 19)
model = etd.models.AllenCahn(shape=(args.size, args.size), length=args.size, epsilon=1, comm=MPI.COMM_SELF)
solver = model.problem.build_solver(etd.ETDMS4)
control = etd.Adaptive(solver, energy=model)

sizes = np.zeros((args.members, times.size))
for seed in range(world.rank, args.members, world.size):
    etd.start_over(solver, seed=seed)
    run = etd.evolve(solver, control, stop_time=args.stop, history_times=times, progress=False)
    sizes[seed] = run.history["domain_size"][-times.size :]
sizes = world.reduce(sizes)

if world.rank == 0:
    # The length of the interfaces, which goes as 1/L, is what adds up over the members.
    mean = 1 / np.mean(1 / sizes, axis=0)
    rate, intercept = np.polyfit(times, mean**2, 1)
    # The jackknife: the scatter of the fits that leave one member out.
    without_one = (args.members - 1) / (np.sum(1 / sizes, axis=0) - 1 / sizes)
    error = np.polyfit(times, without_one.T**2, 1)[0].std() * np.sqrt(args.members - 1)
    print(f"final domain size: {mean[-1]:.6g}")
    print(f"growth of its square: {rate:.3f} +- {error:.3f} (theory: about 8)")

    figure = Figure(figsize=(5, 4), layout="constrained")
    axis = figure.add_subplot(xlabel="t", ylabel="L²", ylim=(0, 1.6 * mean[-1] ** 2))
    axis.plot(times, sizes.T**2, color="0.8", linewidth=0.7)[0].set_label(f"{args.members} members")
    axis.plot(times, mean**2, "o", label="ensemble")
    axis.plot(times, intercept + rate * times, "k--", label=f"slope {rate:.1f} ± {error:.1f}")
    axis.legend()
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "ensemble_coarsening.png")
