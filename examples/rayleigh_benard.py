"""Rayleigh-Bénard convection between no-slip plates, with error control in place of a CFL condition."""

import argparse
from pathlib import Path

import dedalus.public as d3
import matplotlib.pyplot as plt
import numpy as np

import dedalus_etdms as etd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=128, help="modes along the plates; a quarter as many go across")
parser.add_argument("--stop", type=float, default=30, help="final time, in free-fall times")
parser.add_argument("--output", type=Path, default=Path("output/rayleigh_benard"))
args = parser.parse_args()

rayleigh = 1e5
nu = rayleigh**-0.5  # Also the thermal diffusivity: the Prandtl number is 1.
coords = d3.CartesianCoordinates("x", "z")
dist = d3.Distributor(coords, dtype=np.float64)
xbasis = d3.RealFourier(coords["x"], args.size, bounds=(0, 4), dealias=1.5)
zbasis = d3.Chebyshev(coords["z"], max(args.size // 4, 8), bounds=(0, 1), dealias=1.5)
b, p = (dist.Field(name=name, bases=(xbasis, zbasis)) for name in "bp")
u = dist.VectorField(coords, name="u", bases=(xbasis, zbasis))
gauge = dist.Field(name="gauge")
b_taus = [dist.Field(bases=xbasis) for _ in range(2)]
u_taus = [dist.VectorField(coords, bases=xbasis) for _ in range(2)]

_, up = coords.unit_vector_fields(dist)
lift = lambda tau: d3.Lift(tau, zbasis.derivative_basis(1), -1)
grad_b, grad_u = d3.grad(b) + up * lift(b_taus[0]), d3.grad(u) + up * lift(u_taus[0])
problem = d3.IVP([b, u, p, gauge, *b_taus, *u_taus], namespace=locals())
problem.add_equation("dt(b) - nu*div(grad_b) + lift(b_taus[1]) = -u@grad(b)")
problem.add_equation("dt(u) - nu*div(grad_u) + grad(p) - b*up + lift(u_taus[1]) = -u@grad(u)")
for constraint in ("trace(grad_u) + gauge = 0", "integ(p) = 0", "b(z=0) = 1", "b(z=1) = 0", "u(z=0) = 0", "u(z=1) = 0"):
    problem.add_equation(constraint)
solver = problem.build_solver(etd.ETDMS3)
solver.stop_sim_time = args.stop

z = dist.local_grid(zbasis)
b.fill_random("g", seed=1, distribution="normal", scale=0.01)
b["g"] = 1 - z + z * (1 - z) * b["g"]

nusselt = 1 + d3.ave(b * (u @ up)) / nu
control = etd.Adaptive(solver, rtol=1e-4, atol=1e-8, initial_dt=0.01)
records = []
while solver.proceed:
    solver.step(control.compute_timestep())
    records.append((solver.sim_time, solver.dt, nusselt.evaluate().allgather_data("g").item()))
b.change_scales(3)
buoyancy = b.allgather_data("g")

if dist.comm.rank == 0:
    times, steps, nusselts = np.transpose(records)
    print(f"{control.accepted} steps, final Nusselt number minus 1: {nusselts[-1] - 1:.6g}")
    figure, axes = plt.subplot_mosaic("aa;bc", figsize=(11, 6), layout="constrained")
    grids = (basis.global_grid(dist, 3).ravel() for basis in (xbasis, zbasis))
    figure.colorbar(axes["a"].pcolormesh(*grids, buoyancy.T, cmap="RdBu_r"))
    axes["a"].set(title=f"buoyancy at t = {args.stop:g}", aspect="equal")
    axes["b"].plot(times, nusselts)
    axes["b"].set(title="Nusselt number", xlabel="t")
    axes["c"].semilogy(times, steps)
    axes["c"].set(title=f"step ({control.accepted} in all)", xlabel="t")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "rayleigh_benard.png")
