"""Error control: accuracy, landing, and every way in which it must not fail."""

import dedalus.public as d3
import h5py
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dedalus_etdms as etd
from tests.support.problems import (
    WAVES_ENERGY,
    box,
    film,
    grid,
    march,
    nss_energy,
    nss_stabilizer,
    odes,
    relative_error,
    run_to,
    scalar,
    scalar_problem,
    solver_for,
    waves,
)


def soliton():
    space = box((192,), length=60, dealias=1.5)
    u = space.field()
    solver = solver_for(space, [u], "dt(u) + dx(dx(dx(u))) = -3*dx(u**2)", etd.ETDMS4)
    u["g"] = 0.5 / np.cosh((space.x - 28) / 2) ** 2
    return solver, u, 3, 0.5 / np.cosh((space.x - 31) / 2) ** 2


def forced_wave():
    space = box((8,))
    u, v, f = space.field(), space.field("v"), space.field("f")
    f["g"] = np.sin(space.x)
    solver = solver_for(space, [u, v], ["dt(u) - v = 0", "dt(v) - lap(u) = -8*np.cos(3*t)*f"], etd.ETDMS4, f=f)
    u["g"] = np.sin(space.x)
    return solver, u, 5, np.cos(15) * np.sin(space.x)


def small_film():
    reference, exact = film(d3.RK443)
    for step in np.repeat([1e-4, 2e-3], [200, 240]):
        reference.step(step)
    return *film(etd.ETDMS4), 0.5, grid(exact)


@pytest.mark.parametrize("problem", [soliton, forced_wave, small_film])
def test_error_falls_with_the_tolerance(problem):
    errors = []
    for rtol in (1e-3, 1e-7):
        solver, u, time, exact = problem()
        run_to(time, etd.Adaptive(solver, rtol=rtol))
        errors.append(relative_error(grid(u), exact))
    assert errors[1] < errors[0] * 1e-4**0.6 and errors[0] < 0.1


def test_height_does_not_matter():
    runs = [waves(etd.ETDMS4, 32, offset) for offset in (0, 1000)]
    steps = [run_to(2, etd.Adaptive(solver, rtol=1e-4)) for solver, _ in runs]
    np.testing.assert_array_equal(*steps)
    assert relative_error(grid(runs[1][1]) - 1000, grid(runs[0][1])) < 1e-9


def test_waves_reach_the_published_values():
    solver, u = waves(etd.ETDMS4)
    control = etd.Adaptive(solver, rtol=1e-7)
    run_to(100, control)
    assert scalar(nss_energy(u, 0.005)) == pytest.approx(WAVES_ENERGY, abs=1e-4)
    assert grid(u).std() == pytest.approx(3.730177, abs=1e-5)
    assert control.evaluations == 1 + control.accepted + control.rejected
    assert control.accepted == solver.iteration == control.orders.total() and set(control.orders) == {1, 2, 3, 4}


@pytest.mark.parametrize(("order", "ratio", "rtol"), [(2, 1.25, 1e-4), (3, 1.5, 1e-2)])
def test_regularized_waves(order, ratio, rtol, warnings_logged):
    solver, u = waves(etd.ETDMS(order, regularization=nss_stabilizer(0.005, max_ratio=ratio)))
    control = etd.Adaptive(solver, rtol=rtol, stops=[0.37, 50])
    steps = run_to(100, control)
    assert scalar(nss_energy(u, 0.005)) == pytest.approx(WAVES_ENERGY, rel=0.03)
    assert (steps[1:] / steps[:-1]).max() <= ratio and set(control.orders) == {order} and not warnings_logged()


def test_a_step_that_the_regularization_freezes_is_rejected():
    solver, _ = waves(etd.ETDMS(4, regularization=nss_stabilizer(0.005)))
    control = etd.Adaptive(solver, initial_dt=10)
    assert control.compute_timestep() < 0.01 and control.rejected > 0


def test_fixed_tau_bounds_the_steps_and_warns(warnings_logged):
    solver, _ = film(etd.ETDMS(2, regularization=nss_stabilizer(0.1, tau=0.1)))
    assert run_to(5, etd.Adaptive(solver, rtol=1e-3)).max() <= 0.1
    assert ["fixed tau" in message for message in warnings_logged()] == [True]


@pytest.mark.parametrize("compile", [True, False])
def test_lands_on_every_time_and_writes_only_accepted_steps(compile, tmp_path):
    solver, u = film(etd.ETDMS(3, compile=compile))
    solver.evaluator.add_file_handler(tmp_path / "timed", sim_dt=0.1).add_task(u)
    solver.evaluator.add_file_handler(tmp_path / "every", iter=1).add_task(u)
    control = etd.Adaptive(solver, rtol=1e-2, initial_dt=0.05, stops=[0.3, 0.4567])
    times = [0]
    steps = run_to(0.7, control, lambda: times.append(solver.sim_time))
    assert times[-1] == 0.7 and {0.3, 0.4567} <= set(times) and control.rejected
    assert (steps[1:] / steps[:-1]).min() > 0.1
    with h5py.File(tmp_path / "timed" / "timed_s1.h5") as timed, h5py.File(tmp_path / "every" / "every_s1.h5") as every:
        np.testing.assert_allclose(timed["scales/sim_time"][:], np.arange(7) / 10, rtol=1e-15)
        np.testing.assert_array_equal(every["scales/sim_time"][:], times[:-1])
        np.testing.assert_array_equal(every["scales/timestep"][:], steps)


def test_forcing_that_switches_on_inside_a_step():
    solver, u, _ = scalar_problem("dt(u) + u = (1 + np.sign(t - 3.3))/2", start=1)
    run_to(5, etd.Adaptive(solver, rtol=1e-7))
    np.testing.assert_allclose(grid(u), np.exp(-5) + 1 - np.exp(-1.7), rtol=1e-6)


def test_user_functions_are_evaluated_afresh():
    space = box((8,))
    u, level = space.field(), [0.0]
    forcing = d3.GeneralFunction(space.dist, u.domain, (), np.float64, "g", lambda: level[0])
    control = etd.Adaptive(solver_for(space, [u], "dt(u) = forcing", etd.ETDMS1, forcing=forcing))
    run_to(1, control)
    level[0] = 2
    run_to(2, control)
    np.testing.assert_allclose(grid(u), 2, rtol=1e-13)


def test_nan_in_a_trial_is_a_rejection():
    solver, u, _ = scalar_problem("dt(u) = -np.sqrt(u)", start=1)
    control = etd.Adaptive(solver, rtol=1e-7, initial_dt=1.9)
    run_to(1.9, control)
    np.testing.assert_allclose(grid(u), 0.05**2, rtol=1e-3)


@pytest.mark.parametrize("controller", [etd.Adaptive, etd.EulerComparison])
@pytest.mark.parametrize(("equation", "final"), [("dt(u) - lap(u) = 0", 0), ("dt(u) = u*u", 0), ("dt(u) = 2*t", 4)])
def test_zero_state_and_zero_right_side(controller, equation, final):
    solver, u, _ = scalar_problem(equation)
    solver.stop_sim_time = 2
    solver.evolve(controller(solver).compute_timestep)
    assert solver.sim_time == 2 and solver.iteration < 300
    np.testing.assert_allclose(grid(u), final, atol=1e-8)


@pytest.mark.parametrize(
    "make",
    [lambda s: etd.Adaptive(s, rtol=1e-12, min_dt=0.01), lambda s: etd.EulerComparison(s, tol=1e-12, min_dt=0.01)],
)
def test_warns_once_at_the_smallest_step(make, warnings_logged):
    steps = run_to(0.2, make(scalar_problem("dt(u) = -u*u", start=1)[0]))
    np.testing.assert_allclose(steps, 0.01)
    assert ["min_dt" in message for message in warnings_logged()] == [True]


def test_blow_up_and_nan_raise():
    solver, u, _ = scalar_problem("dt(u) = u*u", start=1)
    with pytest.raises(etd.StepSizeError, match="spacing of the clock"):
        run_to(2, etd.Adaptive(solver))
    assert solver.sim_time == pytest.approx(1, abs=0.01) and np.isfinite(grid(u)).all()
    with pytest.raises(etd.NonFiniteStateError, match="right side"):
        run_to(2, etd.Adaptive(scalar_problem("dt(u) = np.log(u)", start=-1)[0]))


def test_atol_by_field():
    counts = []
    for atol in (1e-12, {"v": 1e3}):
        space = box((8,))
        u, v = space.field(), space.field("v")
        solver = solver_for(space, [u, v], ["dt(u) = np.cos(t)", "dt(v) = np.cos(30*t)"], etd.ETDMS4)
        counts.append(len(run_to(3, etd.Adaptive(solver, atol=atol))))
    assert counts[0] > 5 * counts[1]


def test_euler_comparison_follows_algorithm_one():
    """For u′ = t both solutions are known: the scheme's is exact, and Euler's misses h²/2."""
    steps = run_to(3, etd.EulerComparison(scalar_problem("dt(u) = t", etd.ETDMS2, start=1)[0], tol=1e-4))
    time, step = 0, 1e-3
    for taken in steps[:-2]:
        assert taken == pytest.approx(step, rel=1e-8)
        time += step
        step = np.clip(0.95 * (1e-4 * (1 + time**2 / 2) / (step**2 / 2)) ** 0.5 * step, 1e-3, 0.1)


def controlled_runs():
    solver, u = film(etd.ETDMS4, (12, 12))
    steps = run_to(20, etd.Adaptive(solver, rtol=1e-3, energy=nss_energy(u, 0.1)))
    solver, u = film(etd.ETDMS(2, regularization=nss_stabilizer(0.1)), (12, 12))
    modified = etd.ModifiedEnergy(solver, nss_energy(u, 0.1))
    return steps, run_to(0.02, etd.Adaptive(solver, rtol=1e-2)), modified.value()


def test_ranks_take_the_same_steps(on_ranks):
    serial = controlled_runs()
    for parallel in on_ranks(2, controlled_runs):
        np.testing.assert_array_equal(parallel[0], serial[0])
        np.testing.assert_array_equal(parallel[1], serial[1])
        assert parallel[2] == pytest.approx(serial[2], rel=1e-12)


def test_starts_late_on_the_clock():
    solver, u, _ = scalar_problem("dt(u) = -u*u/1e6", start=1)
    solver.sim_time = 1e10
    run_to(1e10 + 1e6, etd.Adaptive(solver, rtol=1e-6))
    np.testing.assert_allclose(grid(u), 0.5, rtol=1e-4)


@pytest.mark.parametrize(("shape", "dtype"), [((14,), float), ((6, 10), float), ((5, 7), complex)])
@pytest.mark.parametrize("drift", [0, 2])
def test_the_estimate_is_the_error_when_the_forcing_is_one_degree_too_high(shape, dtype, drift):
    """With F = t³ f, order 3 lacks only Newton's next term, so its estimate is exact. Order 4 solves it exactly."""
    runs = []
    for order in (3, 4):
        space = box(shape, dtype=dtype)
        u, f = space.field(), space.field("f")
        f.fill_random("g", seed=3)
        f["c"].flat[0] = 0
        equation = f"dt(u) - lap(u) + {drift}*dx(u) = t**3*f"
        solver = solver_for(space, [u], equation, etd.ETDMS(order), f=f)
        march(solver, [0.1, 0.12, 0.09, 0.11])
        runs.append((solver, u))
    (solver, u), (exact_solver, exact) = runs
    offset = grid(u) - grid(exact)
    control = etd.Adaptive(solver, rtol=0, atol=1, vary_order=False, initial_dt=0.125)
    assert control.compute_timestep() == 0.125
    estimate = control.controller.offer(np.inf).error
    for each in (solver, exact_solver):
        each.step(0.125)
    k = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in shape), indexing="ij")
    carried_over = np.fft.ifftn(np.fft.fftn(offset) * np.exp(-0.125 * (sum(x**2 for x in k) + 1j * drift * k[0])))
    local_error = grid(u) - grid(exact) - carried_over
    assert estimate == pytest.approx(np.sqrt(np.mean(abs(local_error) ** 2)), rel=1e-9)


def test_a_pulse_that_vanishes_at_both_its_stops_is_seen():
    space = box((4,))
    u, pulse = space.field(), "np.sin(np.pi*(t - 5))**4*(np.sign(t - 5) - np.sign(t - 6))/2"
    solver = solver_for(space, [u], f"dt(u) = {pulse}", etd.ETDMS4)
    u["g"] = 1
    etd.evolve(solver, etd.Adaptive(solver, stops=[5, 6], rtol=1e-6), stop_time=10, progress=False)
    assert grid(u) == pytest.approx(1 + 3 / 8, rel=1e-4)


def test_implicit_steps_that_do_not_pay_are_tried_ever_less_often():
    """Advection holds the explicit steps back, and the corrector is no cure for that."""
    space = box((48, 48), dealias=1.5)
    w, x, y = space.field("w"), space.x, space.y
    fields = [w, space.field("psi"), space.field("tau", bases=())]
    equations = ["dt(w) - lap(w)/400 = -skew(grad(psi))@grad(w)", "lap(psi) - w + tau = 0", "integ(psi) = 0"]
    w["g"], counts = 2 * np.sin(x) * np.sin(y) - np.cos(2 * y), []
    start = w["c"].copy()
    for implicit in (None, False):
        w["c"], solver = start, solver_for(space, fields, equations, etd.ETDMS4)
        solver.sim_time = 0
        etd.evolve(solver, control := etd.Adaptive(solver, rtol=1e-3, implicit=implicit), stop_time=40, progress=False)
        counts.append(control.evaluations)
    assert counts[0] < 3 * counts[1]  # Trying again at once costs eight times as much.


@pytest.mark.parametrize("scheme", [etd.ETDRK2, etd.ETDRK4])
def test_runge_kutta_steps_turn_implicit_on_robertsons_reactions(scheme):
    rates = ["-0.04*u + 1e4*v*w", "0.04*u - 1e4*v*w - 3e7*v*v", "3e7*v*v"]
    solver, *fields = odes([f"dt({x}) = {rate}" for x, rate in zip("uvw", rates)], scheme, u=1, v=0, w=0)
    control, solver.stop_iteration = etd.Adaptive(solver), 3000
    assert etd.evolve(solver, control, stop_time=1e4, progress=False).finished and control.implicit_steps
    right_side = lambda t, y: [eval(rate, dict(zip("uvw", y))) for rate in rates]
    exact = solve_ivp(right_side, (0, 1e4), [1, 0, 0], "Radau", rtol=1e-7, atol=1e-14).y[:, -1]
    np.testing.assert_allclose([*map(scalar, fields)], exact, rtol=5e-3)


@pytest.mark.parametrize(
    ("equation", "options", "warns"),
    [
        ("dt(u) = (t - 12)*u", {}, True),
        ("dt(u) = (t - 12)*(u - d3.ave(u))", {}, True),
        ("dt(u) = (t - 12)*u", {"atol": 0, "rtol": 1e-6}, False),
        ("dt(u) = -4*u + np.exp(-(t - 24)**2)", {"max_dt": 0.1}, False),
    ],
)
def test_growth_back_from_below_the_default_atol_gets_a_warning(equation, options, warns, tmp_path, warnings_logged):
    for stop_time in (12, 24):
        solver, u, _ = scalar_problem(equation, start=(start := 1 + np.cos(np.arange(8) * np.pi / 4)))
        control = etd.Adaptive(solver, **options)
        etd.evolve(solver, control, stop_time=stop_time, output=tmp_path, resume=True, progress=False)
    assert ["u grows back from below its default atol" in x for x in warnings_logged()] == [True] * warns
    assert "atol" not in options or relative_error(grid(u), start) < 1e-2
