"""The controllers as users hold them: their arguments, their offers, and when they are in control."""

import dedalus.public as d3
import numpy as np
import pytest

import dedalus_etdms as etd
from tests.support.problems import (
    film,
    grid,
    march,
    nss_energy,
    nss_stabilizer,
    relative_error,
    run_to,
    scalar,
    scalar_problem,
)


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
