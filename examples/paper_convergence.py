"""Table 1 of Chen, Fu, Wang and Wang: convergence on NSS, forced so that cos(t) sin(x) cos(y) solves it.

The paper names two domain sizes, so both are run. Orders 3 and 4 follow, until round-off takes over.
"""

import argparse
import logging
from pathlib import Path

import dedalus.public as d3
import matplotlib.pyplot as plt
import numpy as np
from mpi4py import MPI

import dedalus_etdms as etd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=64, help="modes along each axis")
parser.add_argument("--rows", type=int, default=7, choices=range(2, 8), help="rows of the table")
parser.add_argument("--stop", type=float, default=1, help="final time")
parser.add_argument("--output", type=Path, default=Path("output/paper_convergence"))
args = parser.parse_args()
logging.disable(logging.INFO)
show = print if MPI.COMM_WORLD.rank == 0 else lambda *_: None

PAPER = {
    "uniform": [5.258e-2, 1.658e-2, 4.432e-3, 1.128e-3, 2.837e-4, 7.103e-5, 1.777e-5],
    "perturbed": [7.873e-2, 2.801e-2, 7.807e-3, 2.011e-3, 5.071e-4, 1.271e-4, 3.181e-5],
}
eps, count = 0.01, round(args.stop / 0.0025)
jitter = 1 + 0.1 * np.random.default_rng(0).uniform(-1, 1, count)
sequences = {"uniform": np.full(count, args.stop / count), "perturbed": jitter * args.stop / jitter.sum()}


def errors(order, length, steps):
    """The errors in L² and H¹ at the final time."""
    coords = d3.CartesianCoordinates("x", "y")
    dist = d3.Distributor(coords, dtype=np.float64)
    bases = [d3.RealFourier(coord, args.size, bounds=(0, length)) for coord in coords.coords]
    x, y = dist.local_grids(*bases)
    u, shape, t = dist.Field(name="u", bases=bases), dist.Field(name="shape", bases=bases), dist.Field(name="t")
    u["g"] = shape["g"] = np.sin(x) * np.cos(y)
    exact = np.cos(t) * shape
    flux = lambda height: d3.grad(height) / (1 + d3.grad(height) @ d3.grad(height))
    problem = d3.IVP([u], time=t, namespace={**locals(), "eps": eps})
    problem.add_equation("dt(u) + eps*lap(lap(u)) = div(flux(exact) - flux(u)) + 4*eps*exact - sin(t)*shape")

    # The paper's A is the one for equal steps, and its τ is the largest step.
    A = etd.DupontDouglas(epsilon=eps, lipschitz=1, beta=0.5, gamma=0.5, max_ratio=1).coefficient(order)
    stabilizer = etd.DupontDouglas(epsilon=eps, A=A, p=order / 2, tau=steps.max())
    solver = problem.build_solver(etd.ETDMS(order, regularization=stabilizer))
    for step in steps:
        solver.step(step)
    error = u - exact
    squares = [d3.integ(error**2), d3.integ(error**2 + d3.grad(error) @ d3.grad(error))]
    return [np.sqrt(square.evaluate().allgather_data("g").item()) for square in squares]


figure, axes = plt.subplots(1, 2, figsize=(11, 4.5), sharey=True, layout="constrained")
for axis, (spacing, coarse) in zip(axes, sequences.items()):
    for order, periods in [(2, 1), (2, 2), (3, 1), (4, 1)]:
        show(f"\nOrder {order}, [0, {2 * periods}π]², {spacing} steps")
        show(" N_T   L² error   rate   H¹ error   rate" + "   paper's L²   rate" * (order == 2))
        table = []
        for row in range(args.rows):
            table.append([*errors(order, 2 * np.pi * periods, np.repeat(coarse / 2**row, 2**row)), PAPER[spacing][row]])
            if table[-1][0] < 1e-8:
                table.pop()
                break
            rates = [f"{rate:6.3f}" for rate in np.log2(np.divide(table[-2], table[-1]))] if row else ["     -"] * 3
            cells = [f"{value:11.3e} {rate}" for value, rate in zip(table[-1], rates)]
            show(f"{2**row:4d}{cells[0]}{cells[1]}" + f"  {cells[2]}" * (order == 2))
        steps = 0.0025 / 2.0 ** np.arange(len(table))
        axis.loglog(steps, [row[0] for row in table], "o-", label=f"order {order}, [0, {2 * periods}π]²")
    axis.loglog(0.0025 / 2.0 ** np.arange(7), PAPER[spacing], "k--", label="the paper, order 2")
    axis.set(title=f"{spacing} steps", xlabel="step")
axes[0].set_ylabel("L² error")
axes[0].legend()
if MPI.COMM_WORLD.rank == 0:
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "convergence.png")
