"""Many polynomials between walls: the error must not depend on their number, and no step may be worse than its check."""

import dedalus.public as d3
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import dedalus_etdms as etd
from dedalus_etdms.numerics.phi import phi
from dedalus_etdms.propagators.pencils import factors, sparse_steps, stack_steps
from dedalus_etdms.propagators.pencils.rational import DAMPING, EXPONENTIAL
from tests.support.problems import grid, march, relative_error, run_to
from tests.support.walls import build, cahn_hilliard, channel, interval, rayleigh_benard

STEPS = 0.1, 0.01, 1e-3, 1e-4
WALLS = {"no-slip": ("u", "u"), "stress-free": ("dz(u)", "dz(u)"), "mixed": ("u", "dz(u)")}


def rolls(size, basis):
    """Rolls with a flow along their axes, which meet no-slip and stress-free conditions alike."""
    names = channel((6, size), (2 * np.pi, 1), basis=basis)
    dist, x, z = names["dist"], names["x"], np.pi * names["z"]
    names["dx"], names["t"] = lambda a: d3.Differentiate(a, names["coords"]["x"]), dist.Field()
    names.update({name: dist.Field(name=name, bases=names["bases"]) for name in "uvwbp"})
    names["u"]["g"], names["w"]["g"] = 3 * np.pi * np.sin(z) ** 2 * np.cos(z) * np.cos(x), np.sin(z) ** 3 * np.sin(x)
    names["v"]["g"], names["b"]["g"] = np.sin(z) ** 2 * (1 + np.sin(x)), np.sin(z) * np.exp(z / 3) * np.cos(x + 1)
    names["varying"] = dist.Field(bases=names["zbasis"])
    names["varying"]["g"] = (1 + z / 3) ** 4 / 100
    return names


def forced_convection(size, walls, basis=d3.Chebyshev, rotation=0, viscosity="0.02", order=range(12)):
    """Rotating convection, forced so that the rolls times cos(3t) solve it. Returns the solver and those rolls."""
    names, coarse = rolls(size, basis), rolls(48, basis)
    dist, lift, dz = names["dist"], names["lift"], names["dz"]
    others = {"u": f"dx(p) - {rotation}*v", "v": f"{rotation}*u", "w": "dz(p) - b", "b": "-w"}
    names["gauge"], equations = dist.Field(), ["dx(u) + wz + gauge = 0", "integ(p) = 0"]
    for a in "uvwb":
        names[f"{a}1"], names[f"{a}2"] = (dist.Field(bases=names["xbasis"]) for _ in range(2))
        names[f"{a}z"], coarse[f"{a}z"] = dz(names[a]) + lift(names[f"{a}1"]), coarse["dz"](coarse[a])
        linear, advection = f"{others[a]} - {viscosity}*(dx(dx({a})) + dz({a}z))", f"u*dx({a}) + w*dz({a})"
        for suffix, text in (("0", f"1*{a}"), ("L", linear), ("N", advection)):  # Rough grids would add round-off.
            found, padded = dist.Field(bases=names["bases"]), coarse["dist"].Field(bases=coarse["bases"])
            padded["g", 1.5] = eval(text, coarse).evaluate()["g", 1.5]
            found["c"][:, :48], names[a + suffix] = padded["c"], found
        names[a]["c"] = names[f"{a}0"]["c"]
        forcing = f"-3*sin(3*t)*{a}0 + cos(3*t)*{a}L + cos(3*t)**2*{a}N"
        equations.append(f"dt({a}) + {linear} + lift({a}2) = {forcing} - ({advection})")
    conditions = [f"{a}(z={side}) = 0" for a in "wb" for side in (0, 1)]
    conditions += [f"{form.replace('u', a)}(z={side}) = 0" for a in "uv" for side, form in enumerate(WALLS[walls])]
    equations[2:] = np.array([*equations[2:], *conditions])[list(order)].tolist()
    variables = "u v w b p gauge " + " ".join(a + n for a in "uvwb" for n in "12")
    solver = build(names, variables, equations, etd.ETDRK4)
    return solver, np.array([names[f"{a}0"]["c"] for a in "uvwb"])


def errors_after_four_steps(solver, shape):
    errors = []
    for step in STEPS:
        solver.sim_time = 0
        for field, coefficients in zip(solver.state, shape):
            field["c"] = coefficients
        march(solver, [step] * 4)
        errors.append(relative_error(np.array([x["c"] for x in solver.state[:4]]), np.cos(12 * step) * shape))
    return np.array(errors)


@pytest.mark.parametrize(
    ("walls", "options"),
    [
        ("no-slip", {}),
        ("stress-free", {"order": range(12)[::-1]}),
        ("mixed", {"rotation": 30, "order": np.random.default_rng(0).permutation(12)}),
        ("stress-free", {"basis": d3.Legendre, "rotation": 3}),
        ("no-slip", {"viscosity": "varying", "rotation": 3}),
    ],
    ids=["no-slip", "stress-free", "mixed and rotating", "Legendre", "varying"],
)
def test_the_error_does_not_depend_on_the_resolution(walls, options, warnings_logged):
    expected = errors_after_four_steps(*forced_convection(64, walls, **options))
    assert expected[0] < 0.01 and expected[1] < 2e-4 * expected[0] and expected[2:].max() < 2e-12
    size = 512 if {"basis", "viscosity"} & set(options) else 1024  # Dedalus is slow to assemble the last two.
    solver, shape = forced_convection(size, walls, **options)
    np.testing.assert_allclose(errors_after_four_steps(solver, shape), expected, rtol=1e-3, atol=2e-12)
    assert solver.timestepper.rhs.description.startswith("compiled") and not warnings_logged()


@settings(max_examples=2)
@given(st.sampled_from(list(WALLS)), st.permutations(range(12)))
def test_the_order_of_the_equations_does_not_matter(walls, order):
    shuffled, ordered = (errors_after_four_steps(*forced_convection(96, walls, order=x)) for x in (order, range(12)))
    np.testing.assert_allclose(shuffled, ordered, rtol=1e-3, atol=2e-12)


def test_the_approximations():
    decaying, waves = -np.geomspace(1e-6, 1e8, 500), 1j * np.linspace(-4, 4, 201)
    for z in (decaying, waves):
        assert abs(EXPONENTIAL.phi(z, 8) - phi(z, 8)[1:]).max() < 1e-12
        assert abs(1 + z * EXPONENTIAL.phi(z, 1)[0] - np.exp(z)).max() < 3e-12
    fast = 1j * np.geomspace(0.01, 1e6, 2000)
    assert abs(1 + fast * DAMPING.phi(fast, 1)[0]).max() < 1 + 1e-11
    assert abs(1 + waves / 2 * DAMPING.phi(waves / 2, 1)[0] - np.exp(waves / 2)).max() < 1e-10


def diffusing_oscillator(rate, frequency, scheme=etd.ETDMS2, size=24):
    """sin(πz) times exp(−(rate + π²/100 + i frequency) t), and a function for its error."""
    names = interval(size, dtype=np.complex128)
    equation = f"dt(u) + ({complex(rate, frequency)})*u - uzz/100 = 0"
    solver = build(names, "u tau1 tau2", [equation, "u(z=0) = 0", "u(z=1) = 0"], scheme)
    names["u"]["g"] = shape = np.sin(np.pi * names["z"])
    exact = lambda: np.exp(-complex(rate + np.pi**2 / 100, frequency) * solver.sim_time) * shape
    return solver, lambda: abs(grid(names["u"]) - exact()).max() / max(1, abs(exact()).max())


@settings(max_examples=40)
@given(st.floats(-8, 40), st.floats(-1, 5))
def test_one_step_of_any_growth_decay_and_turn(rate, decades):
    solver, error = diffusing_oscillator(rate, 10**decades)
    solver.step(1.0)
    assert error() < 1e-9


@pytest.mark.parametrize(("size", "step"), [(64, 100.3), (256, 0.3), (512, 7.3)])
def test_a_tall_string_in_one_long_step(size, step, warnings_logged):
    names = interval(size)
    solver = build(names, "u v tau1 tau2", ["dt(u) - v = 0", "dt(v) - uzz = 0", "u(z=0) = 0", "u(z=1) = 0"], etd.ETDRK4)
    names["u"]["g"] = shape = np.sin(7 * np.pi * names["z"])
    solver.step(step)
    assert abs(grid(names["u"]) - np.cos(7 * np.pi * step) * shape).max() < 1e-9 and not warnings_logged()


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_without_memory_for_modes_substeps_follow_the_waves_and_the_forcing(dtype, monkeypatch, warnings_logged):
    monkeypatch.setenv("DEDALUS_ETDMS_MEMORY_MB", "0")
    names = interval(16, dtype=dtype)
    names["f"]["g"] = shape = np.sin(np.pi * names["z"])
    equations = ["dt(u) - 100*v = 0", "dt(v) + 100*u - dz(dz(v))/1e20 = t**2*f", "tau1 = 0", "tau2 = 0"]
    solver = build(names, "u v tau1 tau2", equations, etd.ETDRK4)
    solver.step(1.0)
    generator = np.diag([100.0, 1, 2, 1], 1) - np.diag([100.0, 0, 0, 0], -1)
    np.testing.assert_allclose(grid(names["u"]), scipy.linalg.expm(generator)[0, 4] * shape, atol=1e-13)
    assert not warnings_logged()


def test_waves_that_nothing_can_follow_are_damped_with_a_warning(monkeypatch, warnings_logged):
    monkeypatch.setenv("DEDALUS_ETDMS_MEMORY_MB", "0")
    solver, _ = diffusing_oscillator(0, 1e5)
    march(solver, [1.0, 0.9])
    assert abs(grid(solver.state[0])).max() < 1e-9
    assert sum("too fast to follow" in message and "memory" in message for message in warnings_logged()) == 1


def test_modes_that_fail_their_check_are_not_used(monkeypatch, warnings_logged):
    find_modes = stack_steps.find_modes
    monkeypatch.setattr(
        stack_steps, "find_modes", lambda *x: (y := find_modes(*x))._replace(rates=y.rates * (1 + 1e-6))
    )
    solver, error = diffusing_oscillator(0, 300)
    solver.step(1.0)
    assert error() < 1e-10 and not warnings_logged()


def test_a_solve_that_misses_the_equations_is_not_returned(monkeypatch, warnings_logged):
    solver, error = diffusing_oscillator(0, 1)
    solver.step(0.1)
    monkeypatch.setattr(sparse_steps, "_LARGEST_DEFECT", 0)
    with pytest.raises(etd.NonFiniteStateError):
        solver.step(0.1)
    assert error() < 1e-11 and "misses the equations" in warnings_logged()[0]


def test_pivots_that_do_not_suit_the_step_are_chosen_again(monkeypatch, warnings_logged):
    reference = rayleigh_benard(etd.ETDMS2, shape=(4, 512))
    march(reference, [0.02] * 3)
    monkeypatch.setattr(sparse_steps.SparseSteps, "solver", lambda self, step: self._solver_for(1e-9))
    solver = rayleigh_benard(etd.ETDMS2, shape=(4, 512))
    march(solver, [0.02] * 3)
    assert relative_error(grid(solver.state[1]), grid(reference.state[1])) < 1e-8 and not warnings_logged()


@pytest.mark.parametrize("memory", ["0", "100"])
@pytest.mark.parametrize(
    "make", [lambda: rayleigh_benard(etd.ETDRK4), lambda: diffusing_oscillator(0, 3, etd.ETDRK4)[0]]
)
def test_wide_bands_give_the_same_steps_with_their_factors_kept_or_not(make, memory, monkeypatch):
    march(narrow := make(), steps := [0.01, 0.01, 0.02, 0.007, 0.01])
    monkeypatch.setenv("DEDALUS_ETDMS_MEMORY_MB", memory)
    monkeypatch.setattr(factors, "_NARROW", 0)
    march(wide := make(), steps)
    assert relative_error(grid(wide.state[0]), grid(narrow.state[0])) < 1e-13


@pytest.mark.parametrize("make", [rayleigh_benard, cahn_hilliard])
def test_the_factors_grow_linearly_and_no_modes_are_sought(make, monkeypatch):
    monkeypatch.delattr(stack_steps, "find_modes")
    for size in (64, 512):
        solver = make(etd.ETDRK4, shape=(4, size))
        run_to(1e-3, etd.Adaptive(solver))
        (steps,) = solver.timestepper.propagator._all
        assert len(steps._sparse.solver(solver.dt).pivots.columns) < 12 * len(steps.stack.owners)


@pytest.mark.parametrize(("scheme", "step"), [(etd.ETDRK4, 0.1), (etd.ETDRK3, 0.05), (etd.ETDMS3, 0.02)])
def test_taus_on_the_right_side_cost_few_evaluations_and_no_accuracy(scheme, step):
    results, counts = [], []
    for taus, count in ((True, 2), (True, 1), (False, 1)):
        solver = rayleigh_benard(scheme, shape=(8, 32), taus=taus)
        march(solver, [step / count] * round(3 * count / step))
        results.append(grid(solver.state[1]))
        counts.append(solver.timestepper.rhs.evaluations)
    finer, with_taus, without = results
    assert counts[1] < 1.2 * counts[2] and relative_error(with_taus, without) < 0.01 * relative_error(with_taus, finer)


@pytest.mark.parametrize("scheme", [etd.ETDRK4, etd.ETDMS4])
def test_feedback_that_starts_weak_and_grows_is_settled_again(scheme):
    names = interval(4)
    equations = ["dt(u) + v = 0", "v - u = 0.4*(t/2)**4*v"]
    solver = build(names, "u v", equations, scheme)
    names["u"]["g"] = 1
    march(solver, [0.01] * 200)
    s = 0.4**0.25
    np.testing.assert_allclose(
        grid(names["u"]), np.exp(-(np.arctanh(s) + np.arctan(s)) / s), rtol=1e-6 if scheme is etd.ETDMS4 else 2e-8
    )


def resumed_with_taus(scheme, path):
    solvers = [rayleigh_benard(getattr(etd, scheme), shape=(8, 128), taus=True) for _ in range(2)]
    march(solvers[0], [0.02] * 7)
    etd.save_checkpoint(solvers[0], path)
    etd.load_checkpoint(solvers[1], path)
    for solver in solvers:
        march(solver, [0.02] * 14)
    return [grid(solver.state[1]) for solver in solvers]


@pytest.mark.parametrize("scheme", ["ETDRK4", "ETDMS3"])
def test_a_restart_with_taus_repeats_the_unbroken_run_on_any_ranks(scheme, on_ranks, tmp_path):
    unbroken, resumed = resumed_with_taus(scheme, tmp_path / "one.h5")
    np.testing.assert_array_equal(resumed, unbroken)
    for result in on_ranks(2, resumed_with_taus, scheme, str(tmp_path / "two.h5"))[0]:
        assert relative_error(result, unbroken) < 1e-11
