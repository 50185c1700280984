"""Life inside Dedalus: its tools keep working, and its silent failures do not happen."""

import logging

import dedalus
import dedalus.public as d3
import h5py
import numpy as np
import pytest

import dedalus_etdms as etd
from tests.conftest import run_python
from tests.support.problems import box, film, grid, march, nss_stabilizer, relative_error, solver_for

EVALUATORS = pytest.mark.parametrize("compile", [True, False])


def heat(scheme, forcing="0", dealias=1, dtype=float, **names):
    space = box((8, 8), dealias=dealias, dtype=dtype)
    u, f = space.field(), space.field("f")
    solver = solver_for(space, [u], f"dt(u) - lap(u) = {forcing}", scheme, f=f, **names)
    u["g"] = np.sin(space.x)
    return solver, u, f, space


def test_dedalus_own_tests(tmp_path):
    suite = dedalus.__path__[0] + "/tests/test_ivp.py::test_heat_periodic"  # The other test names a stock scheme.
    result = run_python(
        "-m", "pytest", "-p", "dedalus_etdms", "-p", "no:cacheprovider", "-vk", "ETD", suite, cwd=tmp_path
    )
    assert all(f"ETDMS{order}-" in result.stdout for order in range(1, 7))


@EVALUATORS
def test_tools_work_as_with_a_stock_scheme(compile, tmp_path):
    records = []
    for name, scheme in (("stock", d3.RK443), ("ours", etd.ETDMS(4, compile=compile))):
        space = box((16, 16), dealias=1.5)
        w = space.vector()
        advection = w @ d3.grad(w)
        solver = solver_for(space, [w], "dt(w) - lap(w)/10 = -advection", scheme, advection=advection)
        w["g"][0], w["g"][1] = np.sin(space.y), np.cos(space.x + space.y)
        handler = solver.evaluator.add_file_handler(tmp_path / name, sim_dt=0.1)
        handler.add_task(w, name="w")
        flow = d3.GlobalFlowProperty(solver, cadence=1)
        # The stages of Dedalus's own scheme would overwrite a property that is also a node of the right side.
        flow.add_property(advection if name == "ours" else w @ d3.grad(w), name="advection")
        cfl = d3.CFL(solver, initial_dt=0.005, safety=0.03, max_change=1.2)
        cfl.add_velocity(w)
        peaks = []

        def timestep(solver=solver, flow=flow, cfl=cfl, peaks=peaks):
            peaks.append(flow.max("advection") if solver.iteration else 0)
            return cfl.compute_timestep()

        solver.stop_sim_time = 0.35
        solver.evolve(timestep)
        with h5py.File(tmp_path / name / f"{name}_s1.h5") as file:
            saved = [file[path][:] for path in ("tasks/w", "scales/sim_time", "scales/timestep", "scales/iteration")]
        records.append([*saved, peaks, w["g"]])
    assert len(records[0][1]) == 4
    for stock, ours in zip(*records):
        np.testing.assert_allclose(ours, stock, atol=2e-6)


def test_small_symbols_survive():
    space = box((8,), length=1e4)
    u = space.field()
    solver = solver_for(space, [u], "dt(u) + 0.005*lap(lap(u)) = 0", etd.ETDMS2)
    k = 2 * np.pi / 1e4
    u["g"] = np.sin(k * space.x)
    solver.step(1 / (0.005 * k**4))
    assert relative_error(grid(u), np.sin(k * space.x) / np.e) < 1e-13


@EVALUATORS
def test_data_and_edits_at_other_scales(compile):
    solver, u, _, space = heat(etd.ETDMS(2, compile=compile), "u/2", dealias=1.5)
    for scale, amplitude in ((2, 1), (3, 5), (1, -2)):
        u["g", scale] = amplitude * np.sin(space.dist.local_grid(space.bases[0], scale))
        march(solver, [1e-3] * 100)
        assert relative_error(grid(u), amplitude * np.exp(-0.05) * np.sin(space.x) + 0 * space.y) < 1e-7


@EVALUATORS
@pytest.mark.parametrize("change", ["grid", "coefficients", "tiny", "time", "reset"])
def test_history_restarts(compile, change):
    scheme = etd.ETDMS(4, compile=compile)
    solver, u, _, _ = heat(scheme, "np.cos(3*t) - u**3")
    march(solver, [0.05] * 8)
    if change == "grid":
        u["g"] += 1
    elif change == "coefficients":
        u["c"][2, 0] = 0.5
    elif change == "tiny":
        u["c"] *= 1 + 1e-11
    elif change == "time":
        solver.sim_time = 5
    else:
        solver.timestepper.reset()
    fresh, v, _, _ = heat(scheme, "np.cos(3*t) - u**3")
    v["c"], fresh.sim_time = u["c"], solver.sim_time
    for each in (solver, fresh):
        march(each, [0.05] * 6)
    assert relative_error(grid(u), grid(v)) < 1e-14


@pytest.mark.parametrize("dtype", [float, complex])
def test_reading_is_no_edit(dtype):
    solver, u, _, _ = heat(etd.ETDMS3, "-u**3", dealias=1.5, dtype=dtype)
    u.fill_random("c", seed=0, distribution="normal", scale=0.1)
    march(solver, [1e-3] * 3)
    before = solver.timestepper.rhs.evaluations
    for scale in (1, 1.5, 2) * 3:
        u["g", scale]
        solver.step(1e-3)
    assert solver.timestepper.rhs.evaluations == before + 9


@EVALUATORS
def test_parameters_on_the_right_stay_live(compile):
    space = box((8, 8))
    u, f, a = space.field(), space.field("f"), space.field("a", ())
    solver = solver_for(space, [u], "dt(u) = a*f + f*f", etd.ETDMS(1, compile=compile), a=a, f=f)
    for amplitude, factor in ((1, 2), (1, 3), (4, 3)):
        f["g"], a["g"] = amplitude * np.sin(space.x), factor
        solver.step(1)
    np.testing.assert_allclose(grid(u), 17 * np.sin(space.x) + 18 * np.sin(space.x) ** 2 + 0 * space.y, atol=1e-13)


def test_changed_left_side_parameter_warns(warnings_logged):
    space = box((8,))
    u, nu = space.field(), space.field("nu", ())
    nu["g"] = 0.5
    solver = solver_for(space, [u], "dt(u) - nu*lap(u) = 0", etd.ETDMS2, nu=nu)
    u["g"] = np.sin(space.x)
    solver.step(1)
    assert nu["g"] == 0.5 and not warnings_logged()
    nu["g"] = 2
    march(solver, [1, 1])
    assert len(warnings_logged()) == 1 and "nu" in warnings_logged()[0]
    assert relative_error(grid(u), np.exp(-1.5) * np.sin(space.x)) < 1e-14


def test_negative_start_time():
    space = box((8,))
    u = space.field()
    space.t["g"] = -3
    solver = solver_for(space, [u], "dt(u) = t", etd.ETDMS2)
    march(solver, [0.5, 0.5])
    assert solver.sim_time == -2
    np.testing.assert_allclose(grid(u), -2.5)


@pytest.mark.parametrize("shape", [(8, 8), (32, 8), (6, 4, 8)])
def test_growing_modes_stay_real(shape):
    """Round-off that breaks the symmetry of the modes ±k is invisible to F, so only L would act on it."""
    space = box(shape)
    u = space.field()
    solver = solver_for(space, [u], "dt(u) - lap(u)/100 - u = -u**3", etd.ETDMS2)
    u.fill_random("g", seed=0, distribution="uniform", low=0.5, high=1)
    march(solver, [0.1] * 1500)
    np.testing.assert_allclose(grid(u), 1, atol=1e-12)


@EVALUATORS
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_blow_up_raises_and_keeps_the_last_good_state(compile):
    solver, u, _, _ = heat(etd.ETDMS(3, compile=compile), "u**3 + 5")
    with pytest.raises(etd.NonFiniteStateError, match="smaller steps") as failure:
        for _ in range(1000):
            good, time = u["c"].copy(), solver.sim_time
            solver.step(0.05)
    assert f"t = {time:.10g}" in str(failure.value) and solver.sim_time == time
    np.testing.assert_allclose(u["c"], good, atol=1e-15 * abs(good).max())


def test_an_error_in_user_code_loses_nothing():
    space = box((8,))
    u = space.field()
    calls = []

    def decay(field):
        calls.append(1)
        if len(calls) == 6:
            raise KeyboardInterrupt
        return -field["g"]

    term = d3.GeneralFunction(space.dist, u.domain, (), np.float64, "g", decay, args=[2 * u])
    solver = solver_for(space, [u], "dt(u) = term", etd.ETDMS4, term=term)
    u["g"] = 1
    with pytest.raises(KeyboardInterrupt):
        solver.step(0.01)
    assert solver.sim_time == 0 and np.allclose(grid(u), 1, rtol=1e-15)
    march(solver, [0.01] * 10)
    np.testing.assert_allclose(grid(u), np.exp(-0.2), rtol=1e-7)


def test_an_interrupt_while_weights_are_made_loses_nothing(monkeypatch):
    (solver, u), (undisturbed, expected) = film(etd.ETDMS3), film(etd.ETDMS3)
    march(undisturbed, [0.01] * 16)
    march(solver, [0.01] * 8)
    make = solver.timestepper.propagator._weights_for

    def interrupted(*arguments):
        make(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(solver.timestepper.propagator, "_weights_for", interrupted)
        solver.step(0.02)
    march(solver, [0.01] * 8)
    assert relative_error(grid(u), grid(expected)) < 1e-14


def test_one_log_line_names_the_path(caplog):
    caplog.set_level(logging.INFO, "dedalus_etdms")
    for scheme in (etd.ETDMS2, etd.ETDMS(2, compile=False)):
        march(film(scheme)[0], [0.01] * 3)
    lines = [record.getMessage() for record in caplog.records if record.name == "dedalus_etdms"]
    assert [line for line in lines if not line.startswith("Compiling kernels")] == [
        "ETD-MS of order 2: diagonal propagator, compiled right side with 4 transforms",
        "ETD-MS of order 2: diagonal propagator, Dedalus's evaluator (compile=False)",
    ]


@pytest.mark.parametrize(
    ("options", "steps", "expected"),
    [
        ({}, [0.1, 0.125, 0.01, 1e-15, 0.01], None),
        ({}, [0.1, 0.2, 0.4], "max_ratio"),
        ({"tau": 0.11}, [0.1, 0.12, 0.13], "tau"),
        ({"A": 1, "tau": 0.1}, [0.1, 0.2, 0.4], None),
    ],
)
def test_one_warning_outside_the_guarantee(options, steps, expected, warnings_logged):
    march(film(etd.ETDMS(2, regularization=nss_stabilizer(0.1, **options)))[0], steps)
    assert [expected in message and "guarantee" in message for message in warnings_logged()] == [True] * bool(expected)


@pytest.mark.parametrize("order", [0, -1, 2.5, "3", True, None])
def test_bad_order(order):
    with pytest.raises(ValueError, match="order"):
        etd.ETDMS(order)


def test_bad_steps_change_nothing():
    solver, _ = film(etd.ETDMS2)
    for step in (0, 0.0, -0.1, np.nan, np.inf, 1j):
        with pytest.raises(ValueError, match="timestep"):
            solver.step(step)
    assert solver.sim_time == solver.iteration == 0


@pytest.mark.parametrize(
    "bad",
    [{"epsilon": 0}, {"epsilon": None}, {"operator": "u"}, {"lipschitz": -1}, {"lipschitz": None}, {"beta": -0.1},
     {"gamma": 0.9}, {"A": -1}, {"p": np.nan}, {"max_ratio": 0.9}, {"tau": 0}, {"beta": "1/2"}],
)  # fmt: skip
def test_bad_regularization(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        etd.DupontDouglas(**{"epsilon": 1, "lipschitz": 1, "beta": 0.5, "gamma": 0.5, **bad})


def test_order_one_needs_equal_exponents():
    with pytest.raises(ValueError, match="p ≥ max"):
        etd.ETDMS(1, regularization=etd.DupontDouglas(epsilon=1, lipschitz=1, beta=0.2, gamma=0.6))


@pytest.mark.parametrize(
    ("equations", "options", "message"),
    [
        (["dt(u) + lap(u) = 0", "dt(v) = 0"], {"epsilon": 1}, "negative.*right side"),
        (["dt(u) + dx(u) = 0", "dt(v) = 0"], {"epsilon": 1}, "complex.*right side"),
        (["dt(u) - v = 0", "dt(v) - lap(u) = 0"], {"epsilon": 1}, "complex"),
        (["dt(u) - lap(u) - v = 0", "dt(v) - lap(v) = 0"], {"epsilon": 1}, "defective"),
        (["dt(u) = 0", "dt(v) = 0"], {"operator": "lap(u)"}, "negative"),
        (["dt(u) = 0", "dt(v) = 0"], {"operator": "u*u"}, "linear"),
        (["dt(u) = 0", "dt(v) = 0"], {"operator": 3}, "operator must be"),
        (["dt(u) - lap(v) = 0", "dt(v) - lap(u) = 0"], {"operator": "-lap(u)"}, "commute"),
    ],
)
def test_operators_that_cannot_regularize(equations, options, message):
    space = box((8,))
    scheme = etd.ETDMS(2, regularization=etd.DupontDouglas(A=1, p=1, **options))
    with pytest.raises(ValueError, match=message):
        solver_for(space, [space.field(), space.field("v")], equations, scheme)


@EVALUATORS
def test_parameters_follow_the_state_to_the_dealias_scales(compile):
    solver, u, f, _ = heat(etd.ETDMS(1, compile=compile), "f", dealias=1.5)
    solver.step(0.1)
    assert f["g"].shape == u["g"].shape == (12, 12)


def test_a_parameter_that_changes_at_every_step_keeps_the_order():
    space = box((8,))
    u, a = space.field(), space.field("a", ())
    solver = solver_for(space, [u], "dt(u) = a", etd.ETDMS3, a=a)
    values = []
    for _ in range(9):
        a["g"] = 3 * solver.sim_time**2
        solver.step(1)
        values.append(grid(u)[0])
    assert values[-1] - values[1] == pytest.approx(9**3 - 2**3)
