"""The watch on fixed steps: one warning before a run is spoiled, with a remedy that works, and none otherwise."""

import logging

import dedalus.public as d3
import numpy as np
import pytest

import dedalus_etdms as etd
from tests.support import flows
from tests.support.problems import box, grid, march, nss_stabilizer, solver_for, waves

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def watched(solver, timestep, stop_time, size):
    """The warnings, the size of the solution when the first one came, and its size at the end."""
    messages, at_warning = [], None
    handler = logging.Handler(logging.WARNING)
    handler.emit = lambda record: messages.append(record.getMessage())
    logging.getLogger("dedalus_etdms").addHandler(handler)
    measure = size if not hasattr(size, "domain") else lambda: abs(grid(size)).max()
    try:
        while solver.sim_time < stop_time:
            solver.step(timestep() if callable(timestep) else timestep)
            if solver.dist.comm.bcast(messages) and at_warning is None:
                at_warning = measure()
    except etd.NonFiniteStateError:
        return messages, at_warning, np.inf
    finally:
        logging.getLogger("dedalus_etdms").removeHandler(handler)
    return messages, at_warning, measure()


def spinodal(scheme):
    model = etd.models.CahnHilliard(shape=(32, 32), length=32, epsilon=1, dealias=1)
    return model.problem.build_solver(scheme), model.u


def flame(scheme):
    """Kuramoto-Sivashinsky, which is chaotic."""
    space = box((128,), length=32 * np.pi)
    u = space.field()
    u["g"] = np.cos(space.x / 16) * (1 + np.sin(space.x / 16))
    return solver_for(space, [u], "dt(u) + lap(u) + lap(lap(u)) = -dx(u**2)/2", scheme), u


#: The problem, its scheme, step and stop time, the size that it keeps, the field at fault, and the scheme that cures it.
UNSTABLE = {
    "current, order 2": (flows.current, "ETDMS2", 1 / 128, 3, 1, "", "ETDRK4"),
    "current, order 4": (flows.current, "ETDMS4", 1 / 64, 3, 1, "", "ETDRK4"),
    "solitons": (flows.kdv_burgers, "ETDMS3", 2e-3, 1, 1, "u", "ETDRK4"),
    "solitons, short step": (flows.kdv_burgers, "ETDMS2", 2.5e-4, 0.3, 1, "u", "ETDRK4"),
    "dye": (flows.shear_layers, "ETDMS4", None, 2, 1.2, "", "ETDRK4"),
    "convection": (flows.convection, "ETDMS3", None, 12, 1, "", "ETDRK4"),
    "stiff": (spinodal, "ETDMS4", 0.2, 100, 1, "u", "implicit=True"),
    "stiff, order 1": (spinodal, "ETDMS1", 3, 300, 1.1, "u", "implicit=True"),
    "stiff, false steady state": (spinodal, "ETDRK4", 2.5, 300, 1.1, "u", "implicit=True"),
}


def watch_case(name, scheme=None):
    problem, own_scheme, step, stop_time, *_ = UNSTABLE[name]
    solver, size, *chosen = problem(scheme or own_scheme)
    return watched(solver, step or chosen[0], stop_time, size)


@pytest.mark.parametrize("name", UNSTABLE)
def test_one_warning_comes_first_and_its_remedy_works(name):
    *_, size, field, remedy = UNSTABLE[name]
    (message,), at_warning, _ = watch_case(name)
    assert "At t = " in message and f"unstable in {field}" in message and remedy in message and at_warning < 1.1 * size
    messages, _, final = watch_case(name, remedy if remedy == "ETDRK4" else etd.ETDMS(2, implicit=True))
    assert not messages and final < 1.1 * size


@pytest.mark.parametrize(
    ("problem", "scheme", "step", "stop_time"),
    [
        (flame, "ETDMS2", 0.2, 1000),
        (flame, "ETDMS4", 0.05, 300),
        (flame, "ETDRK4", 1.0, 1000),
        (flows.shear_layers, "ETDMS3", None, 5),
        (flows.shear_layers, "ETDRK2", None, 5),
        (flows.convection, "ETDRK2", None, 20),
        (flows.current, "ETDRK2", 1 / 32, 10),
        (flows.current, "ETDMS4", 1 / 256, 3),
        (spinodal, "ETDMS2", 0.05, 100),
        (lambda scheme: waves(scheme, 32), etd.ETDMS(3, regularization=nss_stabilizer(0.005)), 3.0, 300),
    ],
)
def test_silent_on_stable_runs_that_are_chaotic_or_not_resolved(problem, scheme, step, stop_time):
    solver, size, *chosen = problem(scheme)
    messages, _, final = watched(solver, step or chosen[0], stop_time, size)
    assert not messages and final < 20


def test_silent_on_a_true_instability_that_turns_quickly():
    space = box((16,), dtype=complex)
    u = space.field()
    solver = solver_for(space, [u], "dt(u) - 40j*u - u = -u*abs(u)**2", etd.ETDRK4)
    u["g"] = 1e-8
    messages, _, final = watched(solver, 0.05, 30, u)
    assert not messages and final == pytest.approx(1, abs=0.01)


def test_the_error_repeats_the_diagnosis_and_does_not_call_the_state_good():
    solver, _ = flows.kdv_burgers(etd.ETDMS3)
    with pytest.raises(etd.NonFiniteStateError, match=r"unstable in u since t = 0\.0.*ETDRK4.*spoiled") as failure:
        march(solver, [2e-3] * 500)
    assert "parameters" not in str(failure.value)


def test_a_function_of_the_users_is_not_called_for_a_diagnosis():
    space = box((8,))
    u, calls = space.field(), []
    term = d3.GeneralFunction(
        space.dist, u.domain, (), np.float64, "g", lambda x: calls.append(1) or -30 * x["g"], args=[u]
    )
    solver = solver_for(space, [u], "dt(u) = term + 1", etd.ETDMS(1, compile=False), term=term)
    (message,), _, _ = watched(solver, 0.1, 3, u)
    assert "shorter step" in message and len(calls) == solver.iteration


def test_ranks_warn_alike(on_ranks):
    (message,), _, _ = watch_case("stiff")
    (parallel,), _, _ = on_ranks(2, watch_case, "stiff")[0]
    assert parallel == message


@pytest.mark.parametrize("scheme", [etd.ETDMS2, etd.ETDRK2, etd.ETDRK4])
def test_plain_growth_costs_no_diagnosis(scheme):
    space = box((64,))
    u = space.field()
    solver = solver_for(space, [u], "dt(u) - 0.35*u - 0.01*lap(u) = -u*u*u", scheme)
    u.fill_random("g", seed=0, distribution="normal", scale=1e-4)
    march(solver, [1.0] * 22)
    assert solver.timestepper.rhs.evaluations <= 22 * solver.timestepper.stages + 2
