"""Nucleation: thermal noise carries a metastable phase over its barrier, and drops of the stable phase take over.

The file defines a model, so `dedalus-etdms run examples/nucleation.py --dt 0.05` runs it too.
"""

import argparse
from pathlib import Path

import dedalus.public as d3
import numpy as np

import dedalus_etdms as etd


class TiltedWell(etd.models.Model):
    """Allen-Cahn in a field that favours u = 1, started in the other well."""

    tilt: float = 0.2
    shape = (256, 256)
    length = 256
    temperature = 0.24
    typical_time = 150

    def initialize(self, u):
        self.box.assign(u, np.roots([1, 0, -1, -self.tilt]).real.min())

    def densities(self, u):
        # About the curvature of the metastable well is on the left, where the noise is integrated exactly.
        return d3.grad(u) @ d3.grad(u) / 2 + u**2 / 2, u**4 / 4 - u**2 - self.tilt * u

    def observables(self, u):
        return {"transformed": d3.ave(1 + np.tanh(10 * u)) / 2, "variance": d3.ave(u**2) - d3.ave(u) ** 2}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=256, help="modes along each axis, one for each unit of length")
    parser.add_argument("--stop", type=float, default=TiltedWell.typical_time, help="final time")
    parser.add_argument("--temperature", type=float, default=TiltedWell.temperature)
    parser.add_argument("--output", type=Path, default=Path("output/nucleation"))
    args = parser.parse_args()

    model = TiltedWell(shape=(args.size, args.size), length=args.size, temperature=args.temperature)
    solver = model.problem.build_solver(etd.ETDRK2)
    run = etd.evolve(
        solver,
        0.05,
        stop_time=args.stop,
        output=args.output,
        snapshots=args.stop / 20,
        history_stride=10,
        overwrite=True,
    )

    if model.dist.comm.rank == 0:
        times, transformed = run.history["time"], run.history["transformed"]
        metastable = (times > 2) & (transformed < 0.02)
        if metastable.any():
            print(f"variance of the metastable phase: {run.history['variance'][metastable].mean():.5g}")
        if transformed[-1] > 0.5:
            print(f"half is transformed at t = {times[np.argmax(transformed > 0.5)]:g}")
        print(f"transformed fraction: {transformed[-1]:.4f}")
        etd.plot(args.output)
