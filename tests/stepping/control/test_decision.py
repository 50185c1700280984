"""The decision on a trial, as a function of numbers."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dedalus_etdms.stepping.control.decision import Limits, Plan, Trial, decide

LIMITS, STEADY = Limits(1.5, 8), Plan(1.0, 3, 5)
ERRORS = st.one_of(st.floats(0, 1e6), st.just(math.inf))


def after(plan=STEADY, forced=False, **facts):
    return decide(LIMITS, plan, Trial(**{"size": 1.0, "order": 3, **facts}), forced)


@pytest.mark.parametrize(
    ("facts", "accepted", "eighths", "order"),
    [
        ({"error": 0.8**4}, True, 0, 3),  # The error that it aims at.
        ({"error": 0.8**3, "excess_power": 0}, True, 0, 3),
        ({"error": 1.0}, True, -3, 3),  # 0.8 lies between 2^(−3/8) and 2^(−2/8).
        ({"error": 0.0}, True, 4, 3),  # It grows by 1.5 at most.
        ({"error": 0.4, "lower_error": 0.3}, True, 2, 2),  # 0.8/0.3^(1/3) = 1.195
        ({"error": 0.4, "lower_error": 0.9, "higher_error": 0.1}, True, 2, 4),  # 0.8/0.1^(1/5) = 1.268
        ({"error": 16.0}, False, -11, 3),  # 0.8/2
        ({"error": math.inf}, False, -19, 3),  # 0.2
        ({"error": 0.1, "lower_error": 5.0, "energy_rose": True}, False, -8, 2),
        ({"error": 0.1, "energy_rose": True}, False, -8, 3),
        ({"error": 1e-6, "size": 0.5, "intended_size": 1.0}, True, 4, 3),  # A stop does not cost the growth.
    ],
)
def test_the_next_trial(facts, accepted, eighths, order):
    verdict, plan = after(**facts)
    assert (verdict, plan.size, plan.order) == (accepted, pytest.approx(2 ** (eighths / 8), rel=1e-15), order)
    assert plan.steps_at_order == (5 + accepted if order == 3 else 0)


def test_the_opening_grows_fourfold_until_accuracy_comes_near_or_a_step_fails():
    opening = Plan(1.0, 3, 0, opening=True)
    assert after(opening, error=1e-12)[1] == Plan(4.0, 3, 1, True)
    assert after(opening, error=1e-3)[1] == Plan(2**0.5, 3, 1, False)
    assert not after(opening, error=2.0)[1].opening


@given(st.floats(1e-12, 1e12), ERRORS, ERRORS | st.just(math.nan), st.booleans(), st.booleans())
def test_a_rejection_shortens_the_step_and_nothing_exceeds_the_growth(size, error, lower, rose, forced):
    accepted, plan = after(forced=forced, size=size, error=error, lower_error=lower, energy_rose=rose)
    assert accepted == (forced or (error <= 1 and not rose))
    assert 0.18 * size < plan.size <= (1.5 if accepted else 0.9) * size * (1 + 1e-6)
    assert 8 * math.log2(plan.size) == pytest.approx(round(8 * math.log2(plan.size)), abs=1e-9)
