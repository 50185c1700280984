"""No default holds a unit of time or of size."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dedalus_etdms as etd
from tests.support import walls
from tests.support.problems import box, grid, relative_error, run_to, solver_for


def predator_and_prey(second, prey_unit, predator_unit, scheme, has_end):
    """A forced pair, of which one starts at zero, in the given units. Returns the steps and the fields in natural ones."""
    space = box((8,))
    u, v, f = space.field(), space.field("v"), space.field("f")
    u["g"] = prey_unit * (1 + np.sin(space.x) / 2)
    f["g"] = 1 + np.cos(space.x)
    equations = ["s*dt(u) - lap(u)/10 = u*(1 - u/a - v/b)", "s*dt(v) = v*(u/a - 1) + b*f*sin(t/s)**2"]
    solver = solver_for(space, [u, v], equations, scheme, s=second, a=prey_unit, b=predator_unit, f=f)
    control = etd.Adaptive(solver, rtol=1e-6, stops=[] if has_end else [5 * second])
    solver.stop_sim_time = 5 * second if has_end else np.inf
    while solver.sim_time < 5 * second:
        solver.step(control.compute_timestep())
    return control.evaluations, np.array([grid(u) / prey_unit, grid(v) / predator_unit])


@settings(max_examples=12)
@given(*[st.integers(-20, 20)] * 3, st.sampled_from([etd.ETDMS4, etd.ETDRK3]), st.booleans())
def test_other_units_take_about_the_same_steps_to_the_same_error(time, prey, predator, scheme, has_end):
    cost, expected = predator_and_prey(1.0, 1.0, 1.0, scheme, has_end)
    other_cost, fields = predator_and_prey(10.0**time, 10.0**prey, 10.0**predator, scheme, has_end)
    assert other_cost == pytest.approx(cost, rel=0.1) and relative_error(fields, expected) < 2e-5


@pytest.mark.parametrize("has_end", [True, False])
@pytest.mark.parametrize("function", ["sin", "cos"])
def test_five_periods_of_a_nanosecond(function, has_end):
    space = box((4,))
    u = space.field()
    solver = solver_for(space, [u], f"dt(u) = {function}(2e9*np.pi*t)**2", etd.ETDMS4)
    control = etd.Adaptive(solver, rtol=1e-6)
    solver.stop_sim_time = 5e-9 if has_end else np.inf
    while solver.sim_time < 5e-9:
        solver.step(control.compute_timestep())
    t, sign = solver.sim_time, 1 if function == "cos" else -1
    np.testing.assert_allclose(grid(u), t / 2 + sign * np.sin(4e9 * np.pi * t) / (8e9 * np.pi), rtol=3e-5)
    assert t < 5.5e-9 and solver.iteration < 700


def test_logistic_growth_to_a_tiny_size():
    space = box((4,))
    u = space.field()
    u["g"] = 1e-14
    run_to(5, etd.Adaptive(solver_for(space, [u], "dt(u) = u*(1 - 1e12*u)", etd.ETDMS4)))
    assert abs(grid(u)[0] * 1e12 * (1 + 99 * np.exp(-5)) - 1) < 3e-3


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("source", ["u*(u + 1) - u*u - u", "t**3*u", "0"], ids=["round-off", "from zero", "zero"])
def test_a_variable_without_a_size_does_not_hold_the_steps_down(source, unit):
    counts = []
    for right_side in ("u", source):
        space = box((16,))
        u, v = space.field(), space.field("v")
        u["g"] = 1 + np.sin(space.x) / 2
        solver = solver_for(space, [u, v], ["dt(u) - lap(u) = sin(u)", f"dt(v) = {unit}*({right_side})"], etd.ETDMS4)
        run_to(3, control := etd.Adaptive(solver))
        counts.append(control.evaluations)
    assert counts[1] < 2.5 * counts[0]


def test_a_fluid_at_rest_whose_velocity_is_round_off():
    solver = walls.rayleigh_benard(etd.ETDMS3, nu=1)
    buoyancy = solver.state[0]
    z = buoyancy.dist.local_grid(buoyancy.domain.bases[1])
    buoyancy["g"] = 1 - z + np.sin(np.pi * z)
    run_to(1, control := etd.Adaptive(solver))
    assert relative_error(grid(buoyancy)[0], (1 - z + np.exp(-(np.pi**2)) * np.sin(np.pi * z))[0]) < 1e-8
    assert control.evaluations < 120
