"""NIST's PFHub benchmark 2a: Ostwald ripening, with a conserved composition and four order parameters.

The file defines a model, so `dedalus-etdms run examples/pfhub_ostwald.py` runs it too. `--boundary no-flux` gives 2b.
"""

import argparse
from functools import partial
from itertools import combinations
from pathlib import Path

import dedalus.public as d3
import numpy as np

import dedalus_etdms as etd


def composition(x, y):
    waves = np.cos(0.105 * x) * np.cos(0.11 * y) + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
    return 0.5 + 0.05 * (waves + np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y))


def order_parameter(i, x, y):
    long = np.cos(0.01 * i * x - 4) * np.cos((0.007 + 0.01 * i) * y)
    short = np.cos((0.11 + 0.01 * i) * x) * np.cos((0.11 + 0.01 * i) * y)
    rising = np.cos((0.046 + 0.001 * i) * x + (0.0405 + 0.001 * i) * y)
    falling = np.cos((0.031 + 0.001 * i) * x - (0.004 + 0.001 * i) * y)
    return 0.1 * (long + short + 1.5 * (rising * falling) ** 2) ** 2


class OstwaldRipening(etd.models.Model):
    """Precipitates of four variants, with the composition 0.7, in a matrix with the composition 0.3."""

    kappa: float = 3
    barrier: float = 1
    overlap: float = 5
    shape = (128, 128)
    length = 200
    mobility = 5

    field_names = ("c", "eta1", "eta2", "eta3", "eta4")
    conserved = (True, False, False, False, False)
    typical_time = 1e3

    def initialize(self, c, *etas):
        self.box.assign(c, composition)
        for i, eta in enumerate(etas, start=1):
            self.box.assign(eta, partial(order_parameter, i))

    def densities(self, c, *etas):
        gradients = self.kappa / 2 * sum(d3.grad(u) @ d3.grad(u) for u in (c, *etas))
        h = sum(eta**3 * (6 * eta**2 - 15 * eta + 10) for eta in etas)
        wells = sum(eta**2 * (1 - eta) ** 2 for eta in etas)
        pairs = 2 * self.overlap * sum(a**2 * b**2 for a, b in combinations(etas, 2))
        # This is 2 (c − 0.3)² (1 − h) + 2 (c − 0.7)² h, with its quadratic term apart.
        return gradients + 2 * c**2, 0.18 - 1.2 * c + 1.6 * (0.5 - c) * h + self.barrier * (wells + pairs)

    def observables(self, c, *etas):
        return {"mass": d3.integ(c)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=128, help="modes along each axis")
    parser.add_argument("--stop", type=float, default=1e3, help="final time")
    parser.add_argument("--rtol", type=float, default=1e-4)
    parser.add_argument("--output", type=Path, default=Path("output/pfhub_ostwald"))
    args = parser.parse_args()

    model = OstwaldRipening(shape=(args.size, args.size))
    solver = model.problem.build_solver(etd.ETDMS4)
    control = etd.Adaptive(solver, rtol=args.rtol, energy=model.energy)
    times = [t for t in (0.1, 1, 10, 100, 1e3, 1e4, 1e5) if t <= args.stop]
    run = etd.evolve(
        solver, control, stop_time=args.stop, output=args.output, snapshots=times, history_stride=2, overwrite=True
    )

    if model.dist.comm.rank == 0:
        for time in [0, *times]:
            print(f"energy at t = {time:g}: {np.interp(time, run.history['time'], run.history['energy']):.6g}")
        etd.plot(args.output)
