"""Implicit steps: their order, the long times that they reach, and the turns to them and back."""

import logging

import dedalus.public as d3
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.integrate import solve_ivp

import dedalus_etdms as etd
from dedalus_etdms.numerics.anderson import Anderson
from dedalus_etdms.parallel.ranks import Ranks
from dedalus_etdms.stepping.control.error_control import controller_for_parts
from dedalus_etdms.stepping.control.subdivision import ImplicitSteps
from dedalus_etdms.stepping.tolerance import Tolerance
from tests.support import walls
from tests.support.arrays import integrator_for, take
from tests.support.mixtures import FORMS, mixture, mixture_energy
from tests.support.problems import (
    box,
    grid,
    march,
    measured_order,
    nss_stabilizer,
    relative_error,
    run_to,
    scalar,
    solver_for,
    waves,
)


@given(st.integers(0, 1000), st.integers(1, 5))
def test_anderson_solves_a_linear_problem_in_as_many_steps_as_it_has_unknowns(seed, size):
    generator = np.random.default_rng(seed)
    matrix, fixed = np.eye(size) * 3 + generator.uniform(-0.3, 0.3, (size, size)), generator.standard_normal(size)
    mixer, iterate = Anderson([slice(0, size)], float, 6, Ranks(MPI.COMM_SELF)), np.zeros(size)
    mixer.start(np.ones(1))
    for _ in range(size + 3):  # The plain iteration diverges.
        mixer.image[:] = fixed + matrix @ iterate
        mixer.residual(iterate)
        mixer.mix(iterate)
    np.testing.assert_allclose(iterate, np.linalg.solve(np.eye(size) - matrix, fixed), atol=1e-7)


@pytest.mark.parametrize("order", [2, 3, 4])
@pytest.mark.parametrize("stiffness", [1, 1e4])
def test_order_on_plain_arrays_at_the_end_and_inside_a_step(order, stiffness):
    """The solution is cos(2t + phase). The stiff part of F couples the entries, and leaves their common mode slow."""
    rates, phases = np.array([0, 1, 2.0]), np.arange(3)
    exact = lambda t: np.cos(2 * t + phases)

    def forcing(u, t):
        error = u**3 + u - exact(t) ** 3 - exact(t)
        return rates * exact(t) - 2 * np.sin(2 * t + phases) - stiffness * (error - error.mean())

    def method(equation):
        return ImplicitSteps(equation, order, controller_for_parts(Tolerance(equation, 1e-5, [0])))

    def error(sizes):
        integrator, inside = integrator_for(rates, forcing, exact(0), method), np.empty(3)
        step = take(integrator, sizes)
        step.at_fraction(0.4, inside)
        at_end, time = integrator.state - exact(integrator.time), step.start_time + 0.4 * step.size
        return np.linalg.norm([at_end, inside - exact(time)])

    assert measured_order(error, 60, 3) > order - 0.2


def manufactured(scheme, kind):
    """u = cos(3t) f, with a diffusion on the right side that limits explicit steps to 1e-3 or less."""
    if kind == "walls":
        names = walls.interval(16)
        u, f = names["u"], names["f"]
        u["g"] = f["g"] = np.sin(np.pi * names["z"])
        equation = "dt(u) - uzz = -2000*(u + u**3 - cos(3*t)*f - (cos(3*t)*f)**3) + (np.pi**2*cos(3*t) - 3*sin(3*t))*f"
        return walls.build(names, "u tau1 tau2", [equation, "u(z=0) = 0", "u(z=1) = 0"], scheme), u, grid(f)
    space = box((32, 8))
    u, mu, f = space.field(), space.field("mu"), space.field("f")
    u["g"] = f["g"] = np.sin(space.x) * np.cos(space.y)
    potential, source = "u + u**3 - (cos(3*t)*f)**3", "(6*cos(3*t) - 3*sin(3*t))*f"
    if kind == "diagonal":
        return solver_for(space, [u], f"dt(u) - lap(u) = 2*lap({potential}) + {source}", scheme, f=f), u, grid(f)
    equations = [f"dt(u) - lap(mu) = {source}", f"mu - u = 2*({potential})"]
    return solver_for(space, [u, mu], equations, scheme, f=f), u, grid(f)


@pytest.mark.parametrize("order", [2, 3, 4])
@pytest.mark.parametrize("kind", ["diagonal", "block", "walls"])
def test_order_on_random_steps(order, kind):
    def error(steps):
        solver, u, shape = manufactured(etd.ETDMS(order, implicit=True), kind)
        march(solver, steps)
        return relative_error(grid(u), np.cos(3 * solver.sim_time) * shape)

    assert measured_order(error, 30, 1.3) > order - 0.3


def test_long_steps_are_subdivided_and_reach_the_equilibrium():
    reference, expected = mixture(etd.ETDMS4)
    run_to(900, etd.Adaptive(reference, rtol=1e-6))
    solver, u = mixture(etd.ETDMS(3, implicit=True))
    history = etd.evolve(solver, 100, stop_time=900).history
    assert relative_error(grid(u), grid(expected)) < 1e-4 and history["implicit"][1:].all()


def test_a_step_that_cannot_be_taken_names_the_remedy_and_loses_nothing():
    space = box((4,))
    u = space.field()
    solver = solver_for(space, [u], "dt(u) = u*u", etd.ETDMS(3, implicit=True))
    u["g"] = 1
    march(solver, [0.05] * 10)
    with pytest.raises(etd.StepSizeError, match=r"does not converge.*t = (0\.99|1\.00).*shorter steps"):
        solver.step(2)
    march(solver, [0.01] * 10)
    np.testing.assert_allclose(grid(u), 2.5, rtol=1e-3)


def metastable(shift):
    space = box((256,))
    u = space.field()
    equation = f"dt(u) + 0.18**2*lap(lap(u)) - {shift}*lap(u) = lap(u**3 - {1 + shift}*u)"
    u["g"] = np.cos(2 * space.x) + np.exp(np.cos(space.x + 0.1)) / 100
    return solver_for(space, [u], equation, etd.ETDMS4), u


@pytest.fixture(scope="module")
def merging_time():
    """When u(π) changes sign, by SciPy's Radau on the grid."""
    k = np.fft.fftfreq(256, 1 / 256) * (np.arange(256) != 128)
    laplacian = np.fft.ifft(-(k[:, None] ** 2) * np.fft.fft(np.eye(256), axis=0), axis=0).real
    apply = lambda values: np.fft.ifft(-(k**2) * np.fft.fft(values)).real
    centre = lambda t, u: u[128]
    centre.terminal = True
    (times,) = solve_ivp(
        lambda t, u: apply(u**3 - u - 0.18**2 * apply(u)),
        (0, 1e4),
        grid(metastable(0)[1]),
        "Radau",
        jac=lambda t, u: laplacian * (3 * u**2 - 1) - 0.18**2 * laplacian @ laplacian,
        events=centre,
        rtol=1e-7,
        atol=1e-7,
    ).t_events
    assert times[0] == pytest.approx(8318.63, rel=1e-4)
    return times[0]


@pytest.mark.parametrize(
    ("shift", "rtol", "implicit", "accuracy", "most"),
    [
        *((shift, rtol, None, accuracy, 8000) for shift in (0, 2) for rtol, accuracy in ((1e-6, 3e-3), (1e-4, 0.1))),
        (2, 1e-4, False, 0.03, 20000),  # Explicit steps alone must not freeze the layers.
    ],
)
def test_metastable_layers_merge_on_time(shift, rtol, implicit, accuracy, most, merging_time):
    solver, u = metastable(shift)
    control = etd.Adaptive(solver, rtol=rtol, implicit=implicit)
    while u["c"][::4].sum() > u["c"][2::4].sum() and control.evaluations < most:
        solver.step(control.compute_timestep())
    assert solver.sim_time == pytest.approx(merging_time, rel=accuracy) and control.evaluations < most


@pytest.mark.parametrize(("form", "dtype"), [*((form, float) for form in FORMS), ("diagonal", complex)])
def test_every_propagator_reaches_the_equilibrium_with_its_mass(form, dtype, caplog):
    caplog.set_level(logging.INFO, "dedalus_etdms")
    reference, expected = mixture(etd.ETDMS4, dtype=dtype)
    run_to(100, etd.Adaptive(reference, rtol=1e-7, implicit=False))
    solver, u = mixture(etd.ETDMS4, form, dtype=dtype)
    control = etd.Adaptive(solver, rtol=1e-5)
    run_to(100, control)
    assert relative_error(grid(u), grid(expected)) < 3e-4
    run_to(1e6, control)
    assert control.evaluations < 2500 and 0 < control.implicit_steps < control.accepted
    assert abs(grid(u).mean() - 0.1) < 1e-13
    assert sum("turns to implicit" in record.getMessage() for record in caplog.records) == 1


def test_between_walls_the_energy_falls_and_the_mass_stays():
    solver = walls.cahn_hilliard(etd.ETDMS4, shape=(24, 24), eps=0.02)
    mass, energy = d3.integ(solver.state[0]), walls.cahn_hilliard_energy(solver, 0.02)
    control, before = etd.Adaptive(solver), scalar(mass)
    history = etd.evolve(solver, control, stop_time=100, diagnostics={"energy": energy}, history_stride=1).history
    assert control.evaluations < 1500 and history["implicit"][-1] and scalar(mass) == pytest.approx(before, abs=1e-11)
    assert np.diff(history["energy"]).max() < 1e-5 * history["energy"][-1]


def test_the_energy_guard_holds_in_implicit_steps():
    solver, u = mixture(etd.ETDMS4, shape=(32, 32))
    control = etd.Adaptive(solver, rtol=1e-2, energy=mixture_energy(u))
    history = etd.evolve(solver, control, stop_time=1e6, history_stride=1).history
    assert np.diff(history["energy"]).max() <= 2e-13 * history["energy"][-1] and control.evaluations < 1500
    assert history["implicit"].sum() == control.implicit_steps > 20


def test_it_turns_implicit_and_back_as_the_stiffness_comes_and_goes():
    """F is stiff only for 10 < t < 30."""
    space = box((16,))
    u, f = space.field(), space.field("f")
    u["g"] = f["g"] = np.sin(space.x)
    stiffness = "1e4/(1 + np.exp(-3*(t - 13)))/(1 + np.exp(3*(t - 27)))"
    equation = f"dt(u) = -sin(t)*f - {stiffness}*(u - cos(t)*f)"
    solver = solver_for(space, [u], equation, etd.ETDMS4, f=f)
    control = etd.Adaptive(solver, rtol=1e-6)
    history = etd.evolve(solver, control, stop_time=16 * np.pi).history
    kinds = lambda start, stop: set(history["implicit"][(start < history["time"]) & (history["time"] < stop)])
    assert (kinds(0, 10), kinds(15, 25), kinds(33, 50)) == ({0}, {1}, {0})
    assert relative_error(grid(u), grid(f)) < 1e-4 and control.evaluations < 3000


@pytest.mark.parametrize("rtol", [1e-3, 1e-5, 1e-7])
def test_heat_with_the_diffusion_on_the_right_side(rtol):
    space = box((32, 32))
    u = space.field()
    u["g"] = np.sin(space.x) + np.cos(space.x + 3 * space.y) + np.sin(9 * space.y)
    control = etd.Adaptive(solver_for(space, [u], "dt(u) = lap(u)", etd.ETDMS4), rtol=rtol)
    run_to(3, control)
    exact = np.exp(-3) * np.sin(space.x) + np.exp(-30) * np.cos(space.x + 3 * space.y)
    assert relative_error(grid(u), exact) < 30 * rtol and control.evaluations < 1000


def test_each_field_gets_its_own_shift():
    space = box((16,))
    u, v, f = space.field(), space.field("v"), space.field("f")
    f["g"] = np.sin(space.x)
    u["g"], v["g"] = 1e6 * f["g"], f["g"]
    equations = ["dt(u) = 1e4*(lap(u) + 1e6*v) - 1e5*v", "dt(v) = -v/10"]
    control = etd.Adaptive(solver_for(space, [u, v], equations, etd.ETDMS4), rtol=1e-6)
    run_to(30, control)
    assert max(relative_error(x, np.exp(-3) * grid(f)) for x in (grid(u) / 1e6, grid(v))) < 3e-5
    assert control.evaluations < 700


def test_steps_grow_without_limit_at_a_uniform_state():
    model = etd.models.AllenCahn(shape=(16, 16), length=8, epsilon=1, mean=0.1)
    control = etd.Adaptive(model.problem.build_solver(etd.ETDMS4), energy=model)
    assert run_to(1e15, control).max() > 1e13 and control.evaluations < 700
    np.testing.assert_allclose(grid(model.u), 1, atol=1e-11)


def test_waves_stay_explicit_and_allocate_nothing():
    solver, _ = waves(etd.ETDMS4)
    control = etd.Adaptive(solver, rtol=1e-5)
    run_to(100, control)
    assert (
        control.evaluations <= 950 and not control.implicit_steps and not solver.timestepper.integrator.past.states.size
    )


def test_steps_of_the_users_own_in_the_implicit_phase(warnings_logged):
    reference, expected = mixture(etd.ETDMS4)
    run_to(400, etd.Adaptive(reference, rtol=1e-7))
    solver, u = mixture(etd.ETDMS4)
    control = etd.Adaptive(solver, rtol=1e-6, implicit=True, stops=[3, 3 + 1e-9])
    solver.stop_sim_time = 400
    while solver.sim_time < 400:
        solver.step(min(control.compute_timestep(), 7))
    assert relative_error(grid(u), grid(expected)) < 3e-5 and not warnings_logged()
    assert control.implicit_steps == control.accepted
    control.detach()
    march(solver, [1e-2] * 8)
    assert relative_error(grid(u), grid(expected)) < 3e-5


@pytest.mark.parametrize("fixed", [False, True])
def test_a_right_side_with_side_effects_stays_explicit(fixed, caplog):
    caplog.set_level(logging.INFO, "dedalus_etdms")
    space = box((8,))
    u = space.field()
    term = d3.GeneralFunction(space.dist, u.domain, (), np.float64, "g", lambda x: 100 * (1 - x["g"]), args=[u])
    solver = solver_for(space, [u], "dt(u) = term", etd.ETDMS(2, implicit=fixed), term=term)
    history = etd.evolve(solver, 1e-3 if fixed else etd.Adaptive(solver), stop_time=0.2 if fixed else 3).history
    assert not history["implicit"].any() and abs(grid(u) - 1).max() < 1e-3
    assert sum("stay explicit" in record.getMessage() for record in caplog.records) == 1


def test_combinations_that_are_refused():
    with pytest.raises(ValueError, match=r"implicit=True.*regularization"):
        etd.ETDMS(2, regularization=nss_stabilizer(1), implicit=True)
    with pytest.raises(ValueError, match=r"implicit=True.*regularization"):
        etd.Adaptive(mixture(etd.ETDMS(2, regularization=nss_stabilizer(1)))[0], implicit=True)
    for make in (lambda: etd.ETDMS(2, implicit="yes"), lambda: etd.Adaptive(mixture(etd.ETDMS2)[0], implicit="no")):
        with pytest.raises(ValueError, match="implicit must be"):
            make()


def flory_huggins():
    space = box((32, 32), length=16, dealias=1.5)
    u = space.field()
    u.fill_random("g", seed=1, distribution="uniform", low=0.45, high=0.55)
    density = u * np.log(u) + (1 - u) * np.log(1 - u) + 7 * u * (1 - u)
    flow = etd.GradientFlow(
        u, quadratic=d3.grad(u) @ d3.grad(u) / 2, nonlinear=density, mobility=u * (1 - u), conserved=True
    )
    return etd.Adaptive(flow.problem.build_solver(etd.ETDMS4))


def fast_oscillation(**options):
    space = box((4,))
    u = space.field()
    u["g"] = 1 + np.sin(space.x)
    return etd.Adaptive(solver_for(space, [u], "dt(u) = cos(1000*t)", etd.ETDMS4), **options)


@pytest.mark.parametrize(
    ("make", "stop_time", "message"),
    [
        (flory_huggins, 1000, "edge of a function's domain"),
        (lambda: etd.Adaptive(metastable(0)[0], implicit=False), 1e4, "Leave out implicit=False"),
        (lambda: fast_oscillation(max_dt=1e-6), 1e6, "max_dt"),
        (fast_oscillation, 1e9, "Loosen rtol"),
        (fast_oscillation, 100, None),
    ],
)
def test_a_run_that_crawls_gets_one_warning(make, stop_time, message, warnings_logged):
    control = make()
    control.solver.stop_sim_time = stop_time
    while control.evaluations < 13000:
        control.solver.step(control.compute_timestep())
    assert [message in warning for warning in warnings_logged()] == [True] * bool(message)


IMPLICIT_RUNS = {
    **{form: lambda form=form: mixture(etd.ETDMS4, form)[0] for form in ("diagonal", "block")},
    "walls": lambda: walls.cahn_hilliard(etd.ETDMS3, shape=(16, 20), eps=0.02),
    "fixed": lambda: mixture(etd.ETDMS(3, implicit=True))[0],
}


def carry_on(name, count, load=None, save=None):
    """The steps, which of them were implicit, and the field."""
    solver, steps, kinds = IMPLICIT_RUNS[name](), [], []
    choose = (lambda: 0.5) if name == "fixed" else etd.Adaptive(solver).compute_timestep
    if load:
        etd.load_checkpoint(solver, load)
    while len(steps) < count:
        steps.append(choose())
        if save and sum(kinds) == 12:
            etd.save_checkpoint(solver, save)
            count, save = len(steps) + 19, None
        solver.step(steps[-1])
        kinds.append(solver.timestepper.integrator.memory.last_was_implicit)
    return steps, kinds, grid(solver.state[0])


def whole_and_resumed(directory):
    return {
        x: (carry_on(x, 999, save=f"{directory}/two-{x}.h5"), carry_on(x, 20, f"{directory}/{x}.h5"))
        for x in IMPLICIT_RUNS
    }


def test_ranks_and_restarts_take_the_same_implicit_steps(on_ranks, tmp_path):
    serial = {name: carry_on(name, 999, save=tmp_path / f"{name}.h5") for name in IMPLICIT_RUNS}
    for name, parallel in on_ranks(2, whole_and_resumed, str(tmp_path))[1].items():
        steps, kinds, field = serial[name]
        assert kinds[-20] and len(steps) < 999
        for other in (
            *parallel,
            carry_on(name, 20, tmp_path / f"{name}.h5"),
            carry_on(name, 20, tmp_path / f"two-{name}.h5"),
        ):
            assert other[0] == steps[-len(other[0]) :] and other[1] == kinds[-len(other[0]) :], name
            # Between walls the propagator's round-off is 1e-13, and an iteration amplifies it by the stiffness.
            assert relative_error(other[2], field) < (1e-7 if name == "walls" else 1e-9), name
