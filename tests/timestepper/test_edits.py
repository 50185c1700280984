"""Edits after every step, constraints under the energy guard, and interrupts."""

import sys

import dedalus.public as d3
import numpy as np
import pytest

import dedalus_etdms as etd
from tests.support.mixtures import mixture
from tests.support.problems import (
    box,
    film,
    grid,
    nss_energy,
    nss_stabilizer,
    relative_error,
    run_to,
    scalar,
    solver_for,
)


@pytest.mark.parametrize("guarded", [False, True])
@pytest.mark.parametrize("vary_order", [None, False])
def test_the_cost_of_an_edit_after_each_step(guarded, vary_order):
    def run(change):
        model = etd.models.AllenCahn(shape=(32, 32), length=32, epsilon=1)
        solver = model.problem.build_solver(etd.ETDMS4)
        control = etd.Adaptive(solver, rtol=1e-5, vary_order=vary_order, energy=model if guarded else None)
        signs = iter(np.resize([1, -1], 10000))
        run_to(20, control, lambda: model.u["c"].__imul__(1 + change * next(signs)))
        return control, grid(model.u)

    plain, expected = run(0)
    for change, cost in ((1e-9, 1.5), (1e-4, 6)):
        control, u = run(change)
        assert control.evaluations <= cost * plain.evaluations and control.orders[4] > control.accepted / 4
        assert relative_error(u, expected) < 3e-4


def test_a_large_edit_after_each_step_keeps_the_accuracy():
    """u′ = −u², and each step's result is multiplied by 1.01."""
    space = box((4,))
    u, exact = space.field(), [1.0]
    solver = solver_for(space, [u], "dt(u) = -u*u", etd.ETDMS4)
    u["g"] = 1

    def edit():
        u["c"] *= 1.01
        exact[0] = 1.01 / (1 / exact[0] + solver.dt)

    run_to(5, control := etd.Adaptive(solver, rtol=1e-7), edit)
    np.testing.assert_allclose(grid(u), exact[0], rtol=3e-6)
    assert control.orders[4] > 0.9 * control.accepted


def ground_state(guarded):
    """A condensate in a trap, whose norm a multiplier holds. Returns its chemical potential and the controller."""
    space = box((48, 48), length=16)
    u, trap = space.field(), space.field("trap")
    trap["g"] = ((space.x - 8) ** 2 + (space.y - 8) ** 2) / 2
    trap = d3.Grid(trap)
    u["g"] = np.exp(-((space.x - 8.5) ** 2 + (space.y - 8) ** 2) / 3)
    u["g"] /= np.sqrt(scalar(d3.integ(u * u)))
    mu = d3.integ(u * (-d3.lap(u) / 2 + trap * u + 100 * u**3)) / d3.integ(u * u)
    solver = solver_for(space, [u], [(d3.dt(u) - d3.lap(u) / 2, mu * u - trap * u - 100 * u**3)], etd.ETDMS4)
    energy = d3.integ(d3.grad(u) @ d3.grad(u) / 2 + trap * u * u + 50 * u**4)
    control = etd.Adaptive(solver, rtol=1e-5, energy=energy if guarded else None)
    solver.stop_sim_time = 1000
    while solver.proceed and control.evaluations < 5000:
        solver.step(control.compute_timestep())
    return scalar(mu), control


def test_the_guard_lets_a_constrained_flow_reach_its_minimum():
    (expected, plain), (mu, guarded) = ground_state(False), ground_state(True)
    assert guarded.solver.sim_time == 1000 and guarded.evaluations <= 2 * plain.evaluations
    assert mu == pytest.approx(expected, rel=1e-3) and mu == pytest.approx(5.7598, rel=1e-3)


def interrupted(action, event):
    """Run the action, and raise KeyboardInterrupt at its n-th line in the package. Tell whether it got that far."""
    remaining = [event]

    def trace(frame, kind, _):
        if "dedalus_etdms" not in frame.f_globals.get("__name__", ""):
            return None
        remaining[0] -= kind == "line"
        if not remaining[0]:
            raise KeyboardInterrupt
        return trace

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        action()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(previous)
    return False


def loop_body(kind):
    scheme = {
        "stock": etd.ETDMS(3, compile=False),
        "stages": etd.ETDRK3,
        "regularized": etd.ETDMS(3, regularization=nss_stabilizer(0.1)),
    }
    solver, u = mixture(etd.ETDMS4) if kind == "implicit" else film(scheme.get(kind, etd.ETDMS4), (8, 8))
    if kind in ("adaptive", "implicit"):
        options = {"energy": nss_energy(u, 0.1)} if kind == "adaptive" else {"implicit": True}
        control = etd.Adaptive(solver, initial_dt=0.01, **options)
        return solver, u, lambda: solver.step(control.compute_timestep())
    return solver, u, lambda: solver.step(0.02 if kind != "uneven" else 0.02 + 0.01 * np.sin(99 * solver.sim_time))


@pytest.mark.parametrize("kind", ["equal", "uneven", "stock", "stages", "regularized", "adaptive", "implicit"])
def test_an_interrupt_at_any_line_changes_nothing(kind):
    (solver, u, body), (twin, expected, twin_body) = loop_body(kind), loop_body(kind)
    for _ in range(6):
        body()
        twin_body()
    stride = {"implicit": 37, "adaptive": 5, "uneven": 3}.get(kind, 1)
    for event in range(1, 10**6, stride):
        time = solver.sim_time
        if not interrupted(body, event):
            break
        if solver.sim_time == time and event % 3 == 0:
            body()
        while twin.sim_time < solver.sim_time:
            twin_body()
        assert twin.sim_time == solver.sim_time and relative_error(grid(u), grid(expected)) < 1e-11, event
    assert event > 50
