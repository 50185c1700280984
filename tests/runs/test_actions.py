"""Events together with edits, actions, algebraic variables and constraints."""

from itertools import product

import dedalus.public as d3
import numpy as np
import pytest

import dedalus_etdms as etd
from tests.support import walls
from tests.support.outputs import snapshots_in
from tests.support.problems import box, grid, odes, scalar, solver_for

QUIET = {"progress": False}
SCHEMES = [etd.ETDMS4, etd.ETDRK4, etd.ETDMS(3, implicit=True)]
#: A ball that is dropped from 1 under a gravity of 2, and loses half its speed at each bounce.
BOUNCES = 3 - 2.0 ** (1 - np.arange(60))


def ball(scheme=etd.ETDMS4, floor=0):
    return odes(["dt(z) - v = 0", "dt(v) = -2"], scheme, z=1 + floor, v=0)


def steps_for(solver, how, dt=0.01):
    return etd.Adaptive(solver, rtol=1e-8) if how == "adaptive" else dt


@pytest.mark.parametrize("direction", [0, -1])
@pytest.mark.parametrize(("stop_time", "floor"), [(4, 0), (1e6, 0), (1e3, 5)])
def test_a_ball_bounces_between_runs(direction, stop_time, floor):
    solver, z, v = ball(floor=floor)
    control, times = etd.Adaptive(solver), []
    for _ in range(10):
        events = {"floor": etd.Event(z - floor, direction=direction)}
        times += etd.evolve(solver, control, stop_time=stop_time, events=events, **QUIET).events["floor"]
        v["g"] *= -0.5
    np.testing.assert_allclose(times, BOUNCES[:10], rtol=1e-7)


@pytest.mark.parametrize(("scheme", "how"), [*product(SCHEMES, [0.013, "adaptive"]), *product(SCHEMES[:2], [100.0])])
def test_a_ball_bounces_by_an_action_until_the_bounces_pile_up(scheme, how):
    solver, z, v = ball(scheme)
    times = []

    def bounce(solver):
        times.append(solver.sim_time)
        assert abs(scalar(z)) < 1e-8
        v["g"] *= -0.5

    events = {"floor": etd.Event(z, direction=-1, terminal=False, action=bounce)}
    with pytest.raises(etd.StepSizeError, match=r"'floor' pile up at t = (2\.9999|3)"):
        etd.evolve(solver, steps_for(solver, how, how), stop_time=200, events=events, **QUIET)
    np.testing.assert_allclose(times, BOUNCES[: len(times)], rtol=1e-7)
    assert len(times) > 20 and abs(scalar(z)) < 1e-8


def test_a_short_flight_at_the_start_of_a_long_step():
    solver, z, v = ball()
    z["g"], v["g"] = -1e-9, 1e-3
    run = etd.evolve(solver, 1e3, stop_time=1e3, events={"up and down": etd.Event(z, terminal=False)}, **QUIET)
    np.testing.assert_allclose(run.events["up and down"], np.sort(np.roots([-1, 1e-3, -1e-9])), rtol=1e-6)


def thermostat(how):
    """u′ = a − u, where the heating a goes off at u = 0.6 and on at 0.4."""
    space = box((4, 4))
    u, a = space.field(), space.field("a")
    u["g"], a["g"] = 0.4, 1
    solver = solver_for(space, [u], "dt(u) + u = a", etd.ETDMS4, a=a)
    switch = lambda value: lambda solver: a.__setitem__("g", value)
    events = {
        "off": etd.Event(d3.ave(u) - 0.6, direction=1, terminal=False, action=switch(0)),
        "on": etd.Event(lambda: grid(u).mean() - 0.4, direction=-1, terminal=False, action=switch(1)),
    }
    return etd.evolve(solver, steps_for(solver, how), stop_time=3, events=events, **QUIET).events


@pytest.mark.parametrize("how", ["fixed", "adaptive"])
def test_actions_switch_a_parameter(how, on_ranks, warnings_logged):
    for events in (thermostat(how), *on_ranks(2, thermostat, how)):
        np.testing.assert_allclose(events["off"], np.log(1.5) * np.array([1, 3, 5, 7]), rtol=1e-8)
        np.testing.assert_allclose(events["on"], np.log(1.5) * np.array([2, 4, 6]), rtol=1e-8)
    assert not warnings_logged()


@pytest.mark.parametrize("how", [0.1, 0.07, "adaptive"])
def test_all_events_that_coincide_are_told(how):
    solver, u = odes("dt(u) + u = 0", etd.ETDMS4, u=1)
    level = np.exp(-0.5)
    events = {
        "square": etd.Event(u * u - level**2),
        "logarithm": etd.Event(lambda: np.log(scalar(u)) + 0.5),
        "clock": etd.Event(solver.problem.time - 0.5),
        "plain": etd.Event(u - level, terminal=False),
    }
    steps = steps_for(solver, how, how)
    run = etd.evolve(solver, steps, stop_time=1, events=events, **QUIET)
    assert run.stopped_by == "square" and run.events == {name: [solver.sim_time] for name in events}
    assert solver.sim_time == pytest.approx(0.5, abs=1e-9)
    assert not any(etd.evolve(solver, steps, stop_time=1, events=events, **QUIET).events.values())


def test_an_edit_sets_off_an_event_whose_action_sets_off_another():
    solver, u, v = odes(["dt(u) + u = 0", "dt(v) = 0"], etd.ETDMS4, u=1, v=0)
    calls = []

    def dose(solver):
        calls.append(solver.sim_time)
        u["g"] += 2 * (solver.iteration == 5)

    events = {
        "full": etd.Event(v - 0.5),
        "high": etd.Event(u - 2, terminal=False, action=lambda solver: v.__setitem__("g", 1)),
    }
    run = etd.evolve(solver, 0.1, stop_time=1, callback=dose, events=events, **QUIET)
    assert run.events == {"full": [0.5], "high": [0.5]} and run.stopped_by == "full"
    np.testing.assert_allclose([calls, run.history["time"][1:]], [[0.1, 0.2, 0.3, 0.4, 0.5]] * 2)
    assert scalar(u) == pytest.approx(np.exp(-0.5) + 2)


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize(("scheme", "edge"), [*((x, 0) for x in SCHEMES), (etd.ETDMS4, 100), (etd.ETDRK4, 100)])
@pytest.mark.parametrize("how", ["fixed", "adaptive"])
def test_an_event_where_the_right_side_ends(scheme, how, edge):
    solver, u = odes(f"dt(u) = -1 - np.sqrt(u - {edge})", scheme, u=1 + edge)
    steps = etd.Adaptive(solver, rtol=1e-10) if how == "adaptive" else 0.002
    run = etd.evolve(solver, steps, stop_time=1, events={"dry": etd.Event(u - edge)}, **QUIET)
    assert run.events["dry"] == [pytest.approx(2 - 2 * np.log(2), abs=1e-6 if how == "adaptive" else 1e-4)]


@pytest.mark.parametrize(("right_side", "end"), [("-np.sqrt(u)", [2]), ("-1/u", [0.5]), ("-np.sqrt(u)**2", [])])
def test_other_ways_to_reach_zero_or_only_approach_it(right_side, end):
    solver, u = odes(f"dt(u) = {right_side}", etd.ETDMS4, u=1)
    run = etd.evolve(solver, etd.Adaptive(solver, rtol=1e-8), stop_time=26, events={"dry": etd.Event(u)}, **QUIET)
    assert run.events["dry"] == pytest.approx(end, abs=1e-4)


@pytest.mark.parametrize("how", ["fixed", "adaptive"])
def test_the_pressure_is_solved_for_at_the_start_and_after_an_edit(how, tmp_path):
    """In the Taylor-Green vortex the mean square of p is A⁴/16, where A decays at the rate 0.2."""
    space = box((12, 12), dealias=1.5)
    w, p, tau = space.vector(), space.field("u"), space.field("tau", ())
    w["g"] = np.array([np.sin(space.x) * np.cos(space.y), -np.cos(space.x) * np.sin(space.y)])
    equations = ["dt(w) + grad(u) - 0.1*lap(w) = -w@grad(w)", "div(w) + tau = 0", "integ(u) = 0"]
    solver, square, seen = solver_for(space, [w, p, tau], equations, etd.ETDRK4), d3.ave(p * p), []

    def stir(solver):
        w["g"] *= 2

    events = {
        "weak": etd.Event(square - 1 / 32, direction=-1, terminal=False, action=stir),
        "strong": etd.Event(square - 0.4, action=lambda solver: seen.append(scalar(square))),
    }
    options = {"events": events, "diagnostics": {"square": square}, "output": tmp_path}
    run = etd.evolve(solver, steps_for(solver, how), stop_time=2, **options, **QUIET)
    assert run.events["weak"] == run.events["strong"] == [pytest.approx(np.log(2) / 0.8, rel=1e-6)]
    np.testing.assert_allclose([*run.history["square"][[0, -1]], *seen], [1 / 16, 0.5, 0.5], rtol=1e-6)
    np.testing.assert_allclose((snapshots_in(tmp_path)[2] ** 2).mean(axis=(1, 2)), [1 / 16, 0.5], rtol=1e-6)


def test_an_algebraic_variable_between_walls_is_in_the_first_record():
    names = walls.interval(24)
    equations = ["dt(v) + v = 0", "uzz = -v", "u(z=0) = 0", "u(z=1) = 0"]
    names["v"]["g"] = np.sin(np.pi * names["z"])
    solver = walls.build(names, "u v tau1 tau2", equations, etd.ETDMS2)
    history = etd.evolve(solver, 0.1, stop_time=0.1, diagnostics={"middle": names["u"](z=0.5)}, **QUIET).history
    assert history["middle"][0] == pytest.approx(np.pi**-2, rel=1e-10)


def test_events_and_records_keep_a_constraint():
    space = etd.Box((16,), 6, dealias=2)
    start = lambda x: 1 + np.cos(np.pi * x / 3) / 2
    u, potential = space.field("u", start), space.field("V", lambda x: np.sin(np.pi * x / 3))
    norm = space.integ(u**2)
    flow = etd.GradientFlow(
        u, quadratic=d3.grad(u) @ d3.grad(u) / 2, nonlinear=potential * u**2 + u**4, constraints=norm
    )
    solver = flow.problem.build_solver(etd.ETDMS4)
    control, options = etd.Adaptive(solver, energy=flow), {"history_times": 0.01, "diagnostics": {"norm": norm}}
    for level in (1.75, 1.6, 1.45):
        etd.start_over(solver)
        space.assign(u, start)
        events = {"level": etd.Event(d3.ave(u**4) - level)}
        runs = [etd.evolve(solver, control, stop_time=1, events=events, **options, **QUIET) for _ in range(2)]
        assert [len(run.events["level"]) for run in runs] == [1, 0]
        np.testing.assert_allclose(np.concatenate([run.history["norm"] for run in runs]), 6.75, rtol=1e-13)
