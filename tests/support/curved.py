"""Flows on curved domains, for tests and benchmarks. Each starts from smooth noise."""

import dedalus.public as d3
import numpy as np
from dedalus.core.operators import UnaryGridFunction


def _problem(variables, equations, names, time="t"):
    problem = d3.IVP(variables, time=time, namespace=names)
    for equation in equations:
        problem.add_equation(equation)
    for seed, field in enumerate(x for x in variables if x.name in ("u", "h", "b")):
        field.fill_random("c", seed=seed, distribution="normal", scale=0.03)
        orders = np.ma.filled(field.dist.coeff_layout.local_group_arrays(field.domain, 1), 0)
        field["c"] *= field.valid_modes & (orders <= 3).all(axis=0)
        field.change_layout("g")  # A vector has coefficients at m = 0 that no real field has.
    return problem


def shallow_water(shape, forcing="0"):
    coords = d3.S2Coordinates("phi", "theta")
    dist = d3.Distributor(coords, dtype=np.float64)
    sphere = d3.SphereBasis(coords, shape, radius=2, dealias=1.5, dtype=np.float64)
    u, h = dist.VectorField(coords, name="u", bases=sphere), dist.Field(name="h", bases=sphere)
    hill, gain, t = dist.Field(name="hill", bases=sphere), dist.Field(name="gain"), dist.Field(name="t")
    phi, theta = dist.local_grids(sphere)
    hill["g"], gain["g"], nu = np.exp(np.sin(theta) * np.cos(phi)), 0.7, 10 / shape[1] ** 4
    own = lambda x: UnaryGridFunction(lambda y, out: np.tanh(y, out=out), x)
    equations = [
        "dt(u) + nu*lap(lap(u)) + grad(h) + MulCosine(skew(u)) = -u@grad(u)",
        f"dt(h) + nu*lap(lap(h)) + 0.1*div(u) = -div(h*u) + {forcing}",
    ]
    return _problem([u, h], equations, locals(), t)


def two_layers(shape):
    """Rotating layers under a rigid lid, each of which carries its own temperature."""
    coords = d3.S2Coordinates("phi", "theta")
    dist = d3.Distributor(coords, dtype=np.float64)
    sphere = d3.SphereBasis(coords, shape, dealias=1.5, dtype=np.float64)
    upper, lower = (dist.VectorField(coords, name=name, bases=sphere) for name in ("upper", "lower"))
    (p, b, c), gauge = (dist.Field(name=name, bases=sphere) for name in "pbc"), dist.Field(name="gauge")
    change = lambda x: d3.dt(x) + 1e-7 * d3.lap(d3.lap(x))
    equations = [
        "change(upper) + MulCosine(skew(upper)) + grad(p) = -upper@grad(upper)",
        "change(lower) + MulCosine(skew(lower)) + lower/50 + grad(p - (b + c)/10) = -lower@grad(lower)",
        *("change(b) = -upper@grad(b)", "change(c) = -lower@grad(c)", "div(upper + lower) + gauge = 0", "ave(p) = 0"),
    ]
    return _problem([upper, lower, p, b, c, gauge], equations, locals())


def librating_disk(shape):
    """A flow that disturbs a given one, which oscillates."""
    coords = d3.PolarCoordinates("phi", "r")
    dist = d3.Distributor(coords, dtype=np.float64)
    disk = d3.DiskBasis(coords, shape, radius=1, dealias=1.5, dtype=np.float64)
    u, first, second = (dist.VectorField(coords, name=name, bases=disk) for name in ("u", "first", "second"))
    p, gauge, t = dist.Field(name="p", bases=disk), dist.Field(name="gauge"), dist.Field(name="t")
    tau, r = dist.VectorField(coords, name="tau", bases=disk.edge), dist.local_grids(disk)[1]
    first["g"][0], second["g"][0] = r**3, r
    base = np.cos(t) * first - np.sin(t) * second
    equations = [
        "div(u) + gauge = 0",
        "dt(u) - 0.01*lap(u) + grad(p) + Lift(tau, disk, -1) = -u@grad(base) - base@grad(u)",
        "u(r=1) = 0",
        "integ(p) = 0",
    ]
    return _problem([p, u, tau, gauge], equations, locals(), t)


def annular_convection(shape):
    coords = d3.PolarCoordinates("phi", "r")
    dist = d3.Distributor(coords, dtype=np.float64)
    annulus = d3.AnnulusBasis(coords, shape, radii=(1, 2), dealias=1.5, dtype=np.float64)
    u, gauge = dist.VectorField(coords, name="u", bases=annulus), dist.Field(name="gauge")
    p, b = (dist.Field(name=name, bases=annulus) for name in "pb")
    taus = [dist.Field(bases=annulus.outer_edge, tensorsig=(coords,) * rank) for rank in (0, 0, 1, 1)]
    outward = dist.VectorField(coords, name="outward", bases=annulus.radial_basis)
    outward["g"][1] = dist.local_grids(annulus)[1]
    lifts = [d3.Lift(tau, annulus.derivative_basis(1), -1) for tau in taus]
    grad_b, grad_u = d3.grad(b) + outward * lifts[0], d3.grad(u) + outward * lifts[2]
    equations = [
        "trace(grad_u) + gauge = 0",
        "dt(b) - 0.01*div(grad_b) + lifts[1] = -u@grad(b)",
        "dt(u) - 0.01*div(grad_u) + grad(p) + lifts[3] = -u@grad(u) - b*outward",
        *("b(r=1) = 0", "b(r=2) = 1", "u(r=1) = 0", "u(r=2) = 0", "integ(p) = 0"),
    ]
    return _problem([p, b, u, gauge, *taus], equations, locals())


def _in_three_dimensions(kind, shape, mesh, **size):
    coords = d3.SphericalCoordinates("phi", "theta", "r")
    dist = d3.Distributor(coords, dtype=np.float64, mesh=mesh)
    basis = kind(coords, shape, dealias=1.5, dtype=np.float64, **size)
    u, gauge = dist.VectorField(coords, name="u", bases=basis), dist.Field(name="gauge")
    p, b = (dist.Field(name=name, bases=basis) for name in "pb")
    outward = dist.VectorField(coords, name="outward", bases=basis.radial_basis)
    outward["g"][2] = dist.local_grids(basis)[2]
    new_tau = lambda rank: dist.Field(bases=basis.S2_basis(), tensorsig=(coords,) * rank)
    return basis, p, b, u, gauge, outward, new_tau


def convection_in_a_shell(shape, force="0", mesh=None, top="0"):
    shell, p, b, u, gauge, outward, new_tau = _in_three_dimensions(d3.ShellBasis, shape, mesh, radii=(1, 2))
    taus, t = [*map(new_tau, (0, 0, 1, 1))], b.dist.Field(name="t")
    lifts = [d3.Lift(tau, shell.derivative_basis(1), -1) for tau in taus]
    grad_b, grad_u = d3.grad(b) + outward * lifts[0], d3.grad(u) + outward * lifts[2]
    equations = [
        "trace(grad_u) + gauge = 0",
        "dt(b) - 0.01*div(grad_b) + lifts[1] = -u@grad(b)",
        f"dt(u) - 0.01*div(grad_u) + grad(p) - b*outward + lifts[3] = -u@grad(u) + {force}",
        *("b(r=1) = 1", f"b(r=2) = {top}", "u(r=1) = 0", "u(r=2) = 0", "integ(p) = 0"),
    ]
    return _problem([p, b, u, gauge, *taus], equations, locals(), t)


def convection_in_a_ball(shape, mesh=None):
    ball, p, b, u, gauge, outward, new_tau = _in_three_dimensions(d3.BallBasis, shape, mesh, radius=1)
    taus = [*map(new_tau, (0, 1))]
    equations = [
        "div(u) + gauge = 0",
        "dt(b) - 0.01*lap(b) + Lift(taus[0], ball, -1) = -u@grad(b) + 0.06",
        "dt(u) - 0.01*lap(u) + grad(p) - b*outward + Lift(taus[1], ball, -1) = -cross(curl(u), u)",
        *("b(r=1) = 0", "u(r=1) = 0", "integ(p) = 0"),
    ]
    return _problem([p, b, u, gauge, *taus], equations, locals())
