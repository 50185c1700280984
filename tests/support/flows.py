"""Problems with waves or advection. Each returns a solver, the field to look at, and a way to choose its step."""

import dedalus.public as d3
import numpy as np

from tests.support import walls
from tests.support.problems import box, solver_for


def kdv_burgers(scheme, size=1024):
    """A rounded tent that breaks up into solitons. The coefficients are those of Dedalus's example."""
    space = box((size,), length=10, dealias=1.5)
    u = space.field()
    u["g"] = np.logaddexp(0, 2 * np.log(np.cosh(20) / np.cosh(20 * (space.x - 2)))) / 40
    return solver_for(space, [u], "dt(u) - 1e-4*lap(u) - 2e-4*dx(lap(u)) = -u*dx(u)", scheme), u


def current(scheme):
    """Gravity waves on a current. Also returns their amplitude, which is 1 for ever."""
    space = box((128,))
    velocity, height = space.field("velocity"), space.field("height")
    height.fill_random("c", seed=0)
    height["c"][:2] = 0
    height["c"] /= np.linalg.norm(height["c"])
    equations = ["dt(velocity) + dx(height) = -dx(velocity)/4", "dt(height) + dx(velocity) = -dx(height)/4"]
    return solver_for(space, [velocity, height], equations, scheme), lambda: np.linalg.norm(
        [velocity["c"], height["c"]]
    )


def with_cfl(solver, velocity, safety, longest):
    cfl = d3.CFL(
        solver, longest, cadence=10, safety=safety, threshold=0.1, max_change=1.5, min_change=0.5, max_dt=longest
    )
    cfl.add_velocity(velocity)
    return cfl.compute_timestep


def shear_layers(scheme, size=48):
    """Two layers that roll up, with a dye between 0 and 1. They are not resolved."""
    space = box((size, size), length=1, dealias=1.5)
    w, dye, p, gauge = space.vector(), space.field("dye"), space.field("p"), space.field("gauge", ())
    dye["g"] = w["g"][0] = (1 + np.tanh(4 * np.sin(2 * np.pi * space.y))) / 2
    w["g"][1] = 0.1 * np.sin(2 * np.pi * space.x)
    equations = [
        "dt(w) - 1e-4*lap(w) + grad(p) = -w@grad(w)",
        "dt(dye) - 1e-4*lap(dye) = -w@grad(dye)",
        "div(w) + gauge = 0",
        "integ(p) = 0",
    ]
    solver = solver_for(space, [w, dye, p, gauge], equations, scheme)
    return solver, dye, with_cfl(solver, w, 0.2, 0.01)


def convection(scheme):
    solver = walls.rayleigh_benard(scheme, shape=(48, 20), nu=1e5**-0.5)
    return solver, solver.state[0], with_cfl(solver, solver.state[1], 0.5, 0.125)


def taylor_green(scheme):
    space = box((16, 16, 16), dealias=1.5)
    w, p, gauge = space.vector(), space.field("p"), space.field("gauge", ())
    w["g"][0] = np.sin(space.x) * np.cos(space.y) * np.cos(space.z)
    w["g"][1] = -np.cos(space.x) * np.sin(space.y) * np.cos(space.z)
    equations = ["dt(w) - lap(w)/100 + grad(p) = cross(w, curl(w))", "div(w) + gauge = 0", "integ(p) = 0"]
    return solver_for(space, [w, p, gauge], equations, scheme), w


def orszag_tang(scheme):
    """Incompressible MHD, with the magnetic field as the skew gradient of a potential."""
    space = box((32, 32), dealias=1.5)
    w, a, p, gauge = space.vector(), space.field("a"), space.field("p"), space.field("gauge", ())
    w["g"][0], w["g"][1], a["g"] = -np.sin(space.y), np.sin(space.x), np.cos(space.y) + np.cos(2 * space.x) / 2
    equations = [
        "dt(w) - lap(w)/50 + grad(p) = b@grad(b) - w@grad(w)",
        "dt(a) - lap(a)/50 = -w@grad(a)",
        "div(w) + gauge = 0",
        "integ(p) = 0",
    ]
    return solver_for(space, [w, a, p, gauge], equations, scheme, b=d3.skew(d3.grad(a))), w
