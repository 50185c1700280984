"""Cahn-Hilliard in the forms that take each propagator."""

import dedalus.public as d3
import numpy as np

from tests.support.problems import box, solver_for

FORMS = {
    "diagonal": ["dt(u) + lap(lap(u)) = lap(u**3 - u)"],
    "block": ["dt(u) - lap(mu) = 0", "mu + lap(u) = u**3 - u"],
    "defective block": ["dt(u) + lap(lap(u)) = lap(u**3 - u)", "dt(mu) + lap(lap(mu)) - u = -u*u*mu - mu"],
    "pencil": ["dt(u) + lap(lap(u)) - lap(g*u) = lap(u**3 - u - g*u)"],
}


def mixture(scheme, form="diagonal", shape=(24, 16), dtype=float):
    """Cahn-Hilliard, written so that it takes each of the propagators."""
    space = box(shape, length=16, dtype=dtype)
    u, mu, g = space.field(), space.field("mu"), space.field("g", space.bases[-1])
    g["g"] = 0.1 * np.cos(np.pi * space.y / 8)
    solver = solver_for(space, [u, mu][: len(FORMS[form])], FORMS[form], scheme, g=g)
    u["g"] = 0.1 + 0.4 * np.cos(np.pi * space.x / 8) + 0.3 * np.sin(np.pi * (space.x + space.y) / 8)
    assert solver.timestepper.propagator.description.startswith(form.split()[-1])
    return solver, u


def mixture_energy(u):
    return d3.integ(d3.grad(u) @ d3.grad(u) / 2 + (u**2 - 1) ** 2 / 4)
