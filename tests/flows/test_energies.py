"""Variations of complex, tensor and nonlocal energies, against ones derived by hand."""

import dedalus.public as d3
import numpy as np
import pytest

import dedalus_etdms as etd
from dedalus_etdms.adapter.symbolic.problems import smooth_noise
from tests.support.problems import box, grid, march, relative_error, solver_for

STOCK = etd.ETDMS(2, compile=False)


def stir(*fields):
    for number, field in enumerate(fields):
        field["g", field.domain.dealias] = 0.5 * smooth_noise(field, number)


def assert_equal(derived, by_hand, tolerance=1e-11):
    assert relative_error(grid(derived), grid(by_hand)) < tolerance


def assert_same_steps(flow, space, equations, **names):
    """The split into the two sides counts too."""
    results = []
    for solver in (flow.problem.build_solver(STOCK), solver_for(space, flow.fields, equations, STOCK, **names)):
        stir(*flow.fields)
        march(solver, [0.01] * 2)
        results.append([grid(field) for field in flow.fields])
    assert max(map(relative_error, *results)) < 1e-11


@pytest.mark.parametrize(
    "squares",
    [
        lambda u, g: (abs(u) ** 2, np.conj(g) @ g),
        lambda u, g: (np.conj(u) * u, d3.grad(np.conj(u)) @ g),
        lambda u, g: (abs(u) * abs(u), abs(g) @ abs(g)),
        lambda u, g: (np.square(abs(u)), -np.real(np.conj(u) * d3.lap(u))),
        lambda u, g: (np.real(u) ** 2 + np.imag(u) ** 2, g.real @ g.real + d3.grad(u.imag) @ d3.grad(u.imag)),
    ],
)
def test_ginzburg_landau_however_it_is_written(squares):
    space = box((12, 12), dtype=complex, dealias=2)
    u = space.field()
    density, stiffness = squares(u, d3.grad(u))
    flow = etd.GradientFlow(u, quadratic=stiffness / 2 - density / 2, nonlinear=density**2 / 4 + abs(u) ** 3)
    assert not grid(flow.variation(u)).any()
    assert_same_steps(flow, space, "dt(u) - lap(u) - u = -abs(u)**2*u - 3*abs(u)*u")


def test_magnetic_term():
    space = box((12, 12), dtype=complex, dealias=2)
    u, uniform, varying = space.field(), space.vector("A", ()), space.vector("B")
    uniform["g"][0], varying["g"][1] = 0.7, np.sin(space.x)
    covariant = lambda a: d3.grad(u) - 1j * a * u
    kinetic = lambda a: np.conj(covariant(a)) @ covariant(a) / 2
    flow = etd.GradientFlow(u, quadratic=kinetic(uniform), nonlinear=0)
    assert_same_steps(flow, space, "dt(u) - lap(u) + 1.4j*dx(u) + 0.49*u = 0")
    flow = etd.GradientFlow(u, quadratic=kinetic(varying), nonlinear=0)
    assert_equal(flow.variation(u), -d3.div(covariant(varying)) + 1j * varying @ covariant(varying))


def test_complex_terms_that_break_the_phase_symmetry():
    space = box((16,), dtype=complex, dealias=2)
    u, h = space.field(), space.field("h")
    h["g"] = np.exp(1j * space.x)
    skewed = lambda x: etd.multiplier(x, lambda k: (1 + 2j) * k + 1j)
    quadratic = np.real(u**2) + np.real(np.conj(u) * skewed(u)) + np.imag(u * skewed(np.conj(u)))
    flow = etd.GradientFlow(u, quadratic=quadratic, nonlinear=np.real(np.conj(h) * u + np.exp(u)) + abs(u))
    assert not grid(flow.variation(u) - h - 1).round(12).any()
    equation = "dt(u) + 2*(-1j*dx(u)) + 2*(2j*dx(u) + u) = -2*conj(u) - h - conj(exp(u)) - u/abs(u)"
    assert_same_steps(flow, space, equation, h=h)


@pytest.mark.parametrize("density", [lambda u, h: u**2, lambda u, h: 1j * abs(u) ** 2, lambda u, h: h * abs(u) ** 2])
def test_energy_that_is_not_real(density):
    space = box((8,), dtype=complex)
    u, h = space.field(), space.field("h")
    h["g"] = 1 + 1j
    with pytest.raises(ValueError, match="energy is not real"):
        etd.GradientFlow(u, quadratic=0, nonlinear=density(u, h))


def test_nematic_reaches_the_order_of_landau_and_de_gennes():
    space = box((4, 2, 2))
    q = space.dist.TensorField((space.coords,) * 2, name="Q", bases=space.bases)
    one = space.dist.IdentityTensor(space.coords)
    s = (q + q.T) / 2 - d3.trace(q) * one / 3
    square = d3.trace(s @ s)
    flow = etd.GradientFlow(
        q, quadratic=-d3.trace(q.T @ d3.lap(q)) / 2 - square / 2, nonlinear=-d3.trace(s @ s @ s) + square**2 / 2
    )
    director = np.array([1, 2, 2]) / 3
    uniaxial = (np.outer(director, director) - np.eye(3) / 3)[..., None, None, None]
    q["g"] = uniaxial * (1 + 0.3 * np.cos(space.x))
    march(flow.problem.build_solver(etd.ETDMS(1, compile=False)), [0.15] * 80)
    order = (3 + np.sqrt(57)) / 8  # The positive root of 4S² − 3S − 3.
    np.testing.assert_allclose(grid(q), order * uniaxial + 0 * grid(q), atol=1e-7)


def test_products_of_tensors():
    space = box((8, 8), dealias=3)
    q, w = space.dist.TensorField((space.coords,) * 2, name="Q", bases=space.bases), space.vector()
    slopes = d3.DotProduct(d3.grad(q), d3.grad(q), indices=(0, 0))
    elastic = d3.trace(d3.trace(d3.TransposeComponents(slopes, (1, 2))))  # ∂ₖQᵢⱼ ∂ₖQᵢⱼ
    flow = etd.GradientFlow(
        [q, w], quadratic=elastic / 2 + d3.div(q) @ d3.div(q) / 2, nonlinear=d3.trace((w * w) @ q) + w @ (q * w) @ w @ w
    )
    equations = [
        "dt(Q) - lap(Q) - grad(div(Q)) = -w*w*(1 + w@w)",
        "dt(w) = -(Q@w + w@Q)*(1 + w@w) - 2*(w@Q@w)*w",
    ]
    assert_same_steps(flow, space, equations)


def test_integrals_inside_an_energy():
    space = box((12, 8), dealias=2)
    u, area = space.field(), 4 * np.pi**2
    x, y = space.coords.coords
    flow = etd.GradientFlow(
        u,
        quadratic=d3.ave(u) ** 2 + d3.integ(u, x) ** 2,
        nonlinear=np.exp(d3.integ(u**2) / 50) + u**2 * d3.ave(u**2, y) + np.sin(d3.ave(d3.integ(u, y) ** 2)),
    )
    rest = (
        area / 25 * np.exp(d3.integ(u**2) / 50) * u
        + 4 * u * d3.ave(u**2, y)
        + 4 * np.pi * np.cos(d3.ave(d3.integ(u, y) ** 2)) * d3.integ(u, y)
    )
    assert_same_steps(flow, space, "dt(u) + integ(u)/(2*np.pi**2) + 4*np.pi*integ(u, 'x') = -rest", rest=rest)


@pytest.mark.parametrize("boundary", ["periodic", "no-flux"])
def test_ohta_kawasaki_grows_at_its_rate(boundary):
    space = etd.Box((16, 8), (8 * np.pi, 4 * np.pi), boundary=boundary)
    c = space.field("c", lambda x, y: 1e-7 * np.cos(x / 2) * np.cos(y / 2))
    quadratic = d3.grad(c) @ d3.grad(c) / 2 + 0.01 * c * etd.fractional_laplacian(c, -1) / 2
    flow = etd.GradientFlow(c, quadratic=quadratic, nonlinear=(c**2 - 1) ** 2 / 4, conserved=True)
    before = space.values(c)
    march(flow.problem.build_solver(etd.ETDMS(4, compile=False)), [0.05] * 20)
    assert relative_error(space.values(c), np.exp(0.5 - 0.25 - 0.01) * before) < 1e-6


def test_anisotropic_symbols_are_told_apart():
    space = box((12, 12), dealias=2)
    u = space.field()
    shear = lambda x: etd.multiplier(x, lambda kx, ky: kx * ky)
    slope = lambda x: etd.multiplier(x, lambda kx, ky: 1j * kx)
    flow = etd.GradientFlow(u, quadratic=u * shear(u) + slope(u) ** 2, nonlinear=u**2 * slope(shear(u)))
    assert_same_steps(flow, space, "dt(u) - 2*dx(dy(u)) - 2*dx(dx(u)) = 2*u*dx(dx(dy(u))) - dx(dx(dy(u**2)))")


def test_cubic_elasticity_relaxes_to_the_acoustic_tensor():
    """A wave of misfit pulls on a crystal. At rest the displacement solves a 2 × 2 system."""
    space = box((8, 8))
    w, misfit = space.vector(), space.field("c")
    misfit["g"] = np.cos(space.x + 2 * space.y)
    ex, ey = space.coords.unit_vector_fields(space.dist)
    strain = (d3.grad(w) + d3.grad(w).T) / 2
    xx, yy, xy = ex @ strain @ ex, ey @ strain @ ey, ex @ strain @ ey
    c11, c12, c44 = 3, 1, 2
    elastic = c11 * (xx**2 + yy**2) / 2 + c12 * xx * yy + 2 * c44 * xy**2
    flow = etd.GradientFlow(w, quadratic=elastic, nonlinear=-misfit * d3.div(w))
    flow.problem.build_solver(STOCK).step(100)
    acoustic = [[c11 + 4 * c44, 2 * (c12 + c44)], [2 * (c12 + c44), 4 * c11 + c44]]
    exact = np.multiply.outer(np.linalg.solve(acoustic, [1, 2]), np.sin(space.x + 2 * space.y))
    assert relative_error(grid(w), exact) < 1e-12


def test_obstacles():
    space = etd.Box((8,), 1.0, boundary="no-flux")
    u = space.field("u")
    penalty = etd.maximum(u - 1, 0) ** 2 + etd.minimum(0, u + 1) ** 2
    flow = etd.GradientFlow(u, quadratic=-(u**2) / 2, nonlinear=50 * penalty)
    for value, slope in ((0.5, -0.5), (1.5, 48.5), (-2, -98)):
        space.assign(u, value)
        np.testing.assert_allclose(space.values(flow.variation(u)), slope)


@pytest.mark.parametrize("boundary", ["periodic", "no-flux"])
def test_fourfold_surface_energy(boundary):
    space = etd.Box((16, 16), 2 * np.pi, boundary=boundary)
    u = space.field("u", lambda x, y: np.cos(x) + 0.7 * np.cos(2 * y) + 0.3 * np.cos(x) * np.cos(y))
    ux, uy = (d3.Differentiate(u, x) for x in space.coords.coords)
    square = ux**2 + uy**2
    by_angle, by_components = (
        etd.GradientFlow(u, quadratic=square / 2, nonlinear=((1 + 0.05 * cosine) ** 2 - 1) * square / 2)
        for cosine in (np.cos(4 * etd.arctan2(uy, ux)), 1 - 8 * ux**2 * uy**2 / (square**2 + 1e-100))
    )
    assert_equal(by_angle.variation(u), by_components.variation(u), 1e-9)
    space.assign(u, 1)
    assert not space.values(by_angle.variation(u)).any()


def test_flow_coupled_to_heat():
    space = box((32,), dealias=2)
    u, heat = space.field(), space.field("T")
    flow = etd.GradientFlow(u, quadratic=space.dx(u) ** 2 / 2, nonlinear=u**4 / 4 + heat * np.sin(u))
    parts = {"linear": flow.variation(u, "linear"), "rest": flow.variation(u, "nonlinear")}
    results = []
    for equation in ("dt(u) + linear = -rest", "dt(u) - lap(u) = -u**3 - T*cos(u)"):
        solver = solver_for(space, [u, heat], [equation, "dt(T) - lap(T) - dt(u)/2 = 0"], STOCK, **parts)
        stir(u, heat)
        march(solver, [0.1] * 3)
        results.append(grid(heat))
    assert relative_error(*results) < 1e-12
    assert_equal(flow.variation(heat), np.sin(u))
    with pytest.raises(ValueError, match="fields in the energy"):
        flow.variation(space.field("other"))
    with pytest.raises(ValueError, match="part must be"):
        flow.variation(u, "left")
