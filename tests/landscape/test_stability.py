"""Growth rates against Dedalus's eigenvalue solver, and against exact and published values."""

import dedalus.public as d3
import numpy as np
import pytest
from pytest import approx
from scipy.special import mathieu_a, mathieu_b

import dedalus_etdms as etd
from tests.support import walls
from tests.support.landscapes import solver_for, value_of


def test_repeated_rates_and_their_modes(warnings_logged):
    box = etd.Box((12, 12), 1)
    u = box.field("u")
    solver = solver_for([u], ["dt(u) - 0.02*lap(u) = u - u**3"], locals())
    found = etd.stability(solver, count=10)
    exact = 1 - 0.08 * np.pi**2 * np.array([0, 1, 1, 1, 1, 2, 2, 2, 2, 4])
    assert found.rates == approx(exact, abs=1e-9) and found.unstable == 5 and not warnings_logged()
    modes = []
    for n in range(1, 5):
        found.assign(n)
        assert value_of(d3.ave(u**2)) == approx(1) and value_of(d3.ave((d3.lap(u) + 4 * np.pi**2 * u) ** 2)) < 1e-12
        modes.append(box.values(u).ravel())
    assert np.linalg.matrix_rank(modes, 1e-3) == 4
    box.assign(u, 0)
    assert etd.stability(solver, count=2).unstable == 2 and "Raise count" in warnings_logged()[0]
    with pytest.raises(ValueError, match="n must be an integer from 0 to 9"):
        found.assign(10)


@pytest.mark.parametrize("boundary, lowest", [("no-flux", 1), ("wall", 1), ("periodic", 2)])
def test_neither_the_mass_nor_the_mirror_image_has_a_mode(boundary, lowest):
    box = etd.Box((20,), 6, boundary=boundary)
    u = box.field("u", 0.1)
    flow = etd.GradientFlow(u, quadratic=d3.grad(u) @ d3.grad(u) / 2, nonlinear=(u**2 - 1) ** 2 / 4, conserved=True)
    squares = (np.repeat(np.arange(1, 5), lowest)[:4] * lowest * np.pi / 6) ** 2
    found = etd.stability(flow.problem.build_solver(etd.ETDMS2), count=4)
    assert found.rates == approx(squares * (0.97 - squares), abs=1e-7)


def test_there_may_be_fewer_rates_than_asked_for():
    dist = d3.Distributor(d3.Coordinate("x"), dtype=np.float64)
    x, v, force = (dist.Field(name=name) for name in ("x", "v", "force"))
    solver = solver_for([x, v, force], ["dt(x) - v = 0", "dt(v) = force - v", "force = -sin(x)"], locals())
    assert etd.stability(solver).rates == approx([-0.5 + 0.75**0.5 * 1j, -0.5 - 0.75**0.5 * 1j])


@pytest.mark.parametrize("frequency", [3, 300])
def test_a_fast_wave_that_grows_beside_slow_modes_that_decay(frequency):
    box = etd.Box((16,), 10)
    a, b, c = map(box.field, "abc")
    equations = [
        "dt(a) - lap(a) + frequency*b = a/20",
        "dt(b) - lap(b) - frequency*a = b/20",
        "dt(c) - lap(c) = -c/100",
    ]
    found = etd.stability(solver_for([a, b, c], equations, locals()), count=3)
    assert found.rates == approx([0.05 + 1j * frequency, 0.05 - 1j * frequency, -0.01], abs=1e-7)


def test_a_coefficient_that_varies_on_the_left_side():
    """The rates are Mathieu's characteristic values."""
    box = etd.Box((32,), 2 * np.pi)
    u, q = box.field("u"), box.field("q", lambda x: 2 * np.cos(2 * x))
    found = etd.stability(solver_for([u], ["dt(u) - lap(u) + q*u = -u**3"], locals()), count=3)
    assert -found.rates == approx([mathieu_a(0, 1), mathieu_b(1, 1), mathieu_a(1, 1)], abs=1e-9)


def convection(rayleigh):
    """The leading rates of the conducting state, in diffusion times."""
    names = walls.channel((4, 20), (2 * np.pi / 3.117, 1))
    names |= {"nu": rayleigh**-0.5, "up": names["ez"]}
    conditions = ["b(z=0) = 1", "b(z=1) = 0", "u(z=0) = 0", "u(z=1) = 0"]
    etd.find_equilibrium(solver := walls.convection(names, names["xbasis"], conditions, etd.ETDRK2))
    found = etd.stability(solver, count=3)
    assert found.unstable == 2 * (rayleigh > 1708)
    return found.rates.real * rayleigh**0.5


def test_the_onset_of_convection(on_ranks):
    """Between no-slip plates it is at a Rayleigh number of 1707.762, with the wavenumber 3.117."""
    below, above = convection(1700), convection(1715)
    assert 1700 - 15 * below[0] / (above[0] - below[0]) == approx(1707.762, abs=0.02)
    assert on_ranks(2, convection, 1715)[0] == approx(above, abs=1e-7)


def geometry(name, dtype):
    """The bases, those of a wall, and the walls' positions."""
    if name in ("periodic", "layer"):
        coords = d3.CartesianCoordinates("x", "r")
        along = d3.Fourier(coords["x"], 8, (0, 5), dtype=dtype)
        if name == "periodic":
            return coords, (along, d3.Fourier(coords["r"], 8, (0, 4), dtype=dtype)), None, ()
        return coords, (along, d3.Chebyshev(coords["r"], 12, (1, 3))), along, (1, 3)
    if name == "sphere":
        coords = d3.S2Coordinates("phi", "theta")
        return coords, (d3.SphereBasis(coords, (16, 8), dtype, radius=2),), None, ()
    flat, radii = name in ("disk", "annulus"), (2,) if name in ("disk", "ball") else (1, 3)
    coords = d3.PolarCoordinates("phi", "r") if flat else d3.SphericalCoordinates("phi", "theta", "r")
    kind = getattr(d3, f"{name.title()}Basis")
    basis = kind(coords, (8, 8) if flat else (12, 6, 8), dtype, radii if len(radii) > 1 else 2, dealias=1.5)
    return coords, (basis,), basis.S1_basis() if flat else basis.S2_basis(), radii


def sound(name, dtype):
    """Waves that grow or decay. With real fields it is a problem to step, and with complex ones one for the rates."""
    coords, bases, surface, positions = geometry(name, dtype)
    dist = d3.Distributor(coords, dtype=dtype)
    b, u, rate = dist.Field(name="b", bases=bases), dist.VectorField(coords, name="u", bases=bases), dist.Field()
    taus = {x: [dist.Field(bases=surface, tensorsig=x.tensorsig) for _ in positions] for x in (b, u)}
    variables = [b, u, *taus[b], *taus[u]]
    problem = d3.IVP(variables) if dtype is np.float64 else d3.EVP(variables, eigenvalue=rate)
    for x, force in ((b, 2.5 * b - d3.div(u)), (u, 2.7 * u - d3.grad(b))):
        basis = bases[-1].derivative_basis(2) if len(positions) == 2 else bases[-1]
        left = -d3.lap(x) + sum(d3.Lift(tau, basis, -1 - n) for n, tau in enumerate(taus[x]))
        problem.add_equation((d3.dt(x) + left, force) if dtype is np.float64 else (rate * x + left - force, 0))
        for position in positions:
            problem.add_equation((x(r=position), 0))
    return problem


@pytest.mark.parametrize("name", ["periodic", "layer", "sphere", "disk", "annulus", "shell", "ball"])
def test_against_the_eigenvalue_solver_of_dedalus(name):
    solver, expected = sound(name, np.complex128).build_solver(), []
    for subproblem in solver.subproblems:
        solver.solve_dense(subproblem)
        expected += list(solver.eigenvalues[abs(solver.eigenvalues) < 100]) * len(subproblem.subsystems)
    found = etd.stability(sound(name, np.float64).build_solver(etd.ETDMS2), count=8).rates
    assert found.real == approx(np.sort(np.real(expected))[:-9:-1], abs=1e-8)
    assert abs(found[:, None] - expected).min(axis=1).max() < 1e-8
