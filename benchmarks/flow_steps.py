"""The tables of docs/flows-and-waves.md: each scheme's largest CFL safety, and its error at the steps of a stock scheme."""

import bisect
import logging
from functools import cache
from logging.handlers import BufferingHandler

import dedalus.public as d3
import numpy as np
from common import periodic_field, relative_error
from wall_setups import scheme_named, walls

import dedalus_etdms as etd

SCHEMES = ["RK443", "ETDRK4", "ETDRK3", "RK222", "ETDRK2", "SBDF2", "ETDMS2", "ETDMS3", "ETDMS4"]
SAFETIES = [0.1, 0.2, 0.3, 0.5, 0.7, 1, 1.4]
LARGEST_ERROR = 0.05
#: No flow here is nearly this fast, unless it has blown up.
LARGEST_SPEED = 100
WARNINGS = BufferingHandler(capacity=1000)


def run_with_cfl(solver, safety, stop_time, max_dt):
    """The final values of the first variable, or NaN after a warning or a blow-up. The second variable is the velocity."""
    tracer, velocity = solver.state[:2]
    cfl = d3.CFL(solver, max_dt / 10, cadence=10, safety=safety, threshold=0.05, max_change=1.5, max_dt=max_dt)
    cfl.add_velocity(velocity)
    WARNINGS.flush()
    try:
        while (left := stop_time - solver.sim_time) > 1e-9:
            solver.step(min(cfl.compute_timestep(), left))
            if WARNINGS.buffer or not abs(velocity["c"]).max() < LARGEST_SPEED:
                return np.nan
    except etd.NonFiniteStateError:
        return np.nan
    return tracer["g", 1].copy()


@cache
def shear(scheme, safety):
    """The dye in the double shear layer of Dedalus's example, from a velocity without divergence."""
    coords = d3.CartesianCoordinates("x", "z")
    dist = d3.Distributor(coords, dtype=np.float64)
    bases = [d3.RealFourier(coords[name], 32 * n, bounds=(0, n), dealias=1.5) for name, n in zip("xz", (1, 2))]
    x, z = dist.local_grids(*bases)
    s, p = (dist.Field(name=name, bases=bases) for name in "sp")
    u, gauge, nu = dist.VectorField(coords, name="u", bases=bases), dist.Field(), 1e-4
    s["g"] = u["g"][0] = 0.5 + 0.5 * (np.tanh((z - 1.5) / 0.1) - np.tanh((z - 0.5) / 0.1))
    u["g"][1] = 0.05 * np.sin(2 * np.pi * x)
    equations = [
        "dt(u) + grad(p) - nu*lap(u) = -u@grad(u)",
        "dt(s) - nu*lap(s) = -u@grad(s)",
        "div(u) + gauge = 0",
        "integ(p) = 0",
    ]
    return run_with_cfl(walls.build(locals(), "s u p gauge", equations, scheme), safety, stop_time=7, max_dt=0.1)


@cache
def convection(scheme, safety):
    """The temperature between no-slip plates at a Rayleigh number of 3e5, from rest."""
    solver = walls.rayleigh_benard(scheme, shape=(32, 24), nu=3e5**-0.5)
    return run_with_cfl(solver, safety, stop_time=10, max_dt=0.25)


def solitons(scheme, step):
    """Dedalus's example of the KdV-Burgers equation, at a quarter of its size, to t = 3."""
    u = periodic_field((256,), 10, dealias=1.5)
    (basis,) = u.domain.bases
    dx = lambda operand: d3.Differentiate(operand, basis.coord)
    u["g"] = np.log(1 + np.cosh(20) ** 2 / np.cosh(20 * (u.dist.local_grid(basis) - 2)) ** 2) / 40
    solver = walls.build(locals(), "u", ["dt(u) - 1e-4*dx(dx(u)) - 2e-4*dx(dx(dx(u))) = -u*dx(u)"], scheme)
    for _ in range(round(3 / step)):
        solver.step(step)
    return u["g", 1].copy()


def largest_safety(problem, name, reference):
    """By bisection, which takes a run to fail at every safety above one at which it fails."""
    fails = lambda safety: not relative_error(problem(scheme_named(name), safety), reference) < LARGEST_ERROR
    passed = bisect.bisect_left(SAFETIES, True, key=fails)
    return SAFETIES[passed - 1] if passed else np.nan


def main():
    logging.getLogger("dedalus_etdms").propagate = False
    logging.getLogger("dedalus_etdms").addHandler(WARNINGS)
    short_steps = {solitons: 5e-4, shear: 0.1, convection: 0.1}  # The last two are safeties.
    references = {problem: problem(etd.ETDRK4, step) for problem, step in short_steps.items()}
    print(f"{'Largest safety':22}{'shear':>12}{'convection':>12}")
    for name in SCHEMES:
        cells = [largest_safety(problem, name, references[problem]) for problem in (shear, convection)]
        print(f"{name:22}" + "".join(f"{x:12g}" for x in cells), flush=True)
    print(f"\n{'Relative error':22}{'stock':>12}{'ETDRK2':>12}{'ETDRK4':>12}")
    for problem, stock, step in ((solitons, "SBDF2", 2e-3), (shear, "RK222", 0.2), (convection, "RK222", 0.3)):
        results = [problem(scheme_named(name), step) for name in (stock, "ETDRK2", "ETDRK4")]
        errors = [relative_error(values, references[problem]) for values in results]
        print(f"{problem.__name__ + ', ' + stock:22}" + "".join(f"{x:12.1e}" for x in errors), flush=True)


if __name__ == "__main__":
    with np.errstate(all="ignore"):
        main()
