"""The Taylor-Green vortex breaks down into turbulence. Run it as `mpiexec -n 2 python examples/taylor_green.py`."""

import argparse
from pathlib import Path

import dedalus.public as d3
import matplotlib.pyplot as plt
import numpy as np

import dedalus_etdms as etd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=64, help="modes along each axis")
parser.add_argument("--stop", type=float, default=14, help="final time")
parser.add_argument("--output", type=Path, default=Path("output/taylor_green"))
args = parser.parse_args()

coords = d3.CartesianCoordinates("x", "y", "z")
dist = d3.Distributor(coords, dtype=np.float64)
bases = [d3.RealFourier(coord, args.size, bounds=(0, 2 * np.pi), dealias=3 / 2) for coord in coords.coords]
u, p, tau = dist.VectorField(coords, name="u", bases=bases), dist.Field(name="p", bases=bases), dist.Field(name="tau")
x, y, z = dist.local_grids(*bases)
u["g"][0], u["g"][1] = np.sin(x) * np.cos(y) * np.cos(z), -np.cos(x) * np.sin(y) * np.cos(z)

nu = 1 / 400
problem = d3.IVP([u, p, tau], namespace=locals())
problem.add_equation("dt(u) + grad(p) - nu*lap(u) = cross(u, curl(u))")  # p includes the kinetic energy.
problem.add_equation("div(u) + tau = 0")
problem.add_equation("integ(p) = 0")
solver = problem.build_solver(etd.ETDRK4, matrix_coupling=[False, True, True])
solver.stop_sim_time = args.stop

dissipation = nu * d3.ave(d3.curl(u) @ d3.curl(u))
run = etd.evolve(solver, etd.Adaptive(solver, rtol=1e-3), diagnostics={"dissipation": dissipation}, history_times=0.1)

if dist.comm.rank == 0:
    times, rates = run.history["time"], run.history["dissipation"]
    print(f"largest dissipation: {rates.max():.6g} at t = {times[rates.argmax()]:.3g}, in {solver.iteration} steps")
    axis = plt.figure(figsize=(6, 4), layout="constrained").add_subplot()
    axis.plot(times, rates, label=f"ETDRK4, {args.size}³ modes")
    reference = np.loadtxt(Path(__file__).parent / "data" / "taylor_green_fluidsim.csv", delimiter=",", unpack=True)
    axis.plot(*reference, "o", color="black", fillstyle="none", label="fluidsim, 64³ modes")
    axis.set(xlabel="t", ylabel="dissipation", title="The Taylor-Green vortex at Re = 400", ylim=0)
    axis.legend(loc="lower center")
    args.output.mkdir(parents=True, exist_ok=True)
    plt.savefig(args.output / "taylor_green.png")
