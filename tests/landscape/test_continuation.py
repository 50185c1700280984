"""Branches whose folds and bifurcations are known."""

import os
import signal

import dedalus.public as d3
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize_scalar

import dedalus_etdms as etd
from tests.support import walls
from tests.support.landscapes import solver_for, value_of


def test_the_fold_of_bratu(tmp_path):
    names = walls.interval(32, dealias=2)
    names["heat"] = heat = names["dist"].Field(name="heat")
    heat["g"] = 2
    solver = walls.build(names, "u tau1 tau2", ["dt(u) - uzz = heat*np.exp(u)", "u(z=0) = 0", "u(z=1) = 0"], etd.ETDMS2)
    branch = etd.continuation(solver, heat, bounds=(2, 4), diagnostics={"peak": names["u"](z=0.5)})
    # The solutions have the peak 2 ln cosh θ at the parameter 8 θ²/cosh² θ.
    angles, exact = np.arccosh(np.exp(branch.history["peak"] / 2)), lambda x: 8 * x**2 / np.cosh(x) ** 2
    assert branch.parameters == approx(exact(angles), abs=1e-8) and branch.parameters[-1] == 2 and branch.finished
    assert branch.folds == approx([-minimize_scalar(lambda x: -exact(x), (1, 1.2, 2)).fun], abs=1e-9)
    assert branch.folds == approx([3.513830719], abs=1e-9) and not len(branch.bifurcations)
    assert (branch.unstable == (np.arange(len(angles)) > np.argmax(branch.parameters))).all()
    assert value_of(heat) == 2 and not names["u"]["c"].any()
    branch.assign(3)
    solver.step(0.01)
    assert [value_of(heat), value_of(names["u"](z=0.5))] == approx([branch.parameters[3], branch.history["peak"][3]])
    branch.plot(tmp_path / "branch.png")
    assert (tmp_path / "branch.png").stat().st_size > 5000


def uniform_state(first, points):
    """Of the Brusselator. A pair turns unstable where the trace vanishes, and two waves where a determinant does."""
    box = etd.Box((8, 4), (2 * np.pi, 1))
    u, v, b = box.field("u", 2), box.field("v", first / 2), box.dist.Field(name="b")
    b["g"] = first
    equations = ["dt(u) - lap(u) + u = 2 - b*u + u**2*v", "dt(v) - 5*lap(v) = b*u - u**2*v"]
    branch = etd.continuation(solver_for([u, v], equations, locals()), b, bounds=(3, 5.5), max_points=points)
    return branch.bifurcations.tolist(), np.unique(branch.unstable).tolist()


def test_steady_and_oscillatory_bifurcations_on_one_rank_and_on_two(on_ranks):
    assert uniform_state(3, 200) == (approx([1.8 + 1 + 0.8, 5], abs=1e-9), [0, 2, 4])
    assert on_ranks(2, uniform_state, 4.99, 3) == [(approx([5], abs=1e-9), [2, 4])] * 2


def test_a_wave_that_can_move_loses_its_stability():
    """Eckhaus's instability of A = a exp(2ix), at the gain 3k² − 1/2. Its phase is neutral all along."""
    box = etd.Box((16,), 2 * np.pi, dtype=complex, dealias=2)
    wave, gain = box.field("wave", lambda x: 3 * np.exp(2j * x)), box.dist.Field(name="gain")
    gain["g"] = 13
    solver = solver_for([wave], ["dt(wave) - lap(wave) = gain*wave - wave**2*conj(wave)"], locals())
    peak = lambda: abs(box.values(wave)).max()
    branch = etd.continuation(solver, gain, bounds=(11, 13), downwards=True, diagnostics={"peak": peak})
    assert branch.bifurcations == approx([11.5], abs=1e-8) and branch.unstable[[0, -1]].tolist() == [0, 2]
    assert branch.history["peak"] ** 2 == approx(branch.parameters - 4)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_branch_that_turns_at_a_pitchfork_has_no_fold_there(sign):
    box = etd.Box((16,), np.pi, boundary="no-flux")
    u, gain = box.field("u", lambda x: 0.5 * np.cos(x)), box.dist.Field(name="gain")
    gain["g"] = 1 + sign / 5
    solver = solver_for([u], ["dt(u) - lap(u) = gain*u - sign*u**3"], locals())
    branch = etd.continuation(solver, gain, bounds=(0.8, 1.2), downwards=sign > 0, diagnostics={"end": u(x=0)})
    assert branch.bifurcations == approx([1], abs=1e-9) and not len(branch.folds)
    assert branch.history["end"][-1] == approx(-branch.history["end"][0])


def test_a_mass_that_is_conserved_only_at_the_first_value():
    box = etd.Box((8,), np.pi, boundary="no-flux")
    u, gain = box.field("u"), box.dist.Field(name="gain")
    solver = solver_for([u], ["dt(u) - lap(u) = gain*(u - u**3)"], locals())
    branch = etd.continuation(solver, gain, bounds=(0, 1.5))
    assert branch.bifurcations == approx([0, 1], abs=1e-9) and branch.unstable[-1] == 2


def test_waves_that_the_parameter_switches_on_are_seen():
    """Their rates are r − 1 − k² ± 5ir, beside many that are slower."""
    box = etd.Box((16,), 10, boundary="no-flux")
    (a, b, c), r = map(box.field, "abc"), box.dist.Field(name="r")
    equations = [
        "dt(a) - lap(a) + a = r*(a - 5*b)",
        "dt(b) - lap(b) + b = r*(b + 5*a)",
        "dt(c) - lap(c)/100 + c/10 = 0",
    ]
    branch = etd.continuation(solver_for([a, b, c], equations, locals()), r, bounds=(0, 1.05))
    assert branch.bifurcations == approx([1], abs=1e-9) and branch.unstable[-1] == 2


def test_a_tiny_first_value_is_left_behind(tmp_path):
    box = etd.Box((4,), 1, boundary="no-flux")
    u, heat = box.field("u"), box.dist.Field(name="heat")
    heat["g"] = 1e-8
    solver = solver_for([u], ["dt(u) - lap(u) + u = heat*(1 + u**2)"], locals())
    branch = etd.continuation(solver, heat, bounds=(0, 1), diagnostics={"u": lambda: box.values(u)}, max_points=150)
    assert branch.folds == approx([0.5], abs=1e-9)
    assert branch.history["u"] / (1 + branch.history["u"] ** 2) == approx(np.outer(branch.parameters, np.ones(4)))
    branch.plot(tmp_path / "branch.png")


def test_a_variable_that_grows_from_nothing_does_not_hide_another():
    """An imperfect pitchfork in v, which drives u."""
    box = etd.Box((4,), 1, boundary="no-flux")
    u, v, gain = box.field("u", 1), box.field("v", 1e-5), box.dist.Field(name="gain")
    solver = solver_for([u, v], ["dt(u) = 1 + v - u**3", "dt(v) - lap(v) + v = 1e-5 + gain*v - v**3"], locals())
    branch = etd.continuation(solver, gain, bounds=(0, 2), max_points=500)
    branch.assign(-1)
    assert (
        branch.finished
        and box.values(v) == approx(1 + 5e-6)
        and box.values(u) ** 3 == approx(1 + box.values(v), rel=1e-9)
    )


def circle(diagnostics=None, **options):
    dist = d3.Distributor(d3.Coordinate("x"), dtype=np.float64)
    u, a = dist.Field(name="u"), dist.Field(name="a")
    u["g"] = 1.1
    return etd.continuation(
        solver_for([u], ["dt(u) = 1 - a**2 - u**2"], locals()), a, bounds=(-3, 2), diagnostics=diagnostics, **options
    )


def test_a_closed_branch_ends_by_itself(warnings_logged):
    assert circle().folds == approx([1, -1], abs=1e-10) and not warnings_logged()
    branch = circle(max_points=3)
    assert len(branch.parameters) == 3 and not branch.finished and "max_points" in warnings_logged()[0]


def test_a_diagnostic_that_cannot_be_recorded_is_named_at_once():
    lengths = iter(range(2, 99))
    for function, message in (
        (lambda: None, "must return a real number"),
        (lambda: [0] * next(lengths), "Keep it fixed"),
    ):
        with pytest.raises(ValueError, match=f"'own' .*{message}"):
            circle({"own": function})
    assert next(lengths) == 4


def test_a_modified_energy_is_refused():
    u, a = (box := etd.Box((4,), 1)).field("u"), box.dist.Field(name="a")
    scheme = etd.ETDMS(2, regularization=etd.DupontDouglas(epsilon=1, lipschitz=1, beta=0, gamma=0))
    solver = solver_for([u], ["dt(u) - lap(u) = a - u"], locals(), scheme)
    with pytest.raises(ValueError, match="ModifiedEnergy belongs to steps"):
        etd.continuation(solver, a, bounds=(0, 1), diagnostics={"own": etd.ModifiedEnergy(solver, d3.integ(u**2))})


def test_ctrl_c_returns_the_branch_so_far(warnings_logged):
    calls = iter(range(99))
    branch = circle({"calls": lambda: 0 if next(calls) < 3 else os.kill(os.getpid(), signal.SIGINT) or 0})
    assert len(branch.history["calls"]) == 4 and not branch.finished and "interrupted" in warnings_logged()[0]


def test_parameters_that_cannot_serve():
    box = etd.Box((4,), 1)
    u, left, right, unused = box.field("u"), *(box.dist.Field(name=name) for name in ("left", "right", "unused"))
    left["g"] = 1
    solver = solver_for([u], ["dt(u) - left*lap(u) = right - u"], locals())
    for parameter, bounds, message in (
        (left, (0, 2), "The left side reads left.*Move its terms to the right side"),
        (unused, (0, 1), "does not read unused"),
        (u, (0, 1), "without bases"),
        (0.5, (0, 1), "without bases"),
        (right, (1, 2), "right is 0"),
        (right, (-1, 0), "cannot move up"),
        (right, (1, -1), "least value first"),
        (right, 1, "bounds must be"),
    ):
        with pytest.raises(ValueError, match=message):
            etd.continuation(solver, parameter, bounds=bounds)
