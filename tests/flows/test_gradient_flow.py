"""Derived equations against handwritten ones, and what GradientFlow refuses."""

import dedalus.public as d3
import numpy as np
import pytest

import dedalus_etdms as etd
from tests.support import walls
from tests.support.problems import (
    box,
    grid,
    largest_rise,
    march,
    relative_error,
    run_to,
    scalar,
    solver_for,
    wandering_steps,
)


def seed(fields):
    for number, field in enumerate(fields):
        field.fill_random("g", scales=1, seed=number, distribution="uniform", low=-0.5, high=0.5)


def assert_same_steps(flow, handwritten, tolerance=1e-12):
    results = []
    for solver in (flow.problem.build_solver(etd.ETDMS1), handwritten):
        seed(flow.fields)
        march(solver, [0.01] * 2)
        results.append([grid(field) for field in flow.fields])
    assert max(map(relative_error, *results)) < tolerance


def test_anisotropic_energy_with_parameter_fields():
    space = box((12, 10), dealias=1.5)
    u, a, f, dx, dy = space.field(), space.field("a", ()), space.field("f"), space.dx, space.dy
    a["g"], f["g"] = 0.3, np.cos(space.x)
    flow = etd.GradientFlow(
        u,
        quadratic=a * dx(u) ** 2 + dy(dy(u)) ** 2 / 9 + dx(u) * dy(u) / 5,
        nonlinear=dx(u) ** 4 / 4 + f * np.cos(u) - f * u,
    )
    equation = "dt(u) - 2*a*dx(dx(u)) + 2/9*dy(dy(dy(dy(u)))) - 0.4*dx(dy(u)) = dx(dx(u)**3) + f*sin(u) + f"
    assert_same_steps(flow, solver_for(space, [u], equation, etd.ETDMS1, a=a, f=f))
    printed = solver_for(space, [u], str(flow), etd.ETDMS1, a=a, f=f)
    assert_same_steps(flow, printed)


@pytest.mark.parametrize("shape", [(12,), (6, 6, 8)])
def test_two_fields_of_different_kinds(shape):
    space = box(shape)
    c, v = space.field("c"), space.field("v")
    quadratic = d3.grad(c) @ d3.grad(c) / 2 + d3.grad(v) @ d3.grad(v) + c * v / 4
    flow = etd.GradientFlow(
        [c, v], quadratic=quadratic, nonlinear=c**2 * v**2 + c**4, mobility=[2, 3], conserved=[True, False]
    )
    equations = ["dt(c) + 2*lap(lap(c) - v/4) = 2*lap(2*c*v**2 + 4*c**3)", "dt(v) - 3*(2*lap(v) - c/4) = -6*c**2*v"]
    assert_same_steps(flow, solver_for(space, [c, v], equations, etd.ETDMS1))


def test_vector_field():
    space = box((8, 8))
    w = space.vector()
    flow = etd.GradientFlow(
        w, quadratic=d3.trace(d3.grad(w) @ d3.grad(w).T) / 2 + d3.div(w) ** 2, nonlinear=(w @ w - 1) ** 2 / 4
    )
    assert_same_steps(flow, solver_for(space, [w], "dt(w) - lap(w) - 2*grad(div(w)) = (1 - w@w)*w", etd.ETDMS1))


@pytest.mark.parametrize("conserved", [False, True])
def test_mobility_that_depends_on_the_field(conserved):
    space = box((12, 12), dealias=1.5)
    u = space.field()
    densities = {"quadratic": d3.grad(u) @ d3.grad(u) / 20, "nonlinear": (u**2 - 1) ** 2 / 4}
    flow = etd.GradientFlow(u, **densities, mobility=1 - u**2 / 2, conserved=conserved, reference_mobility=0.8)
    equation = "dt(u) - 0.08*lap(u) = Grid(u**2/2 - 1)*cut(mu) - 0.08*lap(u)"
    if conserved:
        equation = "dt(u) + 0.08*lap(lap(u)) = div(Grid(1 - u**2/2)*grad(mu)) + 0.08*lap(lap(u))"
    names = {"mu": u**3 - u - d3.lap(u) / 10, "cut": lambda x: etd.fractional_laplacian(x, 0), "Grid": d3.Grid}
    assert_same_steps(flow, solver_for(space, [u], equation, etd.ETDMS1, **names))
    with pytest.raises(ValueError, match="constant mobility"):
        regularization = etd.DupontDouglas(epsilon=1, lipschitz=1, beta=0, gamma=0)
        etd.ModifiedEnergy(flow.problem.build_solver(etd.ETDMS(2, regularization=regularization)), flow)


def test_sphere():
    coords = d3.S2Coordinates("phi", "theta")
    dist = d3.Distributor(coords, dtype=np.float64)
    basis = d3.SphereBasis(coords, (16, 8), radius=2, dealias=2, dtype=np.float64)
    u = dist.Field(name="u", bases=basis)
    flow = etd.GradientFlow(
        u, quadratic=d3.grad(u) @ d3.grad(u) / 20, nonlinear=(u**2 - 1) ** 2 / 4, mobility=2, conserved=True
    )
    assert scalar(flow.energy) == pytest.approx(4 * np.pi)
    assert_same_steps(flow, walls.build({"u": u}, "u", ["dt(u) + lap(lap(u))/5 = 2*lap(u**3 - u)"], etd.ETDMS1))

    stabilizer = etd.DupontDouglas(epsilon=0.2, lipschitz=5, beta=0.5, gamma=0.5, max_ratio=2)
    solver = flow.problem.build_solver(etd.ETDMS(2, regularization=stabilizer))
    assert largest_rise(solver, etd.ModifiedEnergy(solver, flow), wandering_steps(15, 2, low=0.01)) < 0


def test_modified_energy_knows_the_mobility():
    """A flow that is m times as mobile takes the same path in steps that are m times as short."""
    values = []
    for mobility in (1, 7):
        model = etd.models.CahnHilliard(shape=(16, 16), epsilon=0.1, noise=0.5, mobility=mobility)
        solver = model.problem.build_solver(etd.ETDMS(3, regularization=model.regularization()))
        modified = etd.ModifiedEnergy(solver, model)
        march(solver, [0.01 / mobility] * 4)
        values.append(modified.value() - scalar(model.energy))
    assert values[0] > 1e-3 and values[1] == pytest.approx(values[0], rel=1e-9)


def test_density_with_a_limited_domain_and_untouched_data(warnings_logged):
    space = box((8,))
    c = space.field("c")
    flow = etd.GradientFlow(c, quadratic=0, nonlinear=c * np.log(c) + (1 - c) * np.log(1 - c))
    assert not c["g"].any() and not warnings_logged()
    c["g"] = 0.2
    run_to(20, etd.Adaptive(flow.problem.build_solver(etd.ETDMS3), energy=flow))
    np.testing.assert_allclose(grid(c), 0.5, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda u: {"quadratic": u**2 + 3 * u**4}, r"u\*\*4 in quadratic .* nonlinear"),
        (lambda u: {"quadratic": (u - 1) ** 2}, r"\(u - 1\)\*\*2"),
        (lambda u: {"quadratic": np.abs(u) * u}, "absolute"),
        (lambda u: {"nonlinear": u * u(x=1)}, r"variation of interp"),
        (lambda u: {"nonlinear": np.floor(u)}, r"floor\(u\)"),
        (lambda u: {"nonlinear": d3.grad(u)}, "scalar density"),
        (lambda u: {"nonlinear": "u**4"}, "nonlinear"),
        (lambda u: {"nonlinear": d3.UnaryGridFunction(np.sin, u, deriv=np.sin)}, "fails its check"),
        (lambda u: {"mobility": -1}, "mobility"),
        (lambda u: {"conserved": [True, False]}, "conserved"),
    ],
)
def test_refusals(options, message):
    u = box((8, 8)).field()
    with pytest.raises(ValueError, match=message):
        etd.GradientFlow(u, **{"quadratic": u**2, "nonlinear": u**4, **options(u)})


def test_walls_are_refused():
    u = walls.interval()["u"]
    with pytest.raises(ValueError, match=r"walls.*d3\.IVP"):
        etd.GradientFlow(u, quadratic=u**2, nonlinear=u**4)


@pytest.mark.parametrize(("dtype", "kind"), [(float, d3.RealFourier), (complex, d3.ComplexFourier)])
def test_pythons_own_types_serve_as_the_dtype(dtype, kind):
    x = d3.Coordinate("x")
    u = d3.Distributor(x, dtype=dtype).Field(name="u", bases=kind(x, 8, (0, 1)))
    u["g"] = 1
    solver = etd.GradientFlow(u, quadratic=abs(u) ** 2 / 2, nonlinear=abs(u) ** 4 / 4).problem.build_solver(etd.ETDRK4)
    etd.evolve(solver, 0.01, stop_time=0.5, progress=False)
    np.testing.assert_allclose(u["g"], (2 * np.e - 1) ** -0.5, rtol=1e-7)
