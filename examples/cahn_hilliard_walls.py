"""Spinodal decomposition between no-flux walls: Cahn-Hilliard in (c, μ) form, with error control."""

import argparse
from pathlib import Path

import dedalus.public as d3
import matplotlib.pyplot as plt
import numpy as np

import dedalus_etdms as etd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=128, help="modes along the walls; half as many go across")
parser.add_argument("--stop", type=float, default=0.5, help="final time")
parser.add_argument("--output", type=Path, default=Path("output/cahn_hilliard_walls"))
args = parser.parse_args()

# With Legendre polynomials the tau terms have no mean, so that mass is conserved to round-off.
eps = 1e-3
coords = d3.CartesianCoordinates("x", "z")
dist = d3.Distributor(coords, dtype=np.float64)
xbasis = d3.RealFourier(coords["x"], args.size, bounds=(0, 2), dealias=2)
zbasis = d3.Legendre(coords["z"], args.size // 2, bounds=(0, 1), dealias=2)
c, mu = (dist.Field(name=name, bases=(xbasis, zbasis)) for name in ("c", "mu"))
taus = [dist.Field(name=f"tau{n}", bases=xbasis) for n in range(4)]
lift = lambda first, second: d3.Lift(first, zbasis, -1) + d3.Lift(second, zbasis, -2)
dz = lambda field: d3.Differentiate(field, coords["z"])

# A shift of -2c is added to both sides. The left side is integrated exactly, so this allows much longer steps.
problem = d3.IVP([c, mu, *taus], namespace=locals())
problem.add_equation("dt(c) - lap(mu) + lift(tau0, tau1) = 0")
problem.add_equation("mu + eps*lap(c) + lift(tau2, tau3) = c**3 - c")
for flux in ("dz(c)", "dz(mu)"):
    problem.add_equation(f"{flux}(z=0) = 0")
    problem.add_equation(f"{flux}(z=1) = 0")
solver = problem.build_solver(etd.ETDMS3)
c.fill_random("g", seed=1, distribution="normal", scale=0.1)
c.low_pass_filter(scales=0.5)

energy, mass = d3.integ(eps / 2 * d3.grad(c) @ d3.grad(c) + (c**2 - 1) ** 2 / 4), d3.integ(c)
control = etd.Adaptive(solver, rtol=1e-3)
records, snapshots = [], []
for solver.stop_sim_time in args.stop * np.array([0.06, 0.25, 1]):
    while solver.proceed:
        solver.step(control.compute_timestep())
        records.append([solver.sim_time, *(x.evaluate().allgather_data("g").item() for x in (energy, mass))])
    c.change_scales(2)
    snapshots.append((solver.sim_time, c.allgather_data("g")))

if dist.comm.rank == 0:
    times, energies, masses = np.transpose(records)
    print(f"{control.accepted} steps, final energy: {energies[-1]:.8g}, drift of the mass: {np.ptp(masses):.1e}")
    figure, axes = plt.subplots(2, 2, figsize=(11, 6), layout="constrained")
    x, z = (basis.global_grid(dist, 2).ravel() for basis in (xbasis, zbasis))
    for axis, (time, values) in zip(axes.flat, snapshots):
        axis.pcolormesh(x, z, values.T, cmap="RdBu_r", vmin=-1, vmax=1)
        axis.set(title=f"c at t = {time:g}", aspect="equal")
    axes[1, 1].plot(times, energies)
    axes[1, 1].set(title="energy", xlabel="t")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "cahn_hilliard_walls.png")
