"""Mobilities that vary, that couple the fields, or that are infinite."""

import dedalus.public as d3
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import dedalus_etdms as etd
from tests.support.problems import march, relative_error, scalar

MATRIX = np.array([[2.0, -1.0], [-1.0, 1.0]])


def squared_slope(u):
    return d3.grad(u) @ d3.grad(u)


def energy_rate(flow):
    """dE/dt over the energy's gradient and the velocity, by a central difference of the energy that a solver computes."""
    timestepper = flow.problem.build_solver(etd.ETDMS1).timestepper
    timestepper.register_scalar("energy", flow.energy)
    integrator = timestepper.integrator
    motion = integrator.propose(1e-13).result - integrator.state
    motion *= 1e-6 / abs(motion).max()
    above, below = (integrator.scalars_at(integrator.state + sign * motion)["energy"] for sign in (1, -1))
    return above - below


@pytest.mark.parametrize("conserved", [True, False])
@pytest.mark.parametrize("boundary", ["periodic", "no-flux"])
def test_a_positive_mobility_descends_on_rough_data(conserved, boundary):
    """The mobility is large at a few points only, so that cut to the basis it would be negative at many."""
    box = etd.Box((12,), 6, boundary=boundary)
    u, weight = box.field("u"), box.field("weight", 1)
    density = {"quadratic": squared_slope(u) / 200, "nonlinear": weight * np.cos(9 * u)}
    flow = etd.GradientFlow(u, **density, mobility=np.exp(12 * u), conserved=conserved)

    @settings(max_examples=12)
    @given(seed=st.integers(0, 10**6))
    def check(seed):
        box.assign(u, np.random.default_rng(seed).uniform(-1, 1, 12))
        mobility, potential = (x.evaluate() for x in (d3.Grid(np.exp(12 * u)), flow.variation(u)))
        potential.change_layout("c")
        force = (d3.grad(potential) if conserved else potential).evaluate()["g", 1.5]
        loss = 6 * np.mean(mobility["g"] * force**2)
        velocity = (flow.problem.equations[0]["RHS"] - flow.problem.equations[0]["L"]).evaluate()
        velocity.change_layout("c")
        assert scalar(box.integ(potential * velocity)) == pytest.approx(-loss, rel=1e-9)
        assert energy_rate(flow) < 0

    check()


@pytest.mark.parametrize("compile", [True, False])
def test_the_variation_is_the_gradient_of_the_energy_on_the_grid_with_deep_operands(compile):
    box = etd.Box((12, 8), 6)
    u = box.field("u", np.random.default_rng(0).uniform(-1, 1, box.shape))
    density = np.exp(u) * (u**3 - d3.ave(u**3) + d3.lap(np.sin(u)) / 9) ** 2
    flow = etd.GradientFlow(u, quadratic=0, nonlinear=density)
    timestepper = flow.problem.build_solver(etd.ETDMS(1, compile=compile)).timestepper
    timestepper.register_scalar("energy", flow.energy)
    integrator, norm = timestepper.integrator, timestepper.integrator.equation.root_mean_squares
    velocity = integrator.propose(1.0).result - integrator.state
    above, below = (integrator.scalars_at(integrator.state + x * velocity)["energy"] for x in (1e-6, -1e-6))
    assert (above - below) / 2e-6 == pytest.approx(-36 * norm(velocity).item() ** 2, rel=1e-7)


def test_the_guard_lets_no_rise_pass_in_an_equation_that_cannot_have_a_constraint():
    box = etd.Box((16,), 2 * np.pi)
    u = box.field("u", lambda x: 10 + np.cos(x))
    problem = d3.IVP([u], namespace={"u": u, "np": np})
    problem.add_equation("dt(u) = lap(np.cos(u))/5")
    solver, energies = problem.build_solver(etd.ETDMS4), []
    energy = box.integ(1e6 * u - (u - 10) ** 2)
    control = etd.Adaptive(solver, energy=energy, rtol=1e-3)
    with pytest.raises(etd.EnergyRiseError):
        etd.evolve(solver, control, stop_time=50, callback=lambda _: energies.append(scalar(energy)), progress=False)
    assert (np.diff(energies) < 1e-4).all()


def alloy(mobility, conserved=True, shape=(8,), quadratic=True, **options):
    box = etd.Box(shape, 2 * np.pi)
    a, b = box.field("a", lambda x, *_: 0.5 + np.cos(x) / 5), box.field("b", lambda x, *_: 0.5 + np.sin(x) / 10)
    square = (squared_slope(a) + a * a + 3 * b * b) / 2
    density = {"quadratic": square if quadratic else 0, "nonlinear": a * b / 2 + (0 if quadratic else square)}
    mobility = mobility(a, b) if callable(mobility) else mobility
    return box, etd.GradientFlow([a, b], **density, mobility=mobility, conserved=conserved, **options)


@pytest.mark.parametrize("conserved", [True, False])
@pytest.mark.parametrize("mobility", [MATRIX, lambda a, b: [[2 + a - a, -1], [-1, 1]]])
def test_a_matrix_gives_the_exact_decay(mobility, conserved):
    box, flow = alloy(mobility, conserved)
    march(flow.problem.build_solver(etd.ETDRK4), [0.01] * 50)
    mean = [0.5, 0.5] if conserved else expm(-0.5 * MATRIX @ [[1, 0.5], [0.5, 3]]) @ [0.5, 0.5]
    waves = expm(-0.5 * MATRIX @ [[2, 0.5], [0.5, 3]]) @ [np.cos(box.grids[0]) / 5, np.sin(box.grids[0]) / 10]
    np.testing.assert_allclose([*map(box.values, flow.fields)], np.c_[mean] + waves, atol=1e-7)


def ternary():
    """A degenerate matrix, with which the third component 1 − a − b moves like the others."""
    box, flow = alloy(lambda a, b: [[a * (1 - a), -a * b / 2], [-a * b / 2, b * (1 - b)]], shape=(8, 8))
    solver = flow.problem.build_solver(etd.ETDMS4)
    run = etd.evolve(
        solver, etd.Adaptive(solver, rtol=1e-7, energy=flow), stop_time=1, history_stride=1, progress=False
    )
    return run.history["energy"], np.array([*map(box.values, flow.fields)])


def test_a_matrix_that_varies_follows_the_equations_written_by_hand(on_ranks):
    box, flow = alloy(1, shape=(8, 8))
    a, b = flow.fields
    names = {"a": a, "b": b, "p": a - d3.lap(a) + b / 2, "q": 3 * b + a / 2}
    problem = d3.IVP([a, b], namespace=names)
    problem.add_equation("dt(a) + lap(lap(a)) = div(a*(1 - a)*grad(p) - a*b/2*grad(q)) + lap(lap(a))")
    problem.add_equation("dt(b) = div(b*(1 - b)*grad(q) - a*b/2*grad(p))")
    march(problem.build_solver(d3.RK443), [0.01] * 100)
    for energies, values in (ternary(), *on_ranks(2, ternary)):
        np.testing.assert_allclose(values, [box.values(a), box.values(b)], atol=1e-5)
        assert (np.diff(energies) < 0).all()


@pytest.mark.parametrize(("quadratic", "conserved"), [(True, True), (False, False)])
def test_a_temperature_with_a_matrix_gives_boltzmanns_covariance(quadratic, conserved):
    _, flow = alloy(MATRIX, conserved, (4,), quadratic, temperature=0.3)
    solver, modes = flow.problem.build_solver(etd.ETDRK4), []
    for _ in range(6000):
        solver.step(0.1)
        modes.append([field["c"][2:].copy() for field in flow.fields])
    covariance = np.einsum("nim,njm->ij", modes, modes) / (2 * len(modes))
    np.testing.assert_allclose(covariance, 0.3 / np.pi * np.linalg.inv([[2, 0.5], [0.5, 3]]), atol=0.004)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mobility": [[1, 0], [1, 1]]}, "symmetric"),
        ({"mobility": [[1, 2], [2, 1]]}, "eigenvalue -1"),
        ({"mobility": lambda a, b: [[a, 1], [1, b]]}, "semi-definite"),
        ({"mobility": [[1, 0], [0]]}, "a row and a column"),
        ({"mobility": MATRIX, "conserved": [True, False]}, "alike"),
        ({"mobility": np.inf}, "Let one move"),
        ({"mobility": [[np.inf, 1], [1, 1]]}, "couple none"),
        ({"mobility": [1, np.inf], "quadratic": False}, "quadratic must hold a term"),
        ({"mobility": lambda a, b: [[a, 0.1], [0.1, 1]], "temperature": 1}, "a mobility that is a number"),
    ],
)
def test_bad_mobilities(options, message):
    with pytest.raises(ValueError, match=message):
        alloy(**options)


@pytest.mark.parametrize("boundary", ["periodic", "no-flux", ("no-flux", "periodic")])
@pytest.mark.parametrize(("ratio", "scheme"), [(0.2, etd.ETDRK4), (5, etd.ETDMS4)])
def test_a_laminate_carries_one_stress_and_its_gauge_is_found(boundary, ratio, scheme, warnings_logged):
    """Across layers the stress C (u′ − misfit) is uniform, and u′ has the mean 0."""
    box = etd.Box((48, 4), (np.pi * (1 + (boundary == "periodic")), 1), boundary=boundary)
    c, u = box.field("c", lambda x, y: (1 + np.cos(x)) / 2), box.field("u", rank=1)
    stiffness, uniform = np.exp(np.log(ratio) * c), d3.trace(d3.grad(u).T @ d3.grad(u)) / 2
    elastic = stiffness * (uniform - c * d3.div(u) + c * c / 2)
    quadratic = squared_slope(c) + uniform
    flow = etd.GradientFlow(
        [c, u], quadratic=quadratic, nonlinear=elastic - uniform, mobility=[1, np.inf], conserved=True
    )
    solver = flow.problem.build_solver(scheme)
    etd.evolve(solver, etd.Adaptive(solver, rtol=1e-5, energy=flow), stop_time=0.1, progress=False)
    misfit, compliance = box.values(c), 1 / box.values(stiffness)
    assert abs(np.ptp(misfit) - 1) > 0.02 and not warnings_logged()
    assert relative_error(box.values(d3.div(u)), misfit - compliance * misfit.mean() / compliance.mean()) < 1e-5


@pytest.mark.parametrize("screening", [0, 1])
def test_a_potential_whose_mean_is_free_or_fixed_by_the_nonlinear_part(screening):
    """With E = ∫ c² + |∇φ|²/2 + sφ²/2 − cφ, a wave of c decays at the rate 2 − 1/(1 + s)."""
    box = etd.Box((8,), 2 * np.pi)
    c, phi = box.field("c", lambda x: 3 + np.cos(x)), box.field("phi", 7)
    density = {"quadratic": c * c + squared_slope(phi) / 2 - c * phi, "nonlinear": screening * phi**2 / 2}
    flow = etd.GradientFlow([c, phi], **density, mobility=[1, np.inf], conserved=[True, False])
    march(flow.problem.build_solver(etd.ETDMS4), [0.01] * 50)
    wave = np.exp(-0.5 * (2 - 1 / (1 + screening))) * np.cos(box.grids[0])
    np.testing.assert_allclose(box.values(c), 3 + wave, atol=1e-7)
    np.testing.assert_allclose(box.values(phi), (3 if screening else 7) + wave / (1 + screening), atol=1e-7)
