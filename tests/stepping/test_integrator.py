"""The methods, the integrator and error control on plain arrays, against SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from dedalus_etdms.stepping.control import ErrorControl
from dedalus_etdms.stepping.methods import Collocation, Multistep, RungeKutta
from dedalus_etdms.stepping.tolerance import Tolerance
from tests.support.arrays import integrator_for, take
from tests.support.problems import measured_order

RATES, START = np.array([0, 1, 3.0]), np.array([1, 0.5, -0.2])


def coupling(u, t):
    return np.sin(np.roll(u, 1) + t) - u**3 / 3


EXACT = solve_ivp(
    lambda t, u: coupling(u, t) - RATES * u, (0, 3), START, "DOP853", rtol=3e-14, atol=1e-15, dense_output=True
).sol


def coupled(method, *arguments):
    return integrator_for(RATES, coupling, START, method, *arguments)


@pytest.mark.parametrize(
    ("method", "order"),
    [
        *((Multistep, k) for k in (1, 2, 3, 4)),
        (Collocation, 2),
        (Collocation, 4),
        *((RungeKutta, k) for k in (2, 3, 4)),
    ],
)
@pytest.mark.parametrize("fraction", [1, 0.37])
def test_order_at_the_end_of_a_committed_step_and_inside_it(method, order, fraction):
    def error(sizes):
        step, inside = take(coupled(method, order), sizes), np.empty(3)
        time = min(step.start_time + fraction * step.size, step.end_time)
        step.at(time, inside)
        return np.linalg.norm(inside - EXACT(time))

    assert measured_order(error, 50, 1) == pytest.approx(order, abs=0.25)


@given(st.lists(st.sampled_from([0.1, 0.1, 0.1, 0.03, 0.25, 1e-9]), min_size=1, max_size=12), st.floats(0, 1))
def test_a_polynomial_forcing_is_solved_exactly_everywhere_on_any_steps(sizes, fraction):
    """The solution is t³ at every rate, stiff or not."""
    rates = np.array([0, 2, 1e6])
    integrator, inside = integrator_for(rates, lambda u, t: 3 * t**2 + rates * t**3, 0, Multistep, 4), np.empty(3)
    for size in sizes:
        step = take(integrator, [size])
        step.at_fraction(fraction, inside)
        np.testing.assert_allclose(inside, (step.start_time + fraction * size) ** 3, atol=1e-11)


def test_proposals_change_nothing_and_expire():
    integrator, twin = coupled(Multistep, 3), coupled(Multistep, 3)
    for size in [0.1] * 6:
        stale = integrator.propose(5 * size, order=2)
        step = take(integrator, [size])
        for move in (lambda stale=stale: stale.at(stale.end_time, np.empty(3)), lambda x=stale: integrator.commit(x)):
            with pytest.raises(RuntimeError, match=r"expired|latest"):
                move()
    take(twin, [0.1] * 6)
    np.testing.assert_array_equal(integrator.state, twin.state)
    with pytest.raises(ValueError, match="outside the step"):
        step.at(0.1, np.empty(3))


def test_steps_know_their_cost():
    integrator = coupled(Multistep, 4)
    assert [take(integrator, [0.01 * (1 + n / 10)]).cost for n in range(5)] == [10, 10, 10, 1, 1]


def test_a_state_dict_is_all_that_a_restart_needs():
    integrator, restarted = coupled(Multistep, 4), coupled(Multistep, 4)
    take(integrator, [0.1, 0.05, 0.07, 0.1, 0.1])
    for name, part in integrator.parts.items():
        restarted.parts[name].load_state_dict(part.state_dict())
    for each in (integrator, restarted):
        take(each, [0.1] * 3)
    np.testing.assert_array_equal(restarted.state, integrator.state)


@pytest.mark.parametrize("rtol", [1e-4, 1e-8])
def test_error_control(rtol):
    integrator = coupled(Multistep, 5)
    control = ErrorControl(integrator, Tolerance(integrator.equation, rtol, [0]))
    while integrator.time < 3:
        step = control.offer(3)
        control.observe(step)
        integrator.commit(step)
    assert rtol / 100 < np.linalg.norm(integrator.state - EXACT(3)) < 30 * rtol
