"""Forcing that the loop sets, that jumps, or that is noise."""

import dedalus.public as d3
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dedalus_etdms as etd
from tests.support import walls
from tests.support.problems import box, grid, march, relative_error, run_to, solver_for

SCHEMES = [*map(etd.ETDMS, range(1, 7)), etd.ETDRK4, etd.ETDMS(3, implicit=True), etd.ETDMS(4, compile=False)]


def relaxation(scheme, right_side="f", shape=(4,), **names):
    space = box(shape)
    u, f = space.field(), space.field("f")
    return solver_for(space, [u], f"dt(u) + u = {right_side}", scheme, f=f, **names), u, f


def held_response(levels, step):
    """Of u′ + u = f, from rest."""
    return sum(level * -np.expm1(-step) * np.exp(-step * age) for age, level in enumerate(levels[::-1]))


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("before", "length"), [(0, 1), (1, 2), (10, 1), (10, 2), (10, 4)])
def test_a_pulse_of_a_few_steps(scheme, before, length):
    solver, u, f = relaxation(scheme)
    for level in (levels := [0] * before + [1] * length + [0] * 9):
        f["g"] = level
        solver.step(0.01)
    np.testing.assert_allclose(grid(u), held_response(levels, 0.01), rtol=1e-6)


@settings(max_examples=25)
@given(st.lists(st.integers(1, 7), min_size=2, max_size=6), st.integers(2, 6))
def test_any_sequence_of_switches_is_held(lengths, order):
    solver, u, f = relaxation(etd.ETDMS(order))
    for level in (levels := [index % 2 for index, length in enumerate(lengths) for _ in range(length)]):
        f["g"] = level
        solver.step(0.1)
    np.testing.assert_allclose(grid(u), held_response(levels, 0.1), rtol=1e-10)


@pytest.mark.parametrize("order", [2, 4, 6])
@pytest.mark.parametrize("shape", [(), (64,)], ids=["one number", "field"])
def test_white_noise_is_held(order, shape):
    """The result is that of the held noise, whose variance is tanh(½)/½ = 0.92 of the true one at λ dt = 1."""
    space, generator = box((64,)), np.random.default_rng(order)
    u, f = space.field(), space.field("f", space.bases[: len(shape)])
    solver, levels = solver_for(space, [u], "dt(u) + u = f", etd.ETDMS(order), f=f), []
    for count in range(300):
        f["g", 1] = generator.standard_normal(shape)
        f["c"]
        levels.append(grid(f))
        solver.step(1)
        if count > 30:
            np.testing.assert_allclose(grid(u), held_response(levels, 1) + 0 * space.x, atol=1e-9)
    assert solver.timestepper.rhs.evaluations < 4 * 300


def test_a_random_function_is_not_extrapolated(warnings_logged):
    space, generator = box((256,)), np.random.default_rng(0)
    u = space.field()
    noise = d3.GeneralFunction(space.dist, u.domain, (), np.float64, "g", lambda: generator.standard_normal(256))
    solver, variances = solver_for(space, [u], "dt(u) + u = noise", etd.ETDMS4, noise=noise), []
    for _ in range(100):
        solver.step(1)
        variances.append(grid(u).var())
    assert np.mean(variances[10:]) == pytest.approx(np.tanh(0.5), rel=0.05)
    assert ["random" in message for message in warnings_logged()] == [True]


def driven(scheme, locked=False):
    """u′ + u − 0.1Δu = cos t sin x. Returns the solver, a function that sets the forcing, and one for the error."""
    space = box((8, 8))
    u, f = space.field(), space.field("f")
    f = d3.Grid(f).evaluate() if locked else f
    solver = solver_for(space, [u], "dt(u) + u - 0.1*lap(u) = f/2", scheme, f=f)

    def set_forcing():
        f["g"] = 2 * np.cos(solver.sim_time) * np.sin(space.x)

    def error():
        t = solver.sim_time
        return relative_error(
            grid(u), (1.1 * np.cos(t) + np.sin(t) - 1.1 * np.exp(-1.1 * t)) / 2.21 * np.sin(space.x + np.zeros(8))
        )

    return solver, set_forcing, error


@pytest.mark.parametrize(
    ("scheme", "options", "locked"),
    [
        (etd.ETDMS4, {"rtol": 1e-3}, False),
        (etd.ETDMS4, {"rtol": 1e-5}, True),
        (etd.ETDMS4, {"rtol": 1e-8}, False),
        (etd.ETDMS(4, compile=False), {"rtol": 1e-5}, False),
        (etd.ETDMS4, {"rtol": 1e-5, "implicit": True}, False),
        (etd.ETDRK4, {"rtol": 1e-5}, False),
    ],
)
@pytest.mark.parametrize("before_offer", [True, False])
def test_smooth_forcing_under_error_control(scheme, options, locked, before_offer, warnings_logged):
    solver, set_forcing, error = driven(scheme, locked)
    control = etd.Adaptive(solver, **options)
    solver.stop_sim_time = 20
    set_forcing()
    while solver.sim_time < 20:
        if before_offer:
            set_forcing()
        step = control.compute_timestep()
        set_forcing()
        solver.step(step)
    assert error() < 100 * options["rtol"] and solver.iteration < 30 * options["rtol"] ** -0.25
    assert not (before_offer and warnings_logged())


@pytest.mark.parametrize("scheme", [etd.ETDMS4, etd.ETDRK4, etd.ETDMS(4, implicit=True)])
def test_smooth_forcing_keeps_the_order_of_fixed_steps(scheme):
    solver, set_forcing, error = driven(scheme)
    for _ in range(400):
        set_forcing()
        solver.step(0.05)
    assert error() < 1e-5


def test_a_step_that_missed_by_far_is_reported(warnings_logged):
    solver, set_forcing, _ = driven(etd.ETDMS4)
    control = etd.Adaptive(solver, rtol=1e-6, initial_dt=1)
    for _ in range(60):
        set_forcing()
        solver.step(control.compute_timestep())
    assert ["missed the tolerance" in message for message in warnings_logged()] == [True]


@pytest.mark.parametrize("source", ["field", "number", "each call", "each step"])
@pytest.mark.parametrize("start", [0, 1])
def test_noise_under_error_control_is_named_early(source, start):
    space, generator = box((16,)), np.random.default_rng(1)
    u, f = space.field(), space.field("f", () if source == "number" else space.bases)
    draw = lambda: (generator if source == "each call" else np.random.default_rng(solver.iteration)).standard_normal(16)
    noise = d3.GeneralFunction(space.dist, u.domain, (), np.float64, "g", draw) if "each" in source else f
    solver = solver_for(space, [u], "dt(u) + u = noise", etd.ETDMS4, noise=noise)
    u["g"] = start * np.sin(space.x)
    control = etd.Adaptive(solver)
    with pytest.raises(etd.UnsupportedProblemError, match=r"white noise.*fixed steps"):
        for _ in range(150):
            f["g"] = generator.standard_normal(f["g"].shape)
            solver.step(control.compute_timestep())
    assert solver.sim_time < 1


@pytest.mark.parametrize("adaptive", [False, True])
def test_a_parameter_set_before_a_load_is_as_one_set_after_it(adaptive, tmp_path):
    results = []
    for order in ("save", "set load", "load set"):
        solver, u, f = relaxation(etd.ETDMS4, "f - u**3")
        f["g"] = 1
        timestep = etd.Adaptive(solver, rtol=1e-7) if adaptive else 0.05
        if order == "save":
            etd.evolve(solver, timestep, stop_time=1)
            etd.save_checkpoint(solver, tmp_path / "saved.h5")
        for action in order.replace("save", "set").split():
            if action == "load":
                etd.load_checkpoint(solver, tmp_path / "saved.h5")
            else:
                f["g"] = 2
        etd.evolve(solver, timestep, stop_time=1.5)
        results.append(grid(u))
    np.testing.assert_allclose(results[1:], [results[0]] * 2, rtol=1e-13)


def driven_run(count, load=None, save=None):
    solver, set_forcing, error = driven(etd.ETDMS4)
    control, steps = etd.Adaptive(solver, rtol=1e-6, initial_dt=1e-4), []
    if load:
        etd.load_checkpoint(solver, load)
    while solver.iteration < count:
        if save and solver.iteration == 50:
            etd.save_checkpoint(solver, save)
        set_forcing()
        steps.append(control.compute_timestep())
        solver.step(steps[-1])
    return steps[-20:], error()


def test_forcing_that_the_loop_sets_across_ranks_and_a_checkpoint(on_ranks, tmp_path):
    steps, error = driven_run(70, save=tmp_path / "saved.h5")
    for other_steps, other_error in on_ranks(2, driven_run, 70, str(tmp_path / "saved.h5")):
        assert other_steps == steps and other_error == pytest.approx(error, rel=1e-6)


#: Switches at `a`: one that is off there, one that is on there, and one that is half on.
SWITCHES = {
    "<": "(sign(t - {a}) + sign(t - {a})**2)/2",
    "≤": "(1 + (sign(t - {a}) - sign(t - {a})**2)/2)",
    "½": "(1 + sign(t - {a}))/2",
}


@pytest.mark.parametrize("switch", SWITCHES)
@pytest.mark.parametrize("scheme", [etd.ETDMS4, etd.ETDRK4, etd.ETDMS(2, implicit=True)])
@pytest.mark.parametrize("stops", [[30], []], ids=["declared", "found"])
def test_a_jump_from_rest(switch, scheme, stops, warnings_logged):
    solver, u, _ = relaxation(scheme, "1000*" + SWITCHES[switch].format(a=30), sign=np.sign)
    control = etd.Adaptive(solver, rtol=1e-6, stops=stops)
    run_to(31, control)
    np.testing.assert_allclose(grid(u), 1000 * (1 - np.exp(-1)), rtol=3e-5)
    assert control.evaluations < 900 and not warnings_logged()


@pytest.mark.parametrize(
    ("pulse", "gain"),
    [*((f"{SWITCHES[a].format(a=30)}*(1 - {SWITCHES[b].format(a=30.5)})", 1) for a, b in ("<≤", "≤<")),
     ("sin(2*np.pi*t)**2*(1 + sign(t - 30))*(1 - sign(t - 30.5))/4", 0.5 * 16 * np.pi**2 / (1 + 16 * np.pi**2))],
)  # fmt: skip
def test_a_pulse_between_two_stops(pulse, gain):
    solver, u, _ = relaxation(etd.ETDMS4, pulse, sign=np.sign)
    run_to(31, etd.Adaptive(solver, rtol=1e-6, stops=[30, 30.5]))
    np.testing.assert_allclose(grid(u), gain * (1 - np.exp(-0.5)) * np.exp(-0.5), rtol=3e-5)


@pytest.mark.parametrize(
    ("forcing", "exact"),
    [
        ("(t - 30 + abs(t - 30))/2", 9 + np.exp(-10)),
        ("(sign(t) + sign(t)**2)/2", 1 - np.exp(-40)),
        ("sign(sin(np.pi*t))", -np.tanh(0.5) * (1 - np.exp(-40))),
    ],
    ids=["kink", "at the start", "square wave"],
)
def test_other_things_that_are_not_declared(forcing, exact):
    solver, u, _ = relaxation(etd.ETDMS4, forcing, sign=np.sign)
    control = etd.Adaptive(solver, rtol=1e-6, max_dt=0.7)
    run_to(40, control)
    np.testing.assert_allclose(grid(u), exact, rtol=3e-5)
    assert control.evaluations < 4000


def test_wall_data_that_jumps():
    names = walls.interval(24)
    equations = ["dt(u) - uzz = 0", "u(z=0) = 0", "u(z=1) = (1 + np.sign(t - 2))/2"]
    run_to(2.1, etd.Adaptive(walls.build(names, "u tau1 tau2", equations, etd.ETDMS3), rtol=1e-6, stops=[2]))
    n = np.arange(1, 20)[:, None] * np.pi
    exact = names["z"] + np.sum(2 * np.cos(n) / n * np.sin(n * names["z"]) * np.exp(-0.1 * n**2), axis=0)
    assert relative_error(grid(names["u"]), exact) < 1e-5


def test_steps_of_the_users_own_pass_a_stop():
    solver, u, _ = relaxation(etd.ETDMS4, "t")
    control = etd.Adaptive(solver, rtol=1e-6, stops=[0.95])
    run_to(0.9, control)
    march(solver, [0.1])
    np.testing.assert_allclose(grid(u), np.exp(-1), rtol=1e-6)


def test_a_very_short_step_does_not_spoil_the_extrapolation_of_a_forcing():
    space = box((4,))
    u, f = space.field(), space.field("f", bases=())
    solver = solver_for(space, [u], "dt(u) = f", etd.ETDMS4, f=f)
    for step in [1e-3] * 4 + [2e-3, 4e-3, 8e-3] + ([0.01] * 9 + [1e-14]) * 10:
        f["g"] = np.cos(solver.sim_time)
        solver.step(step)
    assert grid(u) == pytest.approx(np.sin(solver.sim_time), abs=1e-7)
