"""Inputs at the edges: each gives the right answer, or an error that names the true cause."""

import dataclasses
import sys
from itertools import product

import dedalus.public as d3
import numpy as np
import pytest

import dedalus_etdms as etd
from dedalus_etdms.cli.catalogue import MODELS
from tests.conftest import run_python
from tests.support.problems import box, grid, march, nss_stabilizer, run_to, solver_for
from tests.support.walls import build, interval

TAUS = {
    "first-order": ("dt(u) - v = 0", "dt(v) - c**2*uzz = 0"),
    "second-order": ("dt(u) - v = 0", "dt(v) - c**2*dz(dz(u)) + lift(tau1, -1, 2) + lift(tau2, -2, 2) = 0"),
}


def string(form="second-order", speed=1.0, size=32):
    """A string that starts at rest, and a function for its error."""
    names = {**interval(size), "c": speed}
    solver = build(names, "u v tau1 tau2", [*TAUS[form], "u(z=0) = 0", "u(z=1) = 0"], etd.ETDMS4)
    names["u"]["g"] = shape = np.sin(np.pi * names["z"])

    def error():
        phase = np.pi * speed * solver.sim_time
        errors = grid(names["u"]) - np.cos(phase) * shape, grid(names["v"]) / speed + np.pi * np.sin(phase) * shape
        return abs(np.array(errors)).max()

    return solver, error


@pytest.mark.parametrize("form", ["first-order", "second-order"])
@pytest.mark.parametrize("first", [None, 1e-10, 1e-14, 1e-20, 1e-40])
def test_a_string_from_any_first_step(form, first, warnings_logged):
    solver, error = string(form)
    run_to(1.3, etd.Adaptive(solver, initial_dt=first))
    assert error() < 1e-9 and not warnings_logged()


@pytest.mark.parametrize("speed", [1e-15, 1e-6, 1e6, 1e12])
def test_a_string_in_any_unit_of_time(speed, warnings_logged):
    solver, error = string(speed=speed)
    run_to(1.3 / speed, etd.Adaptive(solver))
    assert error() < 1e-9 and not warnings_logged()


def test_a_huge_step_does_not_take_waves_for_constraints(warnings_logged):
    solver, error = string()
    solver.step(1e8 + 0.25)
    assert error() < 1e-4 and not warnings_logged()


@pytest.mark.parametrize(("wall", "first"), [*product(["u", "uz"], [1e-30, 1e-20]), ("u", 1e10), ("u", 1e20)])
def test_heat_from_any_first_step(first, wall, warnings_logged):
    names = interval()
    equations = ["dt(u) - uzz = 0", f"{wall}(z=0) = 0", f"{wall}(z=1) = 0"]
    solver = build(names, "u tau1 tau2", equations, etd.ETDMS4)
    mean, shape = (0, np.sin(np.pi * names["z"])) if wall == "u" else (1, np.cos(np.pi * names["z"]))
    names["u"]["g"] = mean + shape
    for step in (first, first, 0.01):
        solver.step(step)
        assert abs(grid(names["u"]) - mean - np.exp(-(np.pi**2) * solver.sim_time) * shape).max() < 1e-10
    assert not warnings_logged()


def test_a_forced_string_is_not_spoiled_by_tiny_steps():
    names = interval()
    equations = ["dt(u) - v = 0", "dt(v) - uzz = 0", "u(z=0) = exp(t)", "u(z=1) = exp(1 + t)"]
    solver = build(names, "u v tau1 tau2", equations, etd.ETDMS4)
    names["u"]["g"] = names["v"]["g"] = np.exp(names["z"])
    march(solver, np.geomspace(1e-20, 1e-3, 150))
    assert abs(grid(names["u"]) - np.exp(names["z"] + solver.sim_time)).max() < 1e-10


@pytest.mark.parametrize(("end", "resolution"), [("np.sin(t)", 1e-2), ("1 - np.cos(t)", 1e-4), ("np.sin(t)**4", 1e-5)])
def test_a_string_at_rest_whose_end_starts_to_move(end, resolution, warnings_logged):
    """The front of the wave is not smooth, so the basis limits the accuracy."""
    names = {**interval(), "c": 1}
    solver = build(names, "u v tau1 tau2", [*TAUS["second-order"], f"u(z=0) = {end}", "u(z=1) = 0"], etd.ETDMS4)
    assert len(run_to(0.5, etd.Adaptive(solver))) < 300
    exact = eval(end, {"np": np, "t": np.maximum(0.5 - names["z"], 0)})
    assert abs(grid(names["u"]) - exact).max() < resolution and not warnings_logged()


@pytest.mark.parametrize("friction", ["2", "a"], ids=["blocks", "pencils"])
def test_a_prescribed_motion_on_fourier_bases(friction):
    """The speed is a derivative of the right side, and its round-off must not shrink the steps."""
    line = etd.Box((16,), 2 * np.pi)
    g, a, t = line.field("g", np.sin), line.field("a", lambda x: 2 + np.cos(x)), line.dist.Field(name="t")
    u, v, p = (line.field(name, size * line.values(g)) for name, size in zip("uvp", (np.sin(1), np.cos(1), 0)))
    problem = d3.IVP([u, v, p], time=t, namespace={**locals(), "np": np})
    for equation in ("dt(u) - v = 0", f"dt(v) + {friction}*v - p = 0", "u = g*np.sin(t + 1)"):
        problem.add_equation(equation)
    assert len(run_to(2, etd.Adaptive(problem.build_solver(etd.ETDMS4), rtol=1e-7))) < 500
    assert abs(line.values(v) - np.cos(3) * line.values(g)).max() < 3e-6


@pytest.mark.parametrize("step", [1e-20, 1, 1e20])
def test_a_singular_problem_is_named_at_any_step(step):
    equations = ["dt(u) - v = 0", "dt(v) - uzz = 0", "u(z=0) = 0", "3*u(z=0) = 0"]
    with pytest.raises(etd.UnsupportedProblemError, match="do not determine"):
        build(interval(), "u v tau1 tau2", equations, etd.ETDMS2).step(step)


def with_propagator(kind, side):
    if kind == "pencil":
        equations = [f"dt(u) - uzz = {side}", "u(z=0) = 0", "u(z=1) = 0"]
        return build(interval(8), "u tau1 tau2", equations, etd.ETDMS2)
    space = box((8,))
    if kind == "diagonal":
        return solver_for(space, [space.field()], f"dt(u) - lap(u) = {side}", etd.ETDMS2)
    return solver_for(space, [space.field(), space.field("v")], [f"dt(u) - v = {side}", "v - lap(u) = 0"], etd.ETDMS2)


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("kind", ["diagonal", "block", "pencil"])
@pytest.mark.parametrize(("side", "value"), [("0", np.nan), ("1", np.inf), ("-u*u", np.nan)])
@pytest.mark.parametrize("how", ["fixed", "adaptive", "evolve"])
def test_initial_data_that_is_not_finite(kind, side, value, how, warnings_logged):
    solver = with_propagator(kind, side)
    u = solver.state[0]
    u["g"][3] = value
    with pytest.raises(etd.NonFiniteStateError, match=r"not finite in u, .* initial data"):
        if how == "evolve":
            etd.evolve(solver, 0.1, stop_time=1, diagnostics={"size": d3.integ(u * u)}, progress=False)
        else:
            solver.step(0.1 if how == "fixed" else etd.Adaptive(solver).compute_timestep())
    u["g"] = 0
    solver.step(1e-6)
    assert not warnings_logged() and "failed" not in solver.timestepper.rhs.description


@pytest.mark.parametrize("kind", MODELS.values())
def test_the_parameters_of_a_model_are_fixed(kind):
    model = kind(shape=(8,))
    for field in dataclasses.fields(model):
        before = getattr(model, field.name)
        with pytest.raises(AttributeError, match=rf"new model, with {kind.__name__}\({field.name}="):
            setattr(model, field.name, 4)
        assert getattr(model, field.name) is before
    assert dataclasses.replace(model, mobility=4).mobility == 4


@pytest.mark.parametrize("order", [101, 200, 100000])
def test_orders_beyond_the_limit_are_refused(order):
    for function in (etd.ETDMS, nss_stabilizer(1).coefficient, nss_stabilizer(1).power):
        with pytest.raises(ValueError, match="at most 100"):
            function(order)


@pytest.mark.parametrize("order", [20, 64, 100])
def test_a_coefficient_that_overflows_is_refused(order):
    assert etd.ETDMS(order).order == order
    with pytest.raises(ValueError, match="Lower the order"):
        etd.ETDMS(order, regularization=nss_stabilizer(1))


def test_the_command_refuses_such_an_order(tmp_path):
    result = run_python("-m", "dedalus_etdms", "run", "nss", "--order", "200", cwd=tmp_path, check=False)
    assert result.returncode and "--order must be at most 100" in result.stderr and not list(tmp_path.iterdir())


def decay(start, unit=1.0):
    space = box((8,))
    u = space.field()
    solver = solver_for(space, [u], "dt(u) + u/unit = 0", etd.ETDMS2, unit=unit)
    u["g"], solver.sim_time = 1, start
    return solver, u


@pytest.mark.parametrize("start", [0, 1e9, 1e12, -1e12])
@pytest.mark.parametrize("how", ["number", "sequence", "function", "controller"])
def test_evolve_finishes_late_on_the_clock(start, how):
    solver, u = decay(start)
    timestep = {"number": 0.01, "sequence": [0.01] * 500, "function": lambda: 0.01}.get(how)
    timestep = timestep or etd.Adaptive(solver, max_dt=0.01)
    times = start + np.array([0.05, 0.1, 4.95])
    run = etd.evolve(solver, timestep, stop_time=start + 5, history_times=times, progress=False)
    assert run.finished and solver.sim_time == start + 5 and set(times) <= set(run.history["time"])
    assert solver.iteration == 500 or how in ("function", "controller")
    np.testing.assert_allclose(grid(u), np.exp(-5), rtol=1e-6)


@pytest.mark.parametrize("timestep", [0.01, [0.01] * 500, lambda: 0.01])
def test_a_clock_that_cannot_hold_the_step_is_refused(timestep):
    solver, _ = decay(1e14)
    with pytest.raises(etd.StepSizeError, match="nearer origin"):
        etd.evolve(solver, timestep, stop_time=1e14 + 5, progress=False)
    assert solver.iteration == 0


def test_a_stop_time_out_of_reach_leaves_the_clock_exact():
    solver, _ = decay(0)
    solver.stop_iteration = 10
    assert not etd.evolve(solver, 0.01, stop_time=1e20, progress=False).finished
    assert solver.sim_time == pytest.approx(0.1, rel=1e-14)


@pytest.mark.parametrize("how", ["number", "sequence", "function"])
def test_evolve_takes_the_same_steps_in_any_unit(how):
    def times(unit):
        timestep = {"number": 0.03 * unit, "sequence": [0.03 * unit] * 40, "function": lambda: 0.03 * unit}[how]
        options = {"snapshots": 0.25 * unit, "history_stride": 1, "progress": False}
        return etd.evolve(decay(0, unit)[0], timestep, stop_time=unit, **options).history["time"] / unit

    for unit in (1e-12, 1e12):
        np.testing.assert_allclose(times(unit), times(1.0), rtol=1e-12)


def chain(start, link, count):
    for k in range(1, count):
        start = link(start, k)
    return start


#: Near the deepest tree that Dedalus can print. Before Python 3.12 its calls through C count as recursion too.
DEPTH = 400 if sys.version_info >= (3, 12) else 180
#: The two sides of an equation, with trees of about the given depth.
DEEP = {
    "sum": lambda u, t, n: (0, chain(u, lambda x, k: x + np.sin(k / n * u), n)),
    "sum in time": lambda u, t, n: (0, u * chain(t, lambda x, k: x + np.cos(k * t), n)),
    "powers in time": lambda u, t, n: (0, u * chain(t + 0.5, lambda x, k: np.cos(x) ** 2, n // 2)),
    "product": lambda u, t, n: (0, chain(u, lambda x, k: x * (1 + u / n), n)),
    "functions": lambda u, t, n: (0, chain(u, lambda x, k: np.sin(x), n)),
    "left side": lambda u, t, n: (chain(u, lambda x, k: x + k / n * u, n // 2), u * u),
}


@pytest.mark.parametrize("kind", DEEP)
def test_deep_trees(kind, warnings_logged):
    results, limit = [], sys.getrecursionlimit()
    for scheme in (d3.SBDF1, etd.ETDMS1):
        space = box((8,))
        u = space.field()
        left, right = DEEP[kind](u, space.t, DEPTH)
        solver = solver_for(space, [u], [(d3.dt(u) + left, right)], scheme)
        u["g"] = start = 0.1 * np.sin(space.x) + 0.2
        solver.step(1e-8)
        results.append((grid(u) - start) / 1e-8)
    np.testing.assert_allclose(*results, rtol=1e-5)
    rhs = solver.timestepper.rhs
    assert "too large" in rhs.description if kind == "functions" else str(rhs.evaluator.schedule)
    assert ["too large" in x for x in warnings_logged()] == [True] * (kind == "functions")
    assert sys.getrecursionlimit() == limit


def test_a_deep_energy_and_a_deep_diagnostic():
    u = box((8,)).field()
    u["g"] = 0.5
    terms = 3 * DEPTH // 4
    flow = etd.GradientFlow(u, quadratic=u**2, nonlinear=chain(u**4, lambda x, k: x + u**4, terms) / terms)
    assert str(flow).startswith("dt(u)")
    mean = d3.ave(u)
    diagnostics = {"energy": flow.energy, "deep": chain(mean, lambda x, k: x + mean, DEPTH)}
    solver = flow.problem.build_solver(etd.ETDMS2)
    history = etd.evolve(solver, 0.01, stop_time=0.01, diagnostics=diagnostics, progress=False).history
    np.testing.assert_allclose([history["energy"][0], history["deep"][0]], [2 * np.pi * 0.3125, DEPTH / 2])
