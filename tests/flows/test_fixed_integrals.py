"""Gradient flows with `constraints=`, against eigenvectors, circles and SciPy."""

import dedalus.public as d3
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dedalus_etdms as etd
from tests.support.problems import box, grid, march, relative_error, run_to, scalar

STOCK = etd.ETDMS(4, compile=False)


def condensate(scheme=etd.ETDMS4):
    """A particle in a well that is harmonic at its bottom, and periodic so that the grid holds it exactly."""
    space = box((24, 24), dtype=complex, dealias=1.5)
    psi, trap = space.field("psi"), space.field("V")
    trap["g"] = 4 * (2 + np.cos(space.x) + np.cos(space.y))
    psi["g"] = np.exp(-np.cos(space.x + 0.5) - np.cos(space.y) + 0.3j * np.sin(space.x))
    norm, slope = d3.integ(abs(psi) ** 2), d3.grad(psi)
    flow = etd.GradientFlow(psi, quadratic=np.conj(slope) @ slope / 2, nonlinear=trap * abs(psi) ** 2, constraints=norm)
    return flow, flow.problem.build_solver(scheme), norm


def relax_condensate():
    flow, solver, norm = condensate()
    first = scalar(norm).real
    history = etd.evolve(solver, etd.Adaptive(solver, energy=flow), stop_time=1e4).history
    return np.diff(history["time"]), history["energy"] / first, abs(scalar(norm) / first - 1)


@pytest.mark.parametrize("ranks", [1, 2])
def test_ground_state(ranks, on_ranks):
    steps, energies, drift = relax_condensate() if ranks == 1 else on_ranks(ranks, relax_condensate)[0]
    k = np.arange(-11, 12)
    hamiltonian = np.diag(k**2 / 2 + 4) + 2 * (np.eye(23, k=1) + np.eye(23, k=-1))
    assert energies[-1] == pytest.approx(2 * np.linalg.eigvalsh(hamiltonian)[0], rel=1e-10)
    assert drift < 1e-13 and np.diff(energies).max() < 1e-12
    assert steps.max() > 100 and len(steps) < 1000  # Explicit steps would number 100,000.


@pytest.mark.parametrize("scheme", [etd.ETDMS1, etd.ETDMS3, etd.ETDRK2, etd.ETDMS(2, implicit=True)])
def test_no_drift_at_fixed_steps(scheme):
    _, solver, norm = condensate(scheme)
    first = scalar(norm)
    for _ in range(5):
        march(solver, [0.01] * 40)
        assert abs(scalar(norm) / first - 1) < 1e-13


def test_checkpoints_keep_the_values_and_edits_set_new_ones(tmp_path):
    (flow, solver, norm), (resumed_flow, resumed, _) = condensate(), condensate()
    march(solver, [0.01] * 6)
    etd.save_checkpoint(solver, tmp_path / "run.h5")
    resumed_flow.fields[0]["g"] *= 3
    resumed.step(0.01)
    etd.load_checkpoint(resumed, tmp_path / "run.h5")
    for run in (solver, resumed):
        march(run, [0.01] * 6)
    np.testing.assert_array_equal(grid(flow.fields[0]), grid(resumed_flow.fields[0]))
    before = scalar(norm)
    flow.fields[0]["g"] *= 2
    march(solver, [0.01] * 6)
    assert scalar(norm) == pytest.approx(4 * before, rel=1e-13)


def test_droplet_becomes_a_circle_of_its_own_area():
    space, width = etd.Box((48, 48), 1.0, boundary="no-flux"), 0.04
    profile = lambda distance: (1 + np.tanh(distance / width)) / 2
    u = space.field("u", lambda x, y: profile(0.7 - x) * profile(0.4 - y))
    area = space.integ(u**2 * (3 - 2 * u))
    flow = etd.GradientFlow(
        u, quadratic=width**2 / 8 * d3.grad(u) @ d3.grad(u), nonlinear=u**2 * (1 - u) ** 2 / 2, constraints=[area]
    )
    first, solver = scalar(area), flow.problem.build_solver(etd.ETDMS4)
    run_to(1e5, etd.Adaptive(solver, energy=flow))
    assert scalar(area) == pytest.approx(first, rel=1e-12)
    # A quarter of a circle. The diffuse edge adds the variance of sech⁴ to the square of its radius.
    radius = np.sqrt(4 * first / np.pi - width**2 * (np.pi**2 - 6) / 12)
    assert abs(space.values(u) - profile(radius - np.hypot(*space.grids))).max() < 1e-3


def test_two_fields_and_three_constraints_follow_scipy():
    """One field is conserved, and the other has a mobility that depends on it."""
    size = 48
    space = box((size,), dealias=2)
    c, v, x = space.field("c"), space.field("v"), space.x
    c["g"], v["g"] = start = 0.4 * np.cos(x) + 0.1 * np.sin(2 * x), 0.5 + 0.3 * np.sin(x + 1)
    flow = etd.GradientFlow(
        [c, v],
        quadratic=(space.dx(c) ** 2 + space.dx(v) ** 2) / 20,
        nonlinear=c**2 * v**2,
        mobility=[0.5, 1 + v**2],
        conserved=[True, False],
        constraints=[d3.ave(v), np.sqrt(d3.integ(c**2 + v**2)), d3.integ(c * v**2)],
    )
    march(flow.problem.build_solver(STOCK), [0.005] * 40)

    curvature = lambda f: np.fft.irfft(-(np.arange(size // 2 + 1) ** 2) * np.fft.rfft(f))

    def rates(_, state):
        a, b = state.reshape(2, -1)
        moved = lambda p, q: np.concatenate([-0.5 * curvature(p), (1 + b**2) * q])
        free = -moved(2 * a * b**2 - curvature(a) / 10, 2 * b * a**2 - curvature(b) / 10)
        pairs = [(0 * a, 1 + 0 * b), (a, b), (b**2, 2 * a * b)]
        gradients, directions = np.reshape(pairs, (3, -1)), np.array([moved(*pair) for pair in pairs])
        return free - np.linalg.solve(gradients @ directions.T, gradients @ free) @ directions

    exact = solve_ivp(rates, (0, 0.2), np.concatenate(start), "Radau", rtol=1e-10, atol=1e-12).y[:, -1]
    assert relative_error(np.concatenate([grid(c), grid(v)]), exact) < 1e-6


def test_sphere():
    coords = d3.S2Coordinates("phi", "theta")
    dist = d3.Distributor(coords, dtype=np.float64)
    basis = d3.SphereBasis(coords, (8, 4), dealias=2, dtype=np.float64)
    u = dist.Field(name="u", bases=basis)
    height = np.cos(dist.local_grids(basis)[1])
    u["g"] = height + height**2
    flow = etd.GradientFlow(u, quadratic=d3.grad(u) @ d3.grad(u), nonlinear=0, constraints=[d3.ave(u), d3.ave(u**2)])
    march(flow.problem.build_solver(etd.ETDMS2), [0.05] * 60)
    assert abs(grid(u) - (1 / 3 + np.sqrt(19 / 15) * height)).max() < 1e-7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda u: {"constraints": u**2}, "one number"),
        (lambda u: {"constraints": [1.0]}, "one number"),
        (lambda u: {"constraints": d3.integ(u.copy())}, "does not depend"),
        (lambda u: {"constraints": d3.integ(u), "conserved": True}, "by itself"),
        (lambda u: {"constraints": [d3.integ(u**2), d3.ave(u), d3.ave(u**2)]}, r"\*\*2\)+ and ave.* dependent"),
        (lambda u: {"constraints": d3.integ((u - u) ** 2)}, "gradient"),
    ],
)
def test_refusals(options, message):
    space = box((8,))
    u = space.field()
    u["g"] = np.cos(space.x)
    with pytest.raises(ValueError, match=message):
        etd.GradientFlow(u, quadratic=u**2, nonlinear=0, **options(u)).problem.build_solver(STOCK).step(0.1)


def test_refusals_that_depend_on_the_solver_or_the_state():
    u = box((8,)).field()
    flow = etd.GradientFlow(u, quadratic=u**2, nonlinear=0, constraints=d3.integ(u**2))
    with pytest.raises(ValueError, match="would ignore the flow's constraints"):
        flow.problem.build_solver(d3.RK222)
    with pytest.raises(ValueError, match="no modified energy"):
        flow.metric()
    solver = flow.problem.build_solver(STOCK)
    with pytest.raises(ValueError, match="initial values first"):
        solver.step(0.1)
    u["g"] = 2
    solver.step(0.1)
    np.testing.assert_allclose(grid(u), 2)


def test_noise_moves_the_field_but_not_the_constraint():
    u = box((16,)).field()
    u["g"], norm = 1, d3.ave(u**2)
    flow = etd.GradientFlow(u, quadratic=d3.grad(u) @ d3.grad(u), nonlinear=0, constraints=norm, temperature=0.5)
    march(flow.problem.build_solver(etd.ETDMS(1, compile=False)), [0.01] * 30)
    assert scalar(norm) == pytest.approx(1, rel=1e-13) and grid(u).std() > 0.05


def test_new_parameter_sets_a_new_value_and_a_wild_step_is_refused():
    space = box((16,))
    u, weight = space.field(), space.field("a")
    u["g"], weight["g"], norm = 1 + np.cos(space.x), 1, d3.ave(weight * u**2)
    flow = etd.GradientFlow(u, quadratic=space.dx(u) ** 2, nonlinear=u**4, constraints=norm)
    solver = flow.problem.build_solver(etd.ETDMS(2, compile=False))
    march(solver, [0.01] * 3)
    weight["g"] = 2
    march(solver, [0.01] * 3)
    with pytest.raises(etd.StepSizeError, match="too far from the first values"):
        solver.step(1e3)
    assert scalar(norm) == pytest.approx(3, rel=1e-13)


def test_a_noisy_flow_keeps_its_norm():
    box = etd.Box((8,), 8)
    u = box.field("u", 1)
    flow = etd.GradientFlow(
        u, quadratic=d3.grad(u) @ d3.grad(u) / 2, nonlinear=0, constraints=d3.integ(u**2), temperature=0.1
    )
    march(flow.problem.build_solver(etd.ETDRK2), [0.05] * 50)
    assert np.mean(box.values(u) ** 2) == pytest.approx(1, abs=1e-13) and box.values(u).std() > 0.05
