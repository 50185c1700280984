"""Nucleation on a wall: the energy barrier against the contact angle, beside the classical theory of a circular cap."""

import argparse
from pathlib import Path

import dedalus.public as d3
import matplotlib.pyplot as plt
import numpy as np

import dedalus_etdms as etd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--radius", type=float, default=8, help="of the critical nucleus, which sets the size of the box")
parser.add_argument("--angles", type=float, nargs="+", default=[30, 50, 70, 90, 110, 130, 150], help="in degrees")
parser.add_argument("--output", type=Path, default=Path("output/wetting_barrier"))
args = parser.parse_args()

tension = 2 * 2**0.5 / 3
drive = tension / args.radius  # The energy that a unit of area gains as it turns from −1 to 1.
width, height = 4 * args.radius + 8, 2 * args.radius + 8
box = etd.Box((4 * round(width / 2), 2 * round(height)), (width, height), boundary=("periodic", "wall"))
u, cosine = box.field("u"), box.dist.Field(name="cosine")
share = (3 * u - u**3) / 4  # It goes from −1/2 to 1/2, and leaves the two phases at ±1.
flow = etd.GradientFlow(
    u,
    quadratic=d3.grad(u) @ d3.grad(u) / 2,
    nonlinear=(u**2 - 1) ** 2 / 4 - drive * share,
    wall_energy={side: -tension * cosine * share for side in ("y-", "y+")},
)
solver = flow.problem.build_solver(etd.ETDMS4)

barriers, nuclei = [], []
for angle in args.angles:
    cosine["g"], ends = np.cos(np.radians(angle)), []
    for phase in (-1, 1):
        box.assign(u, phase)
        ends.append(etd.find_equilibrium(solver))
    path = etd.transition_path(solver, *ends, energy=flow, images=10)
    path.saddle.assign()
    barriers.append(path.barrier)
    nuclei.append(box.values(u))

if box.dist.comm.rank == 0:
    classical = lambda degrees: tension * args.radius * (np.radians(degrees) - np.sin(np.radians(2 * degrees)) / 2)
    for angle, barrier in zip(args.angles, barriers):
        print(f"at {angle:g} degrees the barrier is {barrier:.6g}, and classically {classical(angle):.6g}")
    figure, (curve, shapes) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained", width_ratios=(2, 3))
    curve.plot(degrees := np.linspace(0, 180), classical(degrees), "k", linewidth=1, label="classical theory")
    for n, (angle, barrier, nucleus) in enumerate(zip(args.angles, barriers, nuclei)):
        curve.plot(angle, barrier, f"C{n}o", label=None if n else "transition_path")
        upright = nucleus if nucleus[:, 0].max() > nucleus[:, -1].max() else nucleus[:, ::-1]
        centred = np.roll(upright, len(upright) // 2 - np.argmax(upright[:, 0]), axis=0)
        shapes.contour(*(x.ravel() for x in box.grids), centred.T, [0], colors=f"C{n}")
    curve.set(xlabel="contact angle in degrees", ylabel="barrier", xticks=range(0, 181, 30))
    curve.legend()
    shapes.set(title="the critical nuclei", aspect="equal", ylim=(0, 2.2 * args.radius), xlabel="x", ylabel="y")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "wetting_barrier.png")
