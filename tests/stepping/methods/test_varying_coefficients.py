"""Problems that need Newton's method, in the corrector or for their algebraic variables."""

import dedalus.public as d3
import numpy as np
import pytest

import dedalus_etdms as etd
from tests.support import varying, walls
from tests.support.problems import grid, march, relative_error

#: Other ranks sum in another order, which can end an iteration elsewhere within its 3% of the default rtol.
LEFT_BY_THE_ITERATION = 3e-6


@pytest.mark.parametrize("scheme", [etd.ETDMS4, etd.ETDMS(4, compile=False)])
def test_a_drop_spreads_as_scipy_has_it(scheme, warnings_logged):
    box, flow = varying.drop((96,), 12, film=0.05)
    start, solver = box.values(flow.fields[0]), flow.problem.build_solver(scheme)
    control = etd.Adaptive(solver, rtol=3e-5, energy=flow)  # At 1e-4 the steps, and the error, depend on round-off.
    etd.evolve(solver, control, stop_time=10, progress=False)
    values = box.values(flow.fields[0])
    assert relative_error(values, varying.drop_by_scipy(start, 12, 10, 1e-7)[0]) < 3e-4
    assert control.evaluations < 2500 and abs(values.mean() - start.mean()) < 1e-13 and not warnings_logged()


def spread(directory, shape, iterations):
    box, flow = varying.drop(tuple(shape), 10, film=0.1)
    solver = flow.problem.build_solver(etd.ETDMS4)
    control, solver.stop_iteration = etd.Adaptive(solver, implicit=True, initial_dt=1e-3), iterations
    etd.evolve(solver, control, stop_time=1e3, output=directory, resume=True, progress=False)
    assert control.controller.parts["corrector"].memory.newton
    return solver.sim_time, box.values(flow.fields[0])


@pytest.mark.parametrize("shape", [(64,), (32, 32)])
def test_newtons_steps_survive_a_restart_and_other_ranks(shape, on_ranks, tmp_path):
    time, whole = spread(tmp_path / "whole", shape, 50)
    spread(parts := tmp_path / "parts", shape, 44)
    for end, values in on_ranks(2, spread, str(parts), shape, 50) if len(shape) > 1 else [spread(parts, shape, 50)]:
        assert end == time and relative_error(values, whole) < (LEFT_BY_THE_ITERATION if len(shape) > 1 else 1e-9)


def test_fixed_implicit_steps_keep_their_order():
    def result(count):
        box, flow = varying.drop((64,), 10, film=0.1)
        solver = flow.problem.build_solver(etd.ETDMS(2, implicit=True))
        march(solver, [0.1] * 20 + [1 / count] * count)
        return box.values(flow.fields[0])

    coarse, middle, fine = map(result, (20, 40, 80))
    assert np.log2(relative_error(coarse, middle) / relative_error(middle, fine)) == pytest.approx(2, abs=0.4)


def test_a_diffusivity_that_spans_decades_between_walls():
    """At rest the flux exp(7u) u′ is uniform."""
    names = walls.interval(48)
    equations = ["dt(u) - uzz = dz((np.exp(7*u) - 1)*dz(u))", "u(z=0) = 0", "u(z=1) = 0.5"]
    names["u"]["g"] = names["z"] / 2
    solver = walls.build({**names, "np": np}, "u tau1 tau2", equations, etd.ETDMS4)
    control = etd.Adaptive(solver)
    etd.evolve(solver, control, stop_time=3, progress=False)
    np.testing.assert_allclose(grid(names["u"]), np.log1p(np.expm1(3.5) * names["z"]) / 7, atol=1e-6)
    assert control.evaluations < 20000


@pytest.mark.parametrize("scheme", [etd.ETDMS3, etd.ETDRK3, etd.ETDMS(3, implicit=True)])
def test_an_algebraic_variable_whose_feedback_diverges(scheme, warnings_logged):
    """v = 4u/3 − 3v − v³ + u³/27 has the solution v = u/3."""
    box = etd.Box((8,), 2 * np.pi, dealias=2)
    u, v = box.field("u", lambda x: 1 + np.cos(x)), box.field("v")
    problem = d3.IVP([u, v], namespace={"u": u, "v": v})
    problem.add_equation("dt(u) = -3*v")
    problem.add_equation("v = 4*u/3 - 3*v - v**3 + u**3/27")
    march(problem.build_solver(scheme), [0.01] * 40)
    exact = np.exp(-0.4) * (1 + np.cos(box.grids[0]))
    np.testing.assert_allclose([box.values(u), 3 * box.values(v)], [exact, exact], atol=1e-5)
    assert not warnings_logged()


def test_a_stiff_precipitate_on_two_ranks(on_ranks):
    energies = precipitate()
    np.testing.assert_allclose(on_ranks(2, precipitate)[0], energies, rtol=LEFT_BY_THE_ITERATION)
    assert (np.diff(energies) < 0).all()


def precipitate():
    solver = (flow := varying.precipitate(5, 24)[1]).problem.build_solver(etd.ETDMS4)
    return etd.evolve(solver, etd.Adaptive(solver, energy=flow), stop_time=50, history_times=5, progress=False).history[
        "energy"
    ]
