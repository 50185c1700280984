"""Jumps and pulses that meet output times, loops that switch a forcing on, and edits of a nearly uniform state."""

import numpy as np
import pytest
from scipy.integrate import quad

import dedalus_etdms as etd
from tests.support.problems import box, grid, march, run_to, solver_for


def relaxation(side, start=0.0, scheme=etd.ETDMS4):
    space = box((8,))
    u, f = space.field(), space.field("f")
    u["g"], f["g"] = start, 1
    step = lambda x: (1 + np.sign(x)) / 2
    return solver_for(space, [u], f"dt(u) + u = ({side})*f", scheme, f=f, H=step), u, f


@pytest.mark.parametrize(("time", "stops"), [(0.3, [0.3]), (0.7, [0.7]), (30, [])])
@pytest.mark.parametrize("handler", [False, True])
def test_a_jump_at_an_output_time(time, stops, handler):
    solver, u, _ = relaxation(f"1000*H(t - {time})")
    if handler:
        solver.evaluator.add_dictionary_handler(sim_dt=0.1).add_task(u)
    control = etd.Adaptive(solver, stops=stops)
    etd.evolve(solver, control, stop_time=time + 1, history_times=None if handler else 0.1, progress=False)
    np.testing.assert_allclose(grid(u), 1000 * (1 - np.exp(-1)), rtol=1e-9)


def test_an_output_time_in_the_middle_of_a_pulse():
    solver, u, _ = relaxation("(H(t - 30) - H(t - 31))*sin(np.pi*t)**2")
    solver.evaluator.add_dictionary_handler(sim_dt=0.5).add_task(u)
    run_to(32, etd.Adaptive(solver, rtol=1e-7, stops=[30, 31]))
    np.testing.assert_allclose(grid(u), quad(lambda t: np.sin(np.pi * t) ** 2 * np.exp(t - 32), 30, 31)[0], rtol=1e-6)


def loop(solver, stop_time, before=None, after=None, **options):
    control, solver.stop_sim_time = etd.Adaptive(solver, rtol=1e-5, **options), stop_time
    while solver.proceed:
        before and before(solver.sim_time)
        solver.step(control.compute_timestep())
        after and after()
    return control


@pytest.mark.parametrize("stops", [[], [30]])
def test_a_forcing_that_the_loop_switches_on_late(stops, warnings_logged):
    solver, u, f = relaxation("1")
    loop(solver, 35, lambda time: f.__setitem__("g", float(time >= 30)), stops=stops)
    np.testing.assert_allclose(grid(u), 1 - np.exp(-5), rtol=1e-9 if stops else 0.04)
    assert ["put that time in stops" in x for x in warnings_logged()] == [True] * (not stops)


def test_a_uniform_forcing_from_rest_is_followed_cheaply_and_in_silence(warnings_logged):
    solver, u, f = relaxation("1")
    assert loop(solver, 10, lambda time: f.__setitem__("g", np.sin(time))).accepted < 250 and not warnings_logged()
    np.testing.assert_allclose(grid(u), (np.sin(10) - np.cos(10) + np.exp(-10)) / 2, atol=1e-4)


@pytest.mark.parametrize("scheme", [etd.ETDMS4, etd.ETDMS(4, implicit=True)])
def test_edits_of_a_uniform_state_cost_little_and_take_effect(scheme):
    costs = []
    for edit in (0, 1e-12, 1e-5, 1e-3):
        solver, u, _ = relaxation("u + cos(t)*u", 1, scheme)
        control = loop(solver, 10, after=lambda: u.__setitem__("c", u["c"] * (1 + edit)))  # noqa: B023
        np.testing.assert_allclose(grid(u), np.exp(np.sin(10)) * (1 + edit) ** control.accepted, rtol=1e-3)
        costs.append(control.evaluations)
    assert costs[1] <= 1.5 * costs[0] and max(costs) <= 6 * costs[0]


@pytest.mark.parametrize(("order", "step"), [(2, 10), (4, 20)])
def test_long_implicit_steps_stay_in_their_well(order, step, warnings_logged):
    solver, u, _ = relaxation("2*u - u**3", 0.1, etd.ETDMS(order, implicit=True))
    for _ in range(10):
        solver.step(step)
        np.testing.assert_allclose(grid(u), 1, atol=0.05)
    assert not warnings_logged()


@pytest.mark.parametrize("scheme", [etd.ETDMS2, etd.ETDMS4])
def test_the_watch_is_silent_at_the_turning_points_of_a_forcing(scheme, warnings_logged):
    space = box((16,), dealias=1.5)
    u = space.field()
    u["g"] = 1 + 0.3 * np.sin(space.x)
    march(solver_for(space, [u], "dt(u) - lap(u) = cos(t) - u**3", scheme), [1 / 32] * 128)
    assert not warnings_logged()
