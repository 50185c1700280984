"""Equilibria against quadratures and published values, and what a search leaves behind."""

import os
import signal

import dedalus.public as d3
import numpy as np
import pytest
from dedalus.core.operators import UnaryGridFunction
from pytest import approx

import dedalus_etdms as etd
from tests.support.landscapes import TiltedWell, hexagons, solver_for, value_of


@pytest.mark.parametrize("height", [0.5, 2.5])
def test_a_critical_nucleus_on_a_line_from_rough_guesses(height):
    well = TiltedWell((96,), 30)
    before = value_of(well.flow.energy)
    found = well.equilibrium(lambda x: well.low + height * np.exp(-((x - 13) ** 2) / 4), unstable=1)
    assert found.residual < 1e-10
    assert value_of(well.flow.energy) - before == approx(well.barrier_on_a_line(), rel=1e-8)
    rates = etd.stability(well.solver, count=3)
    assert rates.unstable == 1 and abs(rates.rates[1]) < 1e-8  # It can move at no cost.


def conserved_nucleus():
    well = TiltedWell((24, 24), 14, tilt=0, conserved=True, boundary="no-flux")
    well.box.assign(well.u, lambda x, y: -0.75 + 0.8 * np.exp(-(x**2 + y**2) / 10))
    mass = value_of(d3.integ(well.u))
    etd.find_equilibrium(well.solver, unstable=1)
    assert value_of(d3.integ(well.u)) == approx(mass, rel=1e-13)
    assert np.ptp(well.box.values(well.u)) > 0.5 and np.ptp(well.box.values(well.flow.variation(well.u))) < 1e-8
    return [value_of(well.flow.energy), *etd.stability(well.solver, count=2).rates.real]


def test_a_conserved_nucleus_keeps_its_mass_on_one_rank_and_on_two(on_ranks):
    energy, growing, decaying = conserved_nucleus()
    assert growing > 1e-3 and decaying < -1e-3  # A change of the mass would be neutral.
    assert on_ranks(2, conserved_nucleus) == [approx([energy, growing, decaying], abs=1e-9)] * 2


@pytest.mark.parametrize(
    "waves, amplitude, energy, rates",
    [
        (1, 1.0, 0.260873, [0.130810 + 0.334076j, 0.130810 - 0.334076j]),
        (2, 1.2, 0.438157, [0.139040 + 0.238420j, 0.139040 - 0.238420j]),
        (3, 2.0, 1.587597, [0.093345, 0.093345]),
    ],
)
def test_kuramoto_sivashinsky(waves, amplitude, energy, rates):
    """The values of Cvitanović, Davidchack and Siminos, for L = 22."""
    box = etd.Box((64,), 22)
    u = box.field("u", lambda x: amplitude * np.sin(2 * np.pi * waves * x / 22))
    dx = lambda f: d3.Differentiate(f, box.coords["x"])
    solver = solver_for([u], ["dt(u) + lap(u) + lap(lap(u)) = -u*dx(u)"], locals())
    etd.find_equilibrium(solver)
    assert value_of(d3.ave(u**2)) / 2 == approx(energy, abs=1e-6)
    assert etd.stability(solver, count=3).rates[:2] == approx(rates, abs=1e-6)


@pytest.mark.parametrize("unstable, energy", [(0, 0), (5, 0.25)])
def test_the_index_decides_which_is_found(unstable, energy):
    box = etd.Box((16, 16), 1)
    u = box.field("u", 0 if unstable == 0 else 0.1)
    flow = etd.GradientFlow(u, quadratic=0.01 * d3.grad(u) @ d3.grad(u), nonlinear=(u**2 - 1) ** 2 / 4)
    etd.find_equilibrium(flow.problem.build_solver(etd.ETDRK2), unstable=unstable)
    assert value_of(flow.energy) == approx(energy, abs=1e-12)


def test_a_constraint_is_kept_and_its_direction_left_out():
    """The ground state of the harmonic oscillator. Its levels are 1, 3, 5 and so on."""
    box = etd.Box((48,), 16)
    u, trap = box.field("u", lambda x: np.exp(-((x - 7) ** 2) / 5)), box.field("trap", lambda x: (x - 8) ** 2)
    trap["g", 1.5] = (box.dist.local_grid(box.bases[0], 1.5) - 8) ** 2
    density = d3.Grid(trap).evaluate() * u**2 / 2
    flow = etd.GradientFlow(u, quadratic=d3.grad(u) @ d3.grad(u) / 2, nonlinear=density, constraints=d3.integ(u**2))
    solver, size = flow.problem.build_solver(etd.ETDMS2), value_of(d3.integ(u**2))
    etd.find_equilibrium(solver, unstable=0)
    assert [value_of(d3.integ(u**2)), 2 * value_of(flow.energy)] == approx([size, size], rel=1e-10)
    assert etd.stability(solver, count=2).rates == approx([-2, -4], abs=1e-7)


def test_a_mass_is_kept_even_if_neither_side_keeps_it():
    box = etd.Box((8,), 1)
    u, v = box.field("u", lambda x: 2 + np.cos(2 * np.pi * x)), box.field("v", 4)
    solver = solver_for([u, v], ["dt(u) - lap(u) + 3*u = 3*u - u**2 + v", "dt(v) - lap(v) + v = u**2"], locals())
    box.assign(v, 10)
    etd.find_equilibrium(solver)
    assert [value_of(d3.ave(u)), value_of(d3.ave(v))] == approx([3, 9], rel=1e-9)
    assert etd.stability(solver, count=1).rates == approx([-7])


def test_the_work_does_not_grow_with_the_grid_or_depend_on_units():
    counts = []
    for size, unit in ((16, 1), (64, 1), (16, 1e-6)):
        u, equation = hexagons(size)
        u["c"] *= unit
        sides = [
            f"{unit}*({side})" for side in equation.replace("u**2 - u**3", f"u**2/{unit} - u**3/{unit**2}").split("=")
        ]
        counts.append(etd.find_equilibrium(solver_for([u], [f"dt(u) + {' = '.join(sides)}"], {"u": u})).evaluations)
    assert max(counts) < 1.5 * min(counts)


@pytest.mark.parametrize("unit", [1e-7, 1e-15])
def test_a_variable_in_other_units_is_found_to_its_own_size(unit):
    box = etd.Box((8,), 10, boundary="no-flux")
    u, v = box.field("u", 0.9), box.field("v", lambda x: unit * (0.5 + 0.1 * np.cos(np.pi * x / 10)))
    w = box.field("w")
    equations = ["dt(u) - lap(u) = u - u**3", "dt(v) - lap(v) = 2*u*v - 2*v**3/unit**2", "dt(w) + 3*w = unit*u"]
    etd.find_equilibrium(solver := solver_for([u, v, w], equations, locals()), unstable=0)
    assert box.values(v) / unit == approx(1, rel=1e-9) and box.values(w) / unit == approx(1 / 3, rel=1e-9)
    found = etd.stability(solver, count=2)
    assert found.rates == approx([-2, -2 - np.pi**2 / 100]) and found.residual < 1e-9


@pytest.mark.parametrize("unstable", [None, 0])
@pytest.mark.parametrize("guess", [1e-20, 1e6])
def test_a_guess_may_be_of_another_size_than_the_result(guess, unstable):
    box = etd.Box((8,), 1, boundary="no-flux")
    u = box.field("u", guess)
    etd.find_equilibrium(solver_for([u], ["dt(u) - lap(u) = 2 - u - u**3"], locals()), unstable=unstable)
    assert box.values(u) == approx(1, rel=1e-9)


def test_a_small_variable_whose_equation_is_not_defined_at_zero():
    box = etd.Box((4,), 1, boundary="no-flux")
    u, v = box.field("u", 1), box.field("v", 2e-12)
    etd.find_equilibrium(solver_for([u, v], ["dt(u) + u = 1", "dt(v) - lap(v) = v*log(1e-12/v)"], locals()))
    assert box.values(v) / 1e-12 == approx(1, rel=1e-9)


def test_a_state_that_goes_to_zero_leaves_no_remains():
    u = etd.Box((4,), 1, boundary="no-flux").field("u", 0.3)
    solver = solver_for([u], ["dt(u) - lap(u) = 1 - exp(u)"], {"u": u}, etd.ETDMS(2, compile=False))
    etd.find_equilibrium(solver, unstable=0)
    assert (found := etd.stability(solver, count=1)).rates == approx([-1]) and found.residual == 0


@pytest.mark.parametrize("offset", [0, 1e-9])
def test_a_source_near_round_off_is_no_size(offset):
    box = etd.Box((8,), 1, boundary="no-flux")
    u = box.field("u")
    etd.find_equilibrium(solver_for([u], [f"dt(u) - lap(u) = sin({np.pi + offset} + u)"], {"u": u}))
    assert box.values(u) == approx(-offset, abs=1e-10)


def test_a_mode_is_right_in_all_variables_beside_one_that_has_died_down():
    box = etd.Box((8,), 1, boundary="no-flux")
    u, v = box.field("u", 1), box.field("v", 1e-13)
    solver = solver_for([u, v], ["dt(u) - lap(u) = u - u**3 + 3*v", "dt(v) - lap(v) = u*v - v**3"], locals())
    etd.stability(solver, count=2).assign(0)
    assert box.values(u) == approx(box.values(v), rel=1e-8)


@pytest.mark.parametrize("scheme", [etd.ETDRK3, etd.ETDMS(3, compile=False), etd.ETDMS(2, implicit=True)])
def test_a_run_goes_on_as_if_nothing_had_happened(scheme):
    results = []
    for looks in (False, True):
        box = etd.Box((16,), 10)
        u, tilt = box.field("u", lambda x: np.sin(np.pi * x / 5) - 0.6), box.dist.Field(name="tilt")
        solver = solver_for([u], ["dt(u) - lap(u) = tilt + u - u**3"], locals(), scheme)
        for count in range(8):
            solver.step(0.05)
            if looks and count == 4:
                etd.stability(solver, count=4)
                etd.continuation(solver, tilt, bounds=(0, 1), max_points=2)
        results.append(u["c"].copy())
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize("mean", [-0.9, -0.6])
def test_it_finds_where_the_flow_ends(mean):
    well = TiltedWell((16,), 10)
    guess = lambda x: np.sin(np.pi * x / 5) + mean
    well.equilibrium(guess, unstable=0)
    well.solver.step(0.05)
    found = well.box.values(well.u)
    well.box.assign(well.u, guess)
    etd.evolve(well.solver, 0.1, stop_time=60, progress=False)
    assert found == approx(well.box.values(well.u)) and found == approx(well.low if mean < -0.8 else well.high)


def test_failures_say_what_was_found():
    well = TiltedWell((4,), 1, boundary="no-flux")
    with pytest.raises(
        etd.ConvergenceError, match="No equilibrium with 2 unstable directions was found, only one with"
    ):
        etd.find_equilibrium(well.solver, unstable=2)
    assert well.box.values(well.u) == approx(well.low)
    with pytest.raises(etd.ConvergenceError, match=r"residual stays at \d.*better guess"):
        etd.find_equilibrium(solver_for([well.u], ["dt(u) - lap(u) = 1 + u**2"], {"u": well.u}))
    with pytest.raises(ValueError, match="unstable must be"):
        etd.find_equilibrium(well.solver, unstable=-1)
    with pytest.raises(ValueError, match="find_equilibrium needs a solver"):
        etd.find_equilibrium(well.flow.problem.build_solver(d3.RK222))


def test_ctrl_c_leaves_the_latest_iterate():
    def sine(x, out):
        if 0 < abs(x).max() < 0.5:
            os.kill(os.getpid(), signal.SIGINT)
            seen.append(signal.signal(signal.SIGINT, lambda *_: None))
        return np.sin(x, out=out)

    u, seen = (box := etd.Box((4,), 1)).field("u", 1), []
    own = UnaryGridFunction(sine, u)
    with pytest.raises(KeyboardInterrupt):
        etd.find_equilibrium(solver_for([u], ["dt(u) - lap(u) = -own"], locals()))
    assert seen and abs(box.values(u)).max() < 0.9
