"""NIST's PFHub benchmark 3: a dendrite grows into an undercooled melt, and releases latent heat.

The phase descends an anisotropic energy, and the heat equation is added by hand. The no-flux box holds a quarter of
the crystal. The benchmark's own size is `--size 960 --stop 1500`.
"""

import argparse
from pathlib import Path

import dedalus.public as d3
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import ListedColormap

import dedalus_etdms as etd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=144, help="the side of the box, with one mode for each unit of length")
parser.add_argument("--stop", type=float, default=400, help="final time")
parser.add_argument("--dt", type=float, default=0.1)
parser.add_argument("--output", type=Path, default=Path("output/pfhub_dendrite"))
args = parser.parse_args()

diffusivity, anisotropy, undercooling = 10, 0.05, -0.3
coupling = diffusivity / 0.6267
box = etd.Box((args.size, args.size), args.size, boundary="no-flux")
phi = box.field("phi", lambda x, y: np.tanh((8 - np.hypot(x, y)) / np.sqrt(2)))
U = box.field("U", undercooling)

phi_x, phi_y = (d3.Differentiate(phi, x) for x in box.coords.coords)
a = 1 + anisotropy * np.cos(4 * etd.arctan2(phi_y, phi_x))
chemical = phi**4 / 4 - phi**2 / 2 + coupling * U * phi * (1 - 2 / 3 * phi**2 + phi**4 / 5)
flow = etd.GradientFlow(phi, quadratic=0, nonlinear=a**2 * (phi_x**2 + phi_y**2) / 2 + chemical)

# The isotropic part of the stiffness is added to both sides, so that it is integrated exactly.
problem = d3.IVP([phi, U])
problem.add_equation((d3.dt(phi) - d3.lap(phi), -flow.variation(phi) / a**2 - d3.lap(phi)))
problem.add_equation((d3.dt(U) - d3.dt(phi) / 2 - diffusivity * d3.lap(U), 0))
solver = problem.build_solver(etd.ETDRK2)

x, outlines, tips = box.grids[0].ravel(), [], []
times, heat = np.linspace(0, args.stop, 11), box.integ(U - phi / 2)
first_heat = box.values(heat).item()
for time in times:
    etd.evolve(solver, args.dt, stop_time=time, progress=False)
    outlines.append(box.values(phi))
    row = outlines[-1][:, 0]
    i = np.flatnonzero(row > 0)[-1]
    tips.append(np.interp(0, -row[i : i + 2], x[i : i + 2]))

solid, energy, last_heat = (box.values(f).item() for f in (box.integ((phi + 1) / 2), flow.energy, heat))
temperature = box.values(U)
if box.dist.comm.rank == 0:
    print(f"tip position: {tips[-1]:.6g}, solid area: {solid:.6g}, free energy: {energy:.8g}")
    print(f"drift of the heat: {last_heat / first_heat - 1:.1e}")
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    whole, unfold = np.concatenate([-x[::-1], x]), lambda values: np.pad(values.T, (args.size, 0), "symmetric")
    pale = ListedColormap(plt.colormaps["Oranges"](np.linspace(0, 0.5, 128)))  # Black outlines show on all of it.
    figure.colorbar(left.pcolormesh(whole, whole, unfold(temperature), cmap=pale), label="U")
    for outline in outlines:
        left.contour(whole, whole, unfold(outline), [0], colors="k", linewidths=0.6)
    left.set(title=f"the interface every {times[1]:g} units of time", aspect="equal")
    right.plot(times, tips, "o-")
    right.set(title="tip position", xlabel="t")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "pfhub_dendrite.png")
