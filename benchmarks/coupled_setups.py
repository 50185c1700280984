"""Periodic flows with a pressure, and their twins, which have the same right side and no coupling on the left."""

import dedalus.public as d3
import numpy as np


def _names(shape, comm=None):
    coords = d3.CartesianCoordinates(*"xyz"[: len(shape)])
    dist = d3.Distributor(coords, dtype=np.float64, comm=comm)
    bases = [d3.RealFourier(x, n, bounds=(0, 2 * np.pi), dealias=3 / 2) for x, n in zip(coords.coords, shape)]
    names = {name: dist.VectorField(coords, name=name, bases=bases) for name in "uB"}
    names |= {name: dist.Field(name=name, bases=bases) for name in "pqb"}
    names |= {name: dist.Field(name=name) for name in ("tau_p", "tau_q")}
    x, y, *z = dist.local_grids(*bases)
    height = np.cos(z[0]) if z else 1 + np.sin(x + 2 * y) / 2
    names["u"]["g"][0], names["u"]["g"][1] = np.sin(x) * np.cos(y) * height, -np.cos(x) * np.sin(y) * height
    names["B"]["g"][0], names["b"]["g"] = np.sin(2 * y) / 2, np.cos(x + y) / 2
    advection = "cross(u, curl(u))" if z else "skew(u)*div(skew(u))"
    return {**names, "up": coords.unit_vector_fields(dist)[-1]}, advection


def _solver(scheme, names, equations, gauges, options):
    """Each equation is its variable, the terms that couple it, and its right side. Without gauges it is the twin."""
    variables = [name for name, *_ in equations] + [x for _, name in gauges for x in (name, f"tau_{name}")]
    problem = d3.IVP([names[name] for name in variables], namespace=names)
    for name, coupling, right in equations:
        problem.add_equation(f"dt({name}) - nu*lap({name}) {coupling * bool(gauges)} = {right}")
    for vector, name in gauges:
        problem.add_equation(f"div({vector}) + tau_{name} = 0")
        problem.add_equation(f"integ({name}) = 0")
    return problem.build_solver(scheme, **options)


def navier_stokes(scheme, shape, twin=False, nu=1 / 400, **options):
    """In rotational form. In 3D it starts from the Taylor-Green vortex."""
    names, advection = _names(shape)
    equations = [("u", "+ grad(p)", advection)]
    return _solver(scheme, {**names, "nu": nu}, equations, [] if twin else [("u", "p")], options)


def stratified(scheme, shape, twin=False, **options):
    """With buoyancy waves, and in 3D with rotation."""
    names, advection = _names(shape)
    rotation = "+ 2*cross(up, u)" * (len(shape) == 3)
    equations = [("u", f"+ grad(p) - 5*b*up {rotation}", advection), ("b", "+ 5*up@u", "-div(u*b)")]
    return _solver(scheme, {**names, "nu": 1 / 400}, equations, [] if twin else [("u", "p")], options)


def magnetized(scheme, shape, twin=False, **options):
    """Magnetohydrodynamics with a mean field, which carries Alfvén waves."""
    names, _ = _names(shape)
    equations = [("u", "+ grad(p) - 3*up@grad(B)", "div(B*B - u*u)"), ("B", "+ grad(q) - 3*up@grad(u)", "div(B*u - u*B)")]
    return _solver(scheme, {**names, "nu": 1 / 400}, equations, [] if twin else [("u", "p"), ("B", "q")], options)
