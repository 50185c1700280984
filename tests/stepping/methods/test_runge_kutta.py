"""The exponential Runge-Kutta schemes: their order on stiff problems, and flows and waves at a script's own step."""

import dedalus.public as d3
import numpy as np
import pytest

import dedalus_etdms as etd
from tests.support import flows, walls
from tests.support.mixtures import mixture, mixture_energy
from tests.support.problems import (
    box,
    film,
    grid,
    march,
    measured_order,
    nss_stabilizer,
    relative_error,
    run_to,
    solver_for,
)

SCHEMES = pytest.mark.parametrize("scheme", [etd.ETDRK2, etd.ETDRK3, etd.ETDRK4], ids=lambda scheme: scheme.__name__)


@SCHEMES
@pytest.mark.parametrize(
    "right_side",
    ["1/(1 + u*u) - 1/(1 + (exp(t)*f)**2) + exp(t)*(f + 2)", "integ(u) + exp(t)*(f + 11/6)"],
    ids=["local", "nonlocal"],
)
def test_stiff_order_between_walls(scheme, right_side):
    """Hochbruck and Ostermann's examples 6.2 and 6.3, on which the common tableaux lose up to one and a half orders."""

    def error(steps):
        names = walls.interval(32)
        names["u"]["g"] = names["f"]["g"] = names["z"] * (1 - names["z"])
        march(
            walls.build(names, "u tau1 tau2", [f"dt(u) - uzz = {right_side}", "u(z=0) = 0", "u(z=1) = 0"], scheme),
            steps,
        )
        return abs(grid(names["u"]) - np.e * grid(names["f"])).max()

    assert measured_order(error, 32, 1, spread=0) > scheme.order - 0.2


@SCHEMES
@pytest.mark.parametrize("reads_algebraic", [False, True])
def test_order_on_a_stiff_periodic_problem_with_random_steps(scheme, reads_algebraic):
    """The step times the fastest rate is about 1e4, and the solution has every mode."""

    def error(steps):
        space = box((64,))
        u, mu, f = space.field(), space.field("mu"), space.field("f")
        u["g"] = f["g"] = 1 / (3 + np.cos(space.x))
        source = "cos(3*t)*lap(lap(f)) - 3*sin(3*t)*f - sin(cos(3*t)*f)"
        equations = [f"dt(u) + lap(lap(u)) = {source} + {'mu' if reads_algebraic else 'sin(u)'}", "mu = sin(u)"]
        march(solver_for(space, [u, mu], equations, scheme, f=f), steps)
        return relative_error(grid(u), np.cos(3) * grid(f))

    assert measured_order(error, 60, 1) > scheme.order - 0.25


@pytest.fixture(scope="module")
def solitons():
    solver, u = flows.kdv_burgers(etd.ETDMS6)
    run_to(3, etd.Adaptive(solver, rtol=1e-10))
    return grid(u)


@pytest.mark.parametrize(("scheme", "error"), [("ETDRK2", 1e-2), ("ETDRK3", 1e-3), ("ETDRK4", 1e-5)])
def test_kdv_burgers_at_its_own_step(scheme, error, solitons, warnings_logged):
    solver, u = flows.kdv_burgers(scheme)
    march(solver, [2e-3] * 1500)
    assert relative_error(grid(u), solitons) < error
    march(solver, [2e-3] * 3500)
    assert abs(grid(u)).max() < 0.5 and not warnings_logged()


@SCHEMES
def test_error_control_costs_no_further_evaluation(scheme, solitons, warnings_logged):
    for rtol in (1e-3, 1e-5):
        solver, u = flows.kdv_burgers(scheme)
        control = etd.Adaptive(solver, rtol=rtol, implicit=False)
        run_to(3, control)
        assert rtol / 10 < relative_error(grid(u), solitons) < 30 * rtol
        assert control.evaluations == 1 + scheme.order * (control.accepted + control.rejected)
    assert not warnings_logged()


@SCHEMES
def test_error_control_sees_a_forcing_that_the_state_does_not_enter(scheme):
    space = box((4,))
    u = space.field()
    run_to(20, etd.Adaptive(solver_for(space, [u], "dt(u) = cos(t)", scheme), rtol=1e-5))
    np.testing.assert_allclose(grid(u), np.sin(20), atol=3e-4)


def test_adaptive_says_once_that_runge_kutta_would_be_faster(warnings_logged):
    costs = []
    for scheme in (etd.ETDMS4, etd.ETDRK4):
        run_to(3, control := etd.Adaptive(flows.kdv_burgers(scheme)[0]))
        costs.append(control.evaluations)
    assert ["ETDRK4 would be faster" in message for message in warnings_logged()] == [True] and costs[0] > 5 * costs[1]


def test_the_energy_guard_and_the_corrector():
    reference, expected = mixture(etd.ETDMS4)
    run_to(1e4, etd.Adaptive(reference, rtol=1e-7))
    solver, u = mixture(etd.ETDRK3)
    control = etd.Adaptive(solver, energy=mixture_energy(u))
    energy = etd.evolve(solver, control, stop_time=1e4, history_stride=1).history["energy"]
    assert (np.diff(energy) <= 2e-13 * abs(energy[1:])).all() and control.implicit_steps
    assert grid(u).std() == pytest.approx(grid(expected).std(), rel=1e-3)


@pytest.mark.parametrize("problem", [flows.taylor_green, flows.orszag_tang])
def test_three_dimensional_flow_and_mhd_run_compiled_and_agree_with_rk443(problem, warnings_logged):
    (ours, w), (stock, expected) = problem(etd.ETDRK4), problem(d3.RK443)
    start = grid(w)
    march(ours, [0.025] * 60)
    march(stock, [0.025] * 60)
    assert relative_error(grid(w), grid(expected)) < 1e-3 and relative_error(grid(w), start) > 0.3
    assert ours.timestepper.rhs.description.startswith("compiled") and "Dedalus" not in ours.timestepper.rhs.description
    assert not warnings_logged()


CURVED = {
    "walls": walls.rayleigh_benard,
    "annulus": lambda scheme: walls.curved_convection(scheme, 2),
    "ball": walls.ball_convection,
    "sphere": walls.shallow_water,
    "pressure": walls.shear_flow,
}


@pytest.mark.parametrize("name", CURVED)
def test_constraints_and_curved_domains_agree_with_rk443(name):
    stock = CURVED[name](d3.RK443)
    march(stock, [0.005] * 20)
    for scheme, error in ((etd.ETDRK2, 1e-4), (etd.ETDRK4, 1e-6)):
        march(ours := CURVED[name](scheme), [0.02] * 5)
        assert relative_error(grid(ours.state[0]), grid(stock.state[0])) < error


def test_what_is_refused():
    with pytest.raises(etd.UnsupportedProblemError, match="energy theorem"):
        etd.ETDRK4(regularization=nss_stabilizer(1))
    with pytest.raises(ValueError, match="the class itself"):
        etd.ETDRK4()
    with pytest.raises(ValueError, match=r"vary_order.*Runge-Kutta"):
        etd.Adaptive(film(etd.ETDRK4)[0], vary_order=True)


def controlled(name, count, load=None, save=None):
    solver = CURVED[name](etd.ETDRK4)
    control, steps = etd.Adaptive(solver, atol=1e-6, initial_dt=1e-2), []
    if load:
        etd.load_checkpoint(solver, load)
    for index in range(count):
        if save and index == 5:
            etd.save_checkpoint(solver, save)
        steps.append(control.compute_timestep())
        solver.step(steps[-1])
    return steps[-5:], grid(solver.state[0])


def on_two_ranks(directory):
    return {x: (controlled(x, 10), controlled(x, 5, load=f"{directory}/{x}.h5")) for x in ("walls", "pressure")}


def test_ranks_and_restarts_agree(on_ranks, tmp_path):
    serial = {name: controlled(name, 10, save=tmp_path / f"{name}.h5") for name in ("walls", "pressure")}
    for name, runs in on_ranks(2, on_two_ranks, str(tmp_path))[1].items():
        for steps, field in runs:
            assert steps == serial[name][0] and relative_error(field, serial[name][1]) < 1e-11
