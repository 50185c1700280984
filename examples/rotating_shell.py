"""Convection in a rotating spherical shell, which organizes itself in columns along the axis. Run it under mpiexec."""

import argparse
from pathlib import Path

import dedalus.public as d3
import matplotlib.pyplot as plt
import numpy as np

import dedalus_etdms as etd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "--size", type=int, default=32, help="modes in latitude; twice as many in longitude, half in radius"
)
parser.add_argument("--stop", type=float, default=0.5, help="final time, in diffusion times")
parser.add_argument("--output", type=Path, default=Path("output/rotating_shell"))
args = parser.parse_args()

ekman, rayleigh, inner, outer = 2e-3, 70, 7 / 13, 20 / 13
coords = d3.SphericalCoordinates("phi", "theta", "r")
dist = d3.Distributor(coords, dtype=np.float64)
shape = (2 * args.size, args.size, max(args.size // 2, 8))
shell = d3.ShellBasis(coords, shape, radii=(inner, outer), dealias=1.5, dtype=np.float64)
T, p = (dist.Field(name=name, bases=shell) for name in "Tp")
u, axis = (dist.VectorField(coords, name=name, bases=shell) for name in ("u", "axis"))
gauge, outward = dist.Field(name="gauge"), dist.VectorField(coords, name="outward", bases=shell.radial_basis)
taus = [dist.Field(bases=shell.outer_surface, tensorsig=(coords,) * rank) for rank in (0, 0, 1, 1)]
phi, theta, r = dist.local_grids(shell)
outward["g"][2], axis["g"][1], axis["g"][2] = r / outer, -np.sin(theta), np.cos(theta)

lifts = [d3.Lift(tau, shell.derivative_basis(1), -1) for tau in taus]
grad_T, grad_u = d3.grad(T) + outward * lifts[0], d3.grad(u) + outward * lifts[2]
problem = d3.IVP([T, u, p, gauge, *taus], namespace=locals())
problem.add_equation("dt(T) - div(grad_T) + lifts[1] = -u@grad(T)")
problem.add_equation(
    "dt(u) - div(grad_u) + grad(p) + lifts[3] = cross(u, curl(u) + 2/ekman*axis) + rayleigh/ekman*T*outward"
)
for constraint in ("trace(grad_u) + gauge", "integ(p)", "T(r=outer)", "u(r=inner)", "u(r=outer)"):
    problem.add_equation(f"{constraint} = 0")
problem.add_equation("T(r=inner) = 1")
solver = problem.build_solver(etd.ETDRK3)

bump = 16 * ((r - inner) * (outer - r)) ** 2
T["g"] = inner * outer / r - inner + 0.05 * bump * np.sin(theta) ** 4 * np.cos(4 * phi)
kinetic = d3.integ(u @ u) / (2 * shell.volume)
steps = int(np.ceil(args.stop / (ekman / 4)))  # The Coriolis force is explicit, and sets the step.
run = etd.evolve(solver, args.stop / steps, stop_time=args.stop, diagnostics={"kinetic": kinetic}, history_stride=20)

T.change_scales(3)
values = T.allgather_data("g")
if dist.comm.rank == 0:
    print(f"final kinetic energy: {run.history['kinetic'][-1]:.6g}")
    figure = plt.figure(figsize=(9, 4), layout="constrained")
    plane, history = figure.add_subplot(121, projection="polar"), figure.add_subplot(122)
    angles, _, radii = (x.ravel() for x in shell.global_grids(dist, (3, 3, 3)))
    figure.colorbar(plane.pcolormesh(angles, radii, values[:, values.shape[1] // 2].T, cmap="RdBu_r"))
    plane.set(title="temperature at the equator", xticks=[], yticks=[], ylim=(0, outer))
    history.plot(run.history["time"], run.history["kinetic"])
    history.set(title="kinetic energy for each volume", xlabel="t")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "rotating_shell.png")
