"""NIST's PFHub benchmark 4: an elastic precipitate. The displacement stays at equilibrium, by an infinite mobility.

The defaults are those of 4a. `--stiffness 1.1` gives 4c, and `--ellipse` turns these into 4e and 4g.
"""

import argparse
from pathlib import Path

import dedalus.public as d3
import matplotlib.pyplot as plt
import numpy as np

import dedalus_etdms as etd

WELL = [8.072789087, -81.24549382, 408.0297321, -1244.129167, 2444.04627, -3120.635139, 2506.663551, -1151.003178]
WELL += [230.2006355]
KAPPA, BARRIER, MISFIT, RADIUS, IN_MATRIX = 0.29, 0.1, 0.005, 20, 0.0065
C1111, C1122, C1212 = 250, 150, 100

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=192, help="modes along each axis of one quadrant")
parser.add_argument("--length", type=float, default=200, help="the side of that quadrant")
parser.add_argument("--stiffness", type=float, default=1, help="of the precipitate, over that of the matrix")
parser.add_argument("--ellipse", action="store_true")
parser.add_argument("--stop", type=float, default=1e6, help="final time")
parser.add_argument("--output", type=Path, default=Path("output/pfhub_precipitate"))
args = parser.parse_args()

# The precipitate is symmetric about both axes, so one quadrant between mirrors is enough.
box = etd.Box((args.size, args.size), args.length, boundary="no-flux")
stretch = 0.9 if args.ellipse else 1
inside = lambda x, y: (1 - np.tanh((np.hypot(stretch * x, y / stretch) - RADIUS) / 1.7)) / 2
eta, u = box.field("eta", lambda x, y: IN_MATRIX + (1 - IN_MATRIX) * inside(x, y)), box.field("u", rank=1)
ex, ey = box.coords.unit_vector_fields(box.dist)
dx, dy = (lambda f, axis=axis: d3.Differentiate(f, axis) for axis in box.coords.coords)


def elastic_density(xx, yy, shear):
    return C1111 / 2 * (xx**2 + yy**2) + C1122 * xx * yy + C1212 / 2 * shear**2


share = eta**3 * (6 * eta**2 - 15 * eta + 10)
xx, yy, shear = ex @ dx(u), ey @ dy(u), ex @ dy(u) + ey @ dx(u)
# A mirror cannot move, so the uniform strain that frees the outer sides of stress is added by hand.
stiffness = 1 + (args.stiffness - 1) * share
misfit = MISFIT * (share - d3.ave(share))
elastic, uniform = stiffness * elastic_density(xx - misfit, yy - misfit, shear), elastic_density(xx, yy, shear)
gradient = KAPPA / 2 * d3.grad(eta) @ d3.grad(eta)
bulk = 0
for coefficient in reversed(WELL):
    bulk = (bulk + coefficient) * eta
flow = etd.GradientFlow(
    [eta, u],
    quadratic=gradient + uniform,
    nonlinear=BARRIER * bulk * eta + elastic - uniform,
    mobility=[5, np.inf],
    conserved=[True, False],
)

solver = flow.problem.build_solver(etd.ETDMS4)
diagnostics = {"total": 4 * flow.energy, "elastic": 4 * box.integ(elastic)}
times = [t for t in (5.475, 831.5, 4671) if t < args.stop]
control = etd.Adaptive(solver, energy=flow)
history = etd.evolve(solver, control, stop_time=args.stop, diagnostics=diagnostics, history_times=times).history

values, x = box.values(eta), box.grids[0].ravel()
if box.dist.comm.rank == 0:
    for time, total, stored in zip(history["time"], history["total"], history["elastic"]):
        print(f"t = {time:g}: total energy {total:.5g}, elastic energy {stored:.5g}")
    edge = lambda line: np.interp(0.5, line[::-1].clip(0.1, 0.9), x[::-1])
    print(f"half width: {edge(values[:, 0]):.4g} along x, {np.sqrt(2) * edge(np.diag(values)):.4g} along the diagonal")
    figure, axes = plt.subplots(figsize=(4.6, 4), layout="constrained")
    whole, points = np.block([[values[::-1, ::-1], values[::-1]], [values[:, ::-1], values]]), np.append(-x[::-1], x)
    figure.colorbar(axes.pcolormesh(points, points, whole.T, shading="gouraud"), label="η")
    axes.set(xlim=(-40, 40), ylim=(-40, 40), xlabel="x (nm)", ylabel="y (nm)", aspect="equal")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "precipitate.png")
