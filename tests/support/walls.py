"""Problems with walls, constraints and curved domains. Each returns a solver whose initial data is set."""

import dedalus.public as d3
import numpy as np


def interval(size=32, basis=d3.Chebyshev, dtype=np.float64, dealias=1):
    """Names for a scalar on [0, 1] in first-order tau form, in which `uzz` is its second derivative."""
    coord = d3.Coordinate("z")
    dist = d3.Distributor(coord, dtype=dtype)
    zbasis = basis(coord, size, bounds=(0, 1), dealias=dealias)
    u, v, f = (dist.Field(name=name, bases=zbasis) for name in "uvf")
    tau1, tau2, t = (dist.Field(name=name) for name in ("tau1", "tau2", "t"))
    dz = lambda x: d3.Differentiate(x, coord)
    lift = lambda x, n=-1, k=1: d3.Lift(x, zbasis.derivative_basis(k), n)
    uz = dz(u) + lift(tau1)
    uzz = dz(uz) + lift(tau2)
    return {**locals(), "z": dist.local_grid(zbasis), "np": np}


def build(names, variables, equations, scheme):
    problem = d3.IVP([names[name] for name in variables.split()], time=names.get("t", "t"), namespace=names)
    for equation in equations:
        problem.add_equation(equation)
    return problem.build_solver(scheme)


def channel(shape, lengths, dealias=1.5, basis=d3.Chebyshev):
    coords = d3.CartesianCoordinates("x", "z")
    dist = d3.Distributor(coords, dtype=np.float64)
    xbasis = d3.RealFourier(coords["x"], shape[0], bounds=(0, lengths[0]), dealias=dealias)
    zbasis = basis(coords["z"], shape[1], bounds=(0, lengths[1]), dealias=dealias)
    bases = (xbasis, zbasis)
    x, z = dist.local_grids(*bases)
    ex, ez = coords.unit_vector_fields(dist)
    lift = lambda x, n=-1, k=1: d3.Lift(x, zbasis.derivative_basis(k) if k else zbasis, n)
    dz = lambda x: d3.Differentiate(x, coords["z"])
    return locals()


def cahn_hilliard(scheme, form="mixed", shape=(16, 24), eps=0.01, lift_basis=2, lengths=(2, 1)):
    """Between no-flux walls, in (c, μ) form or as one equation of fourth order."""
    names = {**channel(shape, lengths), "eps": eps}
    dist, x, z = names["dist"], names["x"], names["z"]
    c, mu = (dist.Field(name=name, bases=names["bases"]) for name in ("c", "mu"))
    names.update({f"tau{n}": dist.Field(name=f"tau{n}", bases=names["xbasis"]) for n in range(4)}, c=c, mu=mu)
    c["g"] = (
        0.1
        + 0.3 * np.cos(2 * np.pi * x / lengths[0] + 1) * np.cos(np.pi * z / lengths[1])
        + 0.2 * np.cos(2 * np.pi * z / lengths[1])
    )
    walls = lambda operand: [f"{operand}(z='left') = 0", f"{operand}(z='right') = 0"]
    if form == "mixed":
        # Taus whose integral is zero, so that mass is conserved exactly.
        for n in (1, 2):
            names[f"P{n}"] = dist.Field(bases=names["zbasis"])
            points = 2 * dist.local_grid(names["zbasis"]) / lengths[1] - 1
            names[f"P{n}"]["g"] = np.polynomial.Legendre.basis(shape[1] - n)(points)
        equations = ["dt(c) - lap(mu) + tau0*P1 + tau1*P2 = 0", "mu + eps*lap(c) + tau2*P1 + tau3*P2 = c**3 - c"]
        return build(names, "c mu tau0 tau1 tau2 tau3", equations + walls("dz(c)") + walls("dz(mu)"), scheme)
    taus = " + ".join(f"lift(tau{n}, {-1 - n}, {lift_basis})" for n in range(4))
    equations = [f"dt(c) + eps*lap(lap(c)) + {taus} = lap(c**3 - c)", *walls("dz(c)"), *walls("dz(dz(dz(c)))")]
    return build(names, "c tau0 tau1 tau2 tau3", equations, scheme)


def cahn_hilliard_energy(solver, eps=0.01):
    c = solver.state[0]
    return d3.integ(eps / 2 * d3.grad(c) @ d3.grad(c) + (c**2 - 1) ** 2 / 4)


def convection_fields(names, surface):
    dist, coords, bases = names["dist"], names["coords"], names["bases"]
    names.update({name: dist.Field(name=name, bases=bases) for name in "pb"}, tau_p=dist.Field(name="tau_p"))
    names.update({name: dist.Field(name=name, bases=surface) for name in ("tau_b1", "tau_b2")})
    names.update({name: dist.VectorField(coords, name=name, bases=surface) for name in ("tau_u1", "tau_u2")})
    names["u"] = dist.VectorField(coords, name="u", bases=bases)


def convection(names, surface, walls, scheme, taus=False):
    """Boussinesq convection between two walls, across which `up` points. With `taus`, the right side reads some."""
    convection_fields(names, surface)
    names["grad_u"] = d3.grad(names["u"]) + names["up"] * names["lift"](names["tau_u1"])
    names["grad_b"] = d3.grad(names["b"]) + names["up"] * names["lift"](names["tau_b1"])
    of_b, of_u = ("grad_b", "grad_u") if taus else ("grad(b)", "grad(u)")
    equations = [
        "trace(grad_u) + tau_p = 0",
        f"dt(b) - nu*div(grad_b) + lift(tau_b2) = -u@{of_b}",
        f"dt(u) - nu*div(grad_u) + grad(p) - b*up + lift(tau_u2) = -u@{of_u}",
        "integ(p) = 0",
    ]
    return build(names, "b u p tau_p tau_b1 tau_b2 tau_u1 tau_u2", equations + walls, scheme)


def rayleigh_benard(scheme, stress_free=False, shape=(8, 16), nu=0.02, taus=False):
    names = channel(shape, (4, 1))
    names.update(up=names["ez"], nu=nu)
    walls = ["b(z=0) = 1", "b(z=1) = 0"]
    for z in (0, 1):
        walls += [f"(ez@u)(z={z}) = 0", f"dz(ex@u)(z={z}) = 0"] if stress_free else [f"u(z={z}) = 0"]
    solver = convection(names, names["xbasis"], walls, scheme, taus)
    names["b"]["g"] = 1 - names["z"] + 0.5 * np.sin(np.pi * names["z"]) * np.cos(np.pi * names["x"] / 2 + 1)
    return solver


def curved_convection(scheme, dimension):
    """In an annulus or a shell."""
    coords = d3.PolarCoordinates("phi", "r") if dimension == 2 else d3.SphericalCoordinates("phi", "theta", "r")
    dist = d3.Distributor(coords, dtype=np.float64)
    kind, shape = (d3.AnnulusBasis, (8, 14)) if dimension == 2 else (d3.ShellBasis, (8, 4, 12))
    bases = kind(coords, shape, radii=(1, 2), dealias=1.5, dtype=np.float64)
    phi, *theta, r = dist.local_grids(bases)
    up = dist.VectorField(coords, bases=bases.radial_basis)
    up["g"][-1] = r
    lift, nu = lambda x: d3.Lift(x, bases.derivative_basis(1), -1), 0.1
    names = dict(locals())
    walls = ["b(r=1) = 1", "b(r=2) = 0", "u(r=1) = 0", "u(r=2) = 0"]
    solver = convection(names, bases.outer_edge if dimension == 2 else bases.outer_surface, walls, scheme)
    names["b"]["g"] = 2 - r + np.sin(np.pi * r) * np.cos(phi) * (np.sin(theta[0]) if theta else 1)
    return solver


def ball_convection(scheme):
    coords = d3.SphericalCoordinates("phi", "theta", "r")
    dist = d3.Distributor(coords, dtype=np.float64)
    bases = d3.BallBasis(coords, (8, 4, 10), radius=1, dealias=1.5, dtype=np.float64)
    phi, theta, r = dist.local_grids(bases)
    up = dist.VectorField(coords, bases=bases.radial_basis)
    up["g"][2] = r
    lift = lambda x: d3.Lift(x, bases, -1)
    names = dict(locals())
    convection_fields(names, bases.surface)
    names["b"]["g"] = (1 - r**2) * (1 + r * np.sin(theta) * np.cos(phi))
    equations = [
        "div(u) + tau_p = 0",
        "dt(b) - lap(b)/10 + lift(tau_b1) = 0.6 - u@grad(b)",
        "dt(u) - lap(u)/10 + grad(p) - 5*b*up + lift(tau_u1) = -cross(curl(u), u)",
        *["u(r=1) = 0", "b(r=1) = 0", "integ(p) = 0"],
    ]
    return build(names, "b u p tau_p tau_b1 tau_u1", equations, scheme)


def shallow_water(scheme):
    coords = d3.S2Coordinates("phi", "theta")
    dist = d3.Distributor(coords, dtype=np.float64)
    basis = d3.SphereBasis(coords, (16, 8), radius=1, dealias=1.5, dtype=np.float64)
    phi, theta = dist.local_grids(basis)
    u, h = dist.VectorField(coords, name="u", bases=basis), dist.Field(name="h", bases=basis)
    h["g"] = 0.3 * np.sin(theta) ** 2 * np.cos(theta) * np.cos(2 * phi)
    equations = ["dt(u) + lap(lap(u))/1000 + grad(h) + 2*MulCosine(skew(u)) = -u@grad(u)", "dt(h) + div(u) = -div(h*u)"]
    return build({**locals(), "MulCosine": d3.MulCosine}, "h u", equations, scheme)


def shear_flow(scheme):
    coords = d3.CartesianCoordinates("x", "z")
    dist = d3.Distributor(coords, dtype=np.float64)
    bases = [d3.RealFourier(coord, 16, bounds=(0, 2 * np.pi), dealias=1.5) for coord in coords.coords]
    x, z = dist.local_grids(*bases)
    u = dist.VectorField(coords, name="u", bases=bases)
    s, p, tau_p = dist.Field(name="s", bases=bases), dist.Field(name="p", bases=bases), dist.Field(name="tau_p")
    s["g"] = u["g"][0] = np.tanh(2 * np.sin(z))
    u["g"][1] = 0.3 * np.sin(x)
    equations = [
        "dt(u) + grad(p) - lap(u)/50 = -u@grad(u)",
        "dt(s) - lap(s)/50 = -u@grad(s)",
        "div(u) + tau_p = 0",
        "integ(p) = 0",
    ]
    return build(locals(), "s u p tau_p", equations, scheme)
