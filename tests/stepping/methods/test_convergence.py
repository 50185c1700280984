"""Orders of accuracy, and errors against exact solutions."""

import numpy as np
import pytest

import dedalus_etdms as etd
from tests.support.problems import (
    box,
    grid,
    manufactured_film,
    march,
    measured_order,
    nss_stabilizer,
    relative_error,
    solver_for,
)


def forced_reaction(scheme):
    """A nonlinear problem that exp(sin 2t) (1 + sin x)/2 solves."""
    space = box((16,))
    u, shape = space.field(), space.field("shape")
    shape["g"] = u["g"] = (1 + np.sin(space.x)) / 2
    exact = np.exp(np.sin(2 * space.t)) * shape
    equation = "dt(u) - lap(u) = -u*u/4 + exact*exact/4 + 2*np.cos(2*t)*exact - lap(exact)"
    solver = solver_for(space, [u], equation, scheme, exact=exact)
    return solver, u, lambda: relative_error(grid(u), np.exp(np.sin(2 * solver.sim_time)) * grid(shape))


@pytest.mark.parametrize("order", range(1, 7))
@pytest.mark.parametrize("regularized", [False, True])
@pytest.mark.parametrize("restarted", [False, True])
def test_order(order, regularized, restarted, tmp_path):
    stabilizer = etd.DupontDouglas(epsilon=1, lipschitz=1, beta=0, gamma=0, max_ratio=1) if regularized else None
    if regularized and order % 2:
        stabilizer = nss_stabilizer(1, max_ratio=1)

    def error_with(steps):
        solver, u, error = forced_reaction(etd.ETDMS(order, regularization=stabilizer))
        if restarted:
            half = len(steps) // 2
            handler = solver.evaluator.add_file_handler(
                tmp_path / "saved", custom_schedule=lambda iteration, **_: iteration == half
            )
            handler.add_task(u)
            march(solver, steps[: half + 8])
            solver.load_state(tmp_path / "saved" / "saved_s1.h5")
            steps = steps[half:]
        errors = []
        for step in steps:
            solver.step(step)
            errors.append(error())
        return max(errors)

    assert measured_order(error_with, 100, 1.3, spread=0.2) == pytest.approx(order, abs=0.25)


@pytest.mark.parametrize(("length", "factor"), [(2 * np.pi, 1), (4 * np.pi, 2)])
def test_manufactured_errors(length, factor):
    for refinement, expected in [(1, 4.51e-3), (2, 1.22e-3), (4, 3.10e-4)]:
        scheme = etd.ETDMS(2, regularization=nss_stabilizer(0.01, max_ratio=1))
        solver, error = manufactured_film(scheme, size=64 * factor, length=length)
        march(solver, [0.0025 / refinement] * 400 * refinement)
        assert error() == pytest.approx(factor * expected, rel=0.01)


def test_kdv_soliton():
    space = box((256,), length=60, dealias=1.5)
    u = space.field()
    solver = solver_for(space, [u], "dt(u) + dx(dx(dx(u))) = -3*dx(u**2)", etd.ETDMS4)
    soliton = lambda time: 0.5 / np.cosh((space.x - 28 - time) / 2) ** 2
    u["g"] = soliton(0)
    march(solver, [0.001] * 4000)
    assert relative_error(grid(u), soliton(4)) < 1e-10


@pytest.mark.parametrize("order", [2, 4, 6])
@pytest.mark.parametrize("tiny", [[1e-15], [1e-15] * 3, [1e-7], [1e-5] * 9, [3e-4] * 9])
def test_tiny_steps_cost_no_accuracy(order, tiny):
    errors = []
    for extra in ([], tiny):
        solver, _, error = forced_reaction(etd.ETDMS(order))
        march(solver, [0.02] * 20 + extra + [0.02] * 20)
        errors.append(error())
    assert errors[1] < 1.3 * errors[0]
    if tiny == [1e-15]:
        assert errors[1] == pytest.approx(errors[0], abs=1e-13)


def test_order_nine_reaches_round_off():
    solver, _, error = forced_reaction(etd.ETDMS(9))
    march(solver, [0.005] * 100)
    assert error() < 1e-13
