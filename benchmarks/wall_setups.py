"""The problems between walls that tests/support/walls.py lacks, with the parameters of Dedalus's own examples."""

import sys
from pathlib import Path

import dedalus.public as d3
import numpy as np

import dedalus_etdms as etd

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support import walls


def scheme_named(name):
    return getattr(etd if name.startswith("ETD") else d3, name)


def cahn_hilliard(scheme):
    return walls.cahn_hilliard(scheme, shape=(128, 64))


def rayleigh_benard(scheme):
    """At a Rayleigh number of 2e6, from the conducting state and a little noise."""
    solver = walls.rayleigh_benard(scheme, shape=(256, 64), nu=2e6**-0.5)
    b = solver.state[0]
    z = b.dist.local_grid(b.domain.bases[-1])
    b.fill_random("g", seed=42, distribution="normal", scale=1e-3)
    b["g"] = 1 - z + z * (1 - z) * b["g"]
    return solver


def convection_in_3d(scheme, shape=(32, 32, 32)):
    coords = d3.CartesianCoordinates("x", "y", "z")
    dist = d3.Distributor(coords, dtype=np.float64)
    surface = [d3.RealFourier(coords[name], n, bounds=(0, 4), dealias=1.5) for name, n in zip("xy", shape)]
    bases = (*surface, d3.Chebyshev(coords["z"], shape[2], bounds=(0, 1), dealias=1.5))
    x, y, z = dist.local_grids(*bases)
    up, nu = coords.unit_vector_fields(dist)[2], 1e5**-0.5
    lift = lambda tau: d3.Lift(tau, bases[2].derivative_basis(1), -1)
    solver = walls.convection(dict(locals()), surface, ["b(z=0) = 1", "b(z=1) = 0", "u(z=0) = 0", "u(z=1) = 0"], scheme)
    solver.state[0]["g"] = 1 - z + 0.1 * np.sin(np.pi * z) * np.cos(np.pi * x / 2 + 1) * np.cos(np.pi * y)
    return solver
