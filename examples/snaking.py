"""Localized states of the Swift-Hohenberg equation. Their branch snakes, and gains two peaks with each turn."""

import argparse
from pathlib import Path

import dedalus.public as d3
import matplotlib.pyplot as plt
import numpy as np

import dedalus_etdms as etd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--periods", type=int, default=10, help="wavelengths from the centre to the end of the domain")
parser.add_argument("--points", type=int, default=260, help="at which the branch is cut off")
parser.add_argument("--output", type=Path, default=Path("output/snaking"))
args = parser.parse_args()

# The states are even, so half of the line is enough.
box = etd.Box((12 * args.periods,), 2 * np.pi * args.periods, boundary="no-flux")
u, r = box.field("u", lambda x: 0.35 * np.cos(x) / np.cosh(0.16 * x)), box.dist.Field(name="r")
r["g"] = -0.1
flow = etd.GradientFlow(u, quadratic=(u + d3.lap(u)) ** 2 / 2, nonlinear=-r * u**2 / 2 - 0.6 * u**3 + u**4 / 4)
solver = flow.problem.build_solver(etd.ETDMS4)

size = {"norm": np.sqrt(2 * d3.integ(u**2))}
branch = etd.continuation(solver, r, bounds=(-0.4, -0.1), downwards=True, diagnostics=size, max_points=args.points)
print("folds at r =", *(f"{value:.6f}" for value in branch.folds))
branch.plot(args.output / "branch.png")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
norms, (x,) = branch.history["norm"], box.grids
left.plot(branch.parameters, norms, "C0:", label="unstable")
left.plot(np.where(branch.unstable == 0, branch.parameters, np.nan), norms, "C0", label="stable")
for count, n in enumerate(np.flatnonzero(np.isin(branch.parameters, branch.folds))[::2], start=1):
    branch.assign(n)
    left.plot(branch.parameters[n], norms[n], f"C{count}o")
    right.plot([*-x[::-1], *x], 2.2 * count + np.pad(box.values(u), (len(x), 0), "symmetric"), f"C{count}")
left.set(xlabel="r", ylabel="norm of u")
left.legend()
right.set(xlabel="x", yticks=[], title="u at the marked folds")
figure.savefig(args.output / "snaking.png")
