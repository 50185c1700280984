"""Periodic flows with a pressure, and their twins, which have the same right side and no coupling on the left."""

import dedalus.public as d3
import numpy as np


def vortex(x, y, *z):
    """The Taylor-Green vortex. In 2D that is steady, so a shear is added."""
    height = np.cos(z[0]) if z else 1
    u, v = np.sin(x) * np.cos(y) * height, -np.cos(x) * np.sin(y) * height
    return np.array([u, v, 0 * u] if z else [u + np.sin(2 * y) / 2, v])


def _names(shape):
    coords = d3.CartesianCoordinates(*"xyz"[: len(shape)])
    dist = d3.Distributor(coords, dtype=np.float64)
    bases = [d3.RealFourier(x, n, bounds=(0, 2 * np.pi), dealias=3 / 2) for x, n in zip(coords.coords, shape)]
    names = {name: dist.VectorField(coords, name=name, bases=bases) for name in "uB"}
    names |= {name: dist.Field(name=name, bases=bases) for name in "pqb"}
    names |= {name: dist.Field(name=name) for name in ("tau_p", "tau_q")}
    x, y, *z = dist.local_grids(*bases)
    names["u"]["g"], names["B"]["g"][0], names["b"]["g"] = vortex(x, y, *z), np.sin(2 * y) / 2, np.cos(x + y) / 2
    advection = "cross(u, curl(u))" if z else "skew(u)*div(skew(u))"
    return {**names, "up": coords.unit_vector_fields(dist)[-1]}, advection


def _built(problem, scheme, plain=False):
    """Unless it is `plain`, Dedalus assembles a few large matrices, which is quicker and changes nothing in our step."""
    return problem.build_solver(scheme, matrix_coupling=None if plain else [False] + [True] * (problem.dist.dim - 1))


def _solver(scheme, names, equations, gauges, options):
    """Each equation is its variable, the terms that couple it, and its right side. Without gauges it is the twin."""
    variables = [name for name, *_ in equations] + [x for _, name in gauges for x in (name, f"tau_{name}")]
    problem = d3.IVP([names[name] for name in variables], namespace=names)
    for name, coupling, right in equations:
        problem.add_equation(f"dt({name}) - nu*lap({name}) {coupling * bool(gauges)} = {right}")
    for vector, name in gauges:
        problem.add_equation(f"div({vector}) + tau_{name} = 0")
        problem.add_equation(f"integ({name}) = 0")
    return _built(problem, scheme, **options)


def navier_stokes(scheme, shape, twin=False, nu=1 / 400, **options):
    """In rotational form. In 3D it starts from the Taylor-Green vortex."""
    names, advection = _names(shape)
    equations = [("u", "+ grad(p)", advection)]
    return _solver(scheme, {**names, "nu": nu}, equations, [] if twin else [("u", "p")], options)


def vorticity(scheme, shape, nu=1 / 400, **options):
    """In 2D, with the stream function as a variable that has no time derivative."""
    names, _ = _names(shape)
    psi, tau = names["p"], names["tau_p"]
    w = (-d3.div(d3.skew(names["u"]))).evaluate()
    problem = d3.IVP([w, psi, tau], namespace=locals())
    for equation in "dt(w) - nu*lap(w) = -skew(grad(psi))@grad(w)", "lap(psi) - w + tau = 0", "integ(psi) = 0":
        problem.add_equation(equation)
    return _built(problem, scheme, **options)


def stratified(scheme, shape, twin=False, **options):
    """With buoyancy waves, and in 3D with rotation."""
    names, advection = _names(shape)
    rotation = "+ 2*cross(up, u)" * (len(shape) == 3)
    equations = [("u", f"+ grad(p) - 5*b*up {rotation}", advection), ("b", "+ 5*up@u", "-div(u*b)")]
    return _solver(scheme, {**names, "nu": 1 / 400}, equations, [] if twin else [("u", "p")], options)


def magnetized(scheme, shape, twin=False, **options):
    """Magnetohydrodynamics with a mean field, which carries Alfvén waves."""
    names, _ = _names(shape)
    equations = [
        ("u", "+ grad(p) - 3*up@grad(B)", "div(B*B - u*u)"),
        ("B", "+ grad(q) - 3*up@grad(u)", "div(B*u - u*B)"),
    ]
    return _solver(scheme, {**names, "nu": 1 / 400}, equations, [] if twin else [("u", "p"), ("B", "q")], options)
