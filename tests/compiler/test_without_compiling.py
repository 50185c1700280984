"""`ETDRK(order, compile=...)`, against the schemes that have a name of their own."""

import pytest

import dedalus_etdms as etd
from tests.support.problems import film, grid, march, relative_error


@pytest.mark.parametrize("order", [2, 3, 4])
def test_runge_kutta_schemes_can_do_without_the_compiler(order):
    runs = [film(x, (8, 8)) for x in (getattr(etd, f"ETDRK{order}"), etd.ETDRK(order), etd.ETDRK(order, compile=False))]
    for solver, _ in runs:
        march(solver, [0.01] * 3)
    assert ["compile=False" in solver.timestepper.rhs.description for solver, _ in runs] == [False, False, True]
    named, same, uncompiled = (grid(u) for _, u in runs)
    assert relative_error(same, named) < 1e-13 and relative_error(uncompiled, named) < 1e-13


@pytest.mark.parametrize(
    "arguments", [{"order": 1}, {"order": 5}, {"order": 2.5}, {"order": 4, "compile": "no"}], ids=str
)
def test_runge_kutta_schemes_name_a_bad_argument(arguments):
    with pytest.raises(ValueError, match=f"{list(arguments)[-1]} must be"):
        etd.ETDRK(**arguments)
