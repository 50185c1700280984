"""Error control: accuracy, landing, the energy guard, and every way in which it must not fail."""

import dedalus.public as d3
import h5py
import numpy as np
import pytest
import scipy.fft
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
    solver_for,
    waves,
)


def scalar_problem(equation, scheme=etd.ETDMS4, start=0.0, **names):
    space = box((8,))
    u, a = space.field(), space.field("a", ())
    solver = solver_for(space, [u], equation, scheme, a=a, **names)
    u["g"] = start
    return solver, u, a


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


@pytest.mark.parametrize("guarded", [True, False])
def test_energy_guard_fires_and_holds(guarded):
    solver, u = waves(etd.ETDMS4)
    energy = nss_energy(u, 0.005) if guarded else None
    control = etd.Adaptive(solver, rtol=1e-2, vary_order=False, implicit=False, energy=energy)
    k = 0.5 * np.fft.fftfreq(128, 1 / 128)
    energies = []

    def record():
        modes, half = scipy.fft.rfft2(grid(u)), k[:65]
        ux, uy, lap = (scipy.fft.irfft2(f * modes) for f in (1j * k[:, None], 1j * half, k[:, None] ** 2 + half**2))
        energies.append(np.mean(0.0025 * lap**2 - np.log1p(ux**2 + uy**2) / 2))

    run_to(100, control, record)
    assert (np.diff(energies) <= 1e-12 * np.abs(energies[1:])).all() == guarded
    assert (control.energy_rejections > 0) == guarded


@pytest.mark.parametrize(
    ("equation", "start"), [("dt(u) - lap(u) = 1", 1), ("dt(u) - lap(u) = 1", -1), ("dt(u) - u = 0", 1)]
)
@pytest.mark.parametrize("vary_order", [True, False])
def test_energy_of_another_flow(equation, start, vary_order):
    solver, u, _ = scalar_problem(equation, start=start)
    with pytest.raises(etd.EnergyRiseError, match="not a gradient flow"):
        run_to(5, etd.Adaptive(solver, energy=d3.integ(1 + u**2), vary_order=vary_order))
    assert solver.iteration < 1000


@pytest.mark.parametrize("start", [0.5, 1 + 1e-9])
def test_energy_guard_rests_at_an_equilibrium_of_energy_zero(start):
    solver, u, _ = scalar_problem("dt(u) - lap(u) + 2*u = 3*u - u**3", start=start)
    assert len(run_to(1e4, etd.Adaptive(solver, energy=d3.integ(u**4 / 4 - u**2 / 2 + 0.25)))) < 400
    np.testing.assert_allclose(grid(u), 1, atol=1e-7)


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


@pytest.mark.parametrize("compile", [True, False])
def test_trials_change_nothing(compile):
    solver, u = film(etd.ETDMS(3, compile=compile), dealias=1.5)
    control = etd.Adaptive(solver, initial_dt=1, vary_order=False)
    before = u["c"].copy()
    step = control.compute_timestep()
    evaluations = control.evaluations
    assert solver.sim_time == 0 and u["g"].shape == (16, 16) and relative_error(u["c"], before) < 1e-14
    assert control.compute_timestep() == step
    solver.step(step)
    assert control.evaluations == evaluations


def test_smaller_steps_than_offered(warnings_logged):
    solver, u, _ = scalar_problem("dt(u) = -u*u", start=1)
    control = etd.Adaptive(solver, rtol=1e-7)
    solver.stop_sim_time = 3
    while solver.proceed:
        solver.step(min(control.compute_timestep(), 1e-15 if solver.iteration == 100 else 0.02))
    np.testing.assert_allclose(grid(u), 0.25, rtol=2e-6)
    assert solver.sim_time == 3 and solver.iteration < 230 and not warnings_logged()


@pytest.mark.parametrize("edited", ["state", "parameter"])
def test_edits_between_offer_and_step(edited, warnings_logged):
    solver, u, a = scalar_problem("dt(u) = -a*u", start=1)
    a["g"] = 1
    control = etd.Adaptive(solver, rtol=1e-6)
    run_to(1, control)
    solver.stop_sim_time = 9
    step = control.compute_timestep()
    if edited == "state":
        u["g"] = 7
    else:
        a["g"] = 30
    solver.step(step)
    assert grid(u)[0] == pytest.approx(7 * np.exp(-step), rel=1e-6) if edited == "state" else grid(u)[0] < 0.3
    assert ["fails the tolerance" in message for message in warnings_logged()] == [True] * (edited == "parameter")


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


@pytest.mark.parametrize(
    "bad",
    [{"rtol": -1}, {"atol": {"w": 1}}, {"atol": np.nan}, {"initial_dt": 0}, {"min_dt": 2, "max_dt": 1}, {"max_dt": 0},
     {"energy": 3}, {"stops": 3}, {"stops": [np.nan]}, {"vary_order": "no"}],
)  # fmt: skip
def test_bad_arguments(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        etd.Adaptive(scalar_problem("dt(u) = 0")[0], **bad)


def test_solvers_that_cannot_be_controlled():
    with pytest.raises(ValueError, match="ETDMS scheme"):
        etd.Adaptive(film(d3.SBDF2)[0])
    with pytest.raises(ValueError, match="max_ratio"):
        etd.Adaptive(film(etd.ETDMS(2, regularization=nss_stabilizer(0.1, max_ratio=1)))[0])
    with pytest.raises(ValueError, match="vary_order"):
        etd.Adaptive(film(etd.ETDMS(2, regularization=nss_stabilizer(0.1)))[0], vary_order=True)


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


def riccati_error(solver, u):
    return abs(grid(u) - 1 / (1 + solver.sim_time)).max()


@pytest.mark.parametrize("controller", [etd.Adaptive, etd.EulerComparison])
def test_a_controller_acts_only_between_its_first_offer_and_detach(controller, warnings_logged):
    solver, u, _ = scalar_problem("dt(u) = -u*u", start=1)
    control = controller(solver)
    march(solver, [0.01] * 100)
    assert riccati_error(solver, u) < 4e-8 and control.accepted == 0
    solver.step(control.compute_timestep())
    control.detach()
    march(solver, [0.01] * 100)
    assert riccati_error(solver, u) < 4e-8 and control.accepted == 1 and not warnings_logged()
    solver.step(control.compute_timestep())
    assert control.accepted == 2


@pytest.mark.parametrize("timestep", [0.01, [0.01] * 100])
def test_evolve_takes_given_steps_at_full_order(timestep, warnings_logged):
    solver, u, _ = scalar_problem("dt(u) = -u*u", start=1)
    control = etd.Adaptive(solver, energy=d3.integ(u**3))
    control.compute_timestep()
    history = etd.evolve(solver, timestep, stop_time=1, history_stride=1).history
    assert riccati_error(solver, u) < 4e-8 and set(history["order"][1:]) == {4}
    assert control.accepted == 0 and "energy" in history and not warnings_logged()


def test_any_number_of_clients_register_scalars():
    solver, u = film(etd.ETDMS(2, regularization=nss_stabilizer(0.1)))
    expressions = {"mean square": d3.ave(u**2), "energy": nss_energy(u, 0.1), "fourth": d3.integ(u**4)}
    solver.timestepper.register_scalar("mean square", expressions["mean square"])
    control = etd.Adaptive(solver, energy=expressions["energy"])
    run_to(1e-3, control)
    solver.timestepper.register_scalar("fourth", expressions["fourth"])
    run_to(2e-3, control)
    assert solver.timestepper.integrator.memory.scalars == pytest.approx(
        {name: scalar(x) for name, x in expressions.items()}
    )
    control.detach()
    solver.step(1e-5)
    assert set(solver.timestepper.integrator.memory.scalars) == {"mean square", "fourth"}


def test_a_pulse_that_vanishes_at_both_its_stops_is_seen():
    space = box((4,))
    u, pulse = space.field(), "np.sin(np.pi*(t - 5))**4*(np.sign(t - 5) - np.sign(t - 6))/2"
    solver = solver_for(space, [u], f"dt(u) = {pulse}", etd.ETDMS4)
    u["g"] = 1
    etd.evolve(solver, etd.Adaptive(solver, stops=[5, 6], rtol=1e-6), stop_time=10, progress=False)
    assert grid(u) == pytest.approx(1 + 3 / 8, rel=1e-4)


def test_the_guard_allows_for_round_off_in_an_energy_whose_terms_cancel():
    space = box((12, 12))
    u = space.field()
    solver = solver_for(space, [u], "dt(u) - lap(u) = u - u**3", etd.ETDMS4)
    u["g"] = 1 + 1e-7 * np.sin(space.x + 1) * np.cos(space.y)
    control = etd.Adaptive(solver, energy=d3.integ(d3.grad(u) @ d3.grad(u) / 2 + u**4 / 4 - u**2 / 2 + 1 / 4))
    assert etd.evolve(solver, control, stop_time=100, progress=False).finished and control.evaluations < 1000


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


@pytest.mark.parametrize("constrained", [False, True])
def test_the_guard_costs_little_while_a_callback_drives_the_energy(constrained):
    results = []
    for guarded in (False, True):
        space = etd.Box((16,), 6, dealias=2)
        u, potential = space.field("u", lambda x: 1 + np.cos(np.pi * x / 3) / 2), space.field("V")
        drive = lambda solver, s=space, v=potential: s.assign(v, lambda x: np.sin(np.pi * x / 3 + solver.sim_time))
        density = {"quadratic": d3.grad(u) @ d3.grad(u) / 2, "nonlinear": potential * u**2 + u**4}
        flow = etd.GradientFlow(u, **density, constraints=[space.integ(u**2)] * constrained)
        drive(solver := flow.problem.build_solver(etd.ETDMS4))
        control, solver.stop_iteration = etd.Adaptive(solver, rtol=1e-5, energy=flow if guarded else None), 1000
        assert etd.evolve(solver, control, stop_time=4, callback=drive, progress=False).finished
        results.append((control.evaluations, grid(u)))
    assert results[1][0] < 1.3 * results[0][0] and relative_error(results[1][1], results[0][1]) < 1e-4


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
