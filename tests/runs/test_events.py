"""Events, the callback, outputs from inside the steps, and diagnostics that are arrays."""

import dedalus.public as d3
import numpy as np
import pytest
import xarray

import dedalus_etdms as etd
from tests.support import walls
from tests.support.outputs import snapshots_in
from tests.support.problems import box, grid, scalar, solver_for

QUIET = {"progress": False}


def logistic(scheme=etd.ETDMS4, shape=(8,)):
    """u′ = u − u³ from 0.1."""
    space = box(shape)
    u = space.field()
    u["g"] = 0.1
    return solver_for(space, [u], "dt(u) - lap(u) = u - u**3", scheme), u


def value_at(time):
    return (1 + 99 * np.exp(-2 * np.asarray(time))) ** -0.5


def time_of(value):
    return np.log(99 / (value**-2 - 1)) / 2


def steps_for(solver, how):
    return etd.Adaptive(solver, rtol=1e-8) if how == "adaptive" else 0.01


@pytest.mark.parametrize("scheme", [etd.ETDMS4, etd.ETDRK4, etd.ETDMS(4, implicit=True)])
@pytest.mark.parametrize("how", ["fixed", "adaptive"])
def test_events_are_located_and_the_run_goes_on_from_one(scheme, how):
    solver, u = logistic(scheme)
    events = {
        "shared": etd.Event(np.sqrt(d3.ave(u * u)) - 0.3, terminal=False),
        "function": etd.Event(lambda: u["g"].max() - 0.4, terminal=False, direction=1),
        "point": etd.Event(u(x=1) - 0.45, terminal=False),
        "falling": etd.Event(d3.ave(u) - 0.2, direction=-1),
        "end": etd.Event(d3.ave(u) - 0.5),
        "just too late": etd.Event(d3.ave(u) - 0.5000001, terminal=False),
    }
    steps = steps_for(solver, how)
    run = etd.evolve(solver, steps, events=events, **QUIET)
    expected = {"shared": [0.3], "function": [0.4], "point": [0.45], "falling": [], "end": [0.5], "just too late": []}
    for name, values in expected.items():
        np.testing.assert_allclose(run.events[name], time_of(np.array(values)), rtol=1e-6, err_msg=name)
    assert (
        run.finished and run.stopped_by == "end" and solver.sim_time == run.events["end"][0] == run.history["time"][-1]
    )
    np.testing.assert_allclose(grid(u), 0.5, rtol=1e-10)
    run = etd.evolve(solver, steps, stop_time=3, events={"end": events["end"]}, **QUIET)
    assert run.events == {"end": []} and not solver.timestepper.rhs.registered
    np.testing.assert_allclose(grid(u), value_at(3), rtol=1e-6)


@pytest.mark.parametrize("how", ["fixed", "adaptive"])
def test_an_expression_costs_no_evaluation_in_most_steps(how):
    counts = []
    for with_event in (False, True):
        solver, u = logistic()
        events = {"never": etd.Event(d3.ave(u * u) + 1)} if with_event else None
        etd.evolve(solver, steps_for(solver, how), stop_time=3, events=events, **QUIET)
        counts.append((solver.iteration, solver.timestepper.rhs.evaluations))
    assert counts[1][0] == counts[0][0] and counts[1][1] <= counts[0][1] + 20


def test_every_zero_is_found_when_a_step_spans_many_periods(warnings_logged):
    space = box((8,))
    u, v = space.field(), space.field("v")
    u["g"] = 1
    solver = solver_for(space, [u, v], ["dt(u) - v = 0", "dt(v) + u = 0"], etd.ETDMS4)
    events = {"up": etd.Event(d3.ave(u) - 0.99, direction=1, terminal=False)}
    run = etd.evolve(solver, etd.Adaptive(solver), stop_time=200, events=events, **QUIET)
    assert run.history["step"].max() > 30 and not warnings_logged()
    np.testing.assert_allclose(run.events["up"], 2 * np.pi * np.arange(1, 32) - np.arccos(0.99), rtol=1e-8)
    etd.evolve(solver, 1e4, stop_time=10200, events=events, **QUIET)
    assert ["changes too fast" in x for x in warnings_logged()] == [True]


@pytest.mark.parametrize("how", ["fixed", "adaptive"])
def test_a_steady_state(how):
    solver, u = logistic()
    run = etd.evolve(solver, steps_for(solver, how), events={"rest": etd.SteadyState(1e-4)}, **QUIET)
    assert run.events["rest"] == [solver.sim_time] and grid(u)[0] - grid(u)[0] ** 3 == pytest.approx(1e-4, rel=1e-3)
    again = etd.evolve(solver, 0.01, events={"rest": etd.SteadyState(1e-3)}, **QUIET)
    assert again.events == run.events


def test_heat_between_walls_comes_to_rest_inside_one_long_step():
    names = walls.interval(16)
    solver = walls.build(names, "u tau1 tau2", ["dt(u) - uzz = 0", "u(z=0) = 0", "u(z=1) = 0"], etd.ETDMS2)
    names["u"]["g"] = np.sin(np.pi * names["z"])
    events = {"rest": etd.SteadyState(1e-3), "half": etd.Event(names["u"](z=0.5) - 0.5, terminal=False)}
    run = etd.evolve(solver, 2.0, events=events, **QUIET)
    rate = np.pi**2 * np.sqrt(np.mean(np.sin(np.pi * names["z"]) ** 2))
    np.testing.assert_allclose(
        [*run.events["half"], *run.events["rest"]], np.log([2, 1e3 * rate]) / np.pi**2, rtol=1e-6
    )


def test_a_noisy_run_stops_on_the_line_between_two_steps():
    solver, u = logistic(etd.ETDMS2)
    etd.WhiteNoise(solver, u, amplitude=0.01)
    assert etd.evolve(solver, 0.1, events={"half": etd.Event(d3.ave(u) - 0.5)}, **QUIET).stopped_by
    assert scalar(d3.ave(u)) == pytest.approx(0.5, abs=1e-10)
    with pytest.raises(etd.UnsupportedProblemError, match="SteadyState does not go with"):
        etd.evolve(solver, 0.1, events={"rest": etd.SteadyState(1)})


@pytest.mark.parametrize("how", ["fixed", "adaptive"])
def test_a_callback_edits_the_state_and_lowers_the_stop_time(how):
    solver, u = logistic()
    resets = []

    def callback(solver):
        if scalar(d3.ave(u)) > 0.5 and not resets:
            u["g"], solver.stop_sim_time = 0.1, solver.sim_time + 1.5
            resets.append(solver.sim_time)

    events = {"third": etd.Event(d3.ave(u) - 0.3, terminal=False)}
    run = etd.evolve(solver, steps_for(solver, how), stop_time=100, callback=callback, events=events, **QUIET)
    assert run.finished and solver.sim_time == resets[0] + 1.5
    np.testing.assert_allclose(grid(u), value_at(1.5), rtol=1e-6)
    np.testing.assert_allclose(run.events["third"], [time_of(0.3), resets[0], resets[0] + time_of(0.3)], rtol=1e-6)


def job(directory, iterations=np.inf, terminal=True):
    solver, u = logistic(shape=(8, 8))
    solver.stop_iteration = iterations
    events = {
        "third": etd.Event(d3.ave(u) - 0.3, terminal=False),
        "late": etd.Event(lambda: u.allgather_data("g").max() - 0.9, terminal=terminal),
    }
    diagnostics = {"row": lambda: u.allgather_data("g")[:3, 0]}
    options = {"output": directory, "resume": True, "history_times": 0.01, "snapshots": 1, "diagnostics": diagnostics}
    run = etd.evolve(solver, etd.Adaptive(solver, rtol=1e-7), stop_time=5, events=events, **options, **QUIET)
    return run, solver.sim_time, solver.iteration


def test_events_and_arrays_survive_restarts_on_other_ranks(on_ranks, tmp_path):
    whole, time, steps = job(tmp_path / "whole")
    early, *_ = job(tmp_path / "parts", steps * 2 // 3)
    assert not early.finished and early.events["third"] and not early.events["late"]
    for run, *where in (*on_ranks(2, job, str(tmp_path / "parts")), job(tmp_path / "parts")):
        assert run.stopped_by == "late" and where == [pytest.approx(time, rel=1e-9), steps]
        np.testing.assert_allclose(
            [*run.events["third"], *run.events["late"]], time_of(np.array([0.3, 0.9])), rtol=1e-5
        )
        regular = run.history["time"] != early.history["time"][-1]  # A run records the state at which it stops.
        np.testing.assert_allclose(run.history["row"][regular], whole.history["row"], rtol=1e-9)
    run, time, _ = job(tmp_path / "parts", terminal=False)
    assert time == 5 and len(run.events["late"]) == 1
    with xarray.open_dataset(tmp_path / "parts" / "history.h5", engine="h5netcdf") as history:
        np.testing.assert_allclose(history["row"].isel(row_1=2), value_at(history["time"]), rtol=1e-5)


@pytest.mark.parametrize("scheme", [etd.ETDMS4, etd.ETDRK4, etd.ETDMS(4, implicit=True)])
def test_outputs_add_no_step(scheme, tmp_path):
    bare, _ = logistic(scheme)
    etd.evolve(bare, etd.Adaptive(bare, rtol=1e-6), stop_time=10, **QUIET)
    solver, u = logistic(scheme)
    diagnostics = {"mean": d3.ave(u), "clock": lambda: solver.sim_time, "peak": lambda: u["g"].max()}
    options = {"output": tmp_path, "history_times": 0.01, "snapshots": 2.5, "diagnostics": diagnostics}
    history = etd.evolve(solver, etd.Adaptive(solver, rtol=1e-6), stop_time=10, **options, **QUIET).history
    assert solver.iteration == bare.iteration < 500
    np.testing.assert_allclose([history["time"], history["clock"]], [np.linspace(0, 10, 1001)] * 2, atol=1e-14)
    np.testing.assert_allclose([history["mean"], history["peak"]], [value_at(history["time"])] * 2, atol=5e-5)
    _, times, fields = snapshots_in(tmp_path)
    assert list(times) == [0, 2.5, 5, 7.5, 10]
    np.testing.assert_allclose(fields[:, 0], value_at(times), atol=5e-5)


@pytest.mark.parametrize("boundary", ["periodic", "no-flux", ("no-flux", "periodic"), ("periodic", "no-flux")])
def test_the_structure_factor_is_the_shell_average_of_the_mirrored_field(boundary, tmp_path):
    model = etd.models.AllenCahn(shape=(8, 12), length=(4, 6), boundary=boundary, noise=1)
    model.u.change_layout("c")
    values = model.u["g", 1].copy()
    solver = model.problem.build_solver(etd.ETDMS1)
    found = etd.evolve(solver, 1, stop_time=0, output=tmp_path, **QUIET).history["structure_factor"]
    kx, ky = np.meshgrid(*(np.fft.fftfreq(n, 0.5 / (2 * np.pi)) for n in values.shape), indexing="ij")
    walls = [(k, kind == "no-flux") for k, kind in zip((kx, ky), model.box.boundary)]
    # Behind a wall the modes +k and −k are one.
    power = 24 * abs(np.fft.fft2(values) / values.size) ** 2 * np.prod([1 + (wall & (k > 0)) for k, wall in walls], 0)
    kept = np.all([(k >= 0) if wall else (k > k.min()) for k, wall in walls], 0)
    lowest = min(kx[1, 0], ky[0, 1])
    shells = np.rint(np.hypot(kx, ky) / lowest)
    with xarray.open_dataset(tmp_path / "history.h5", engine="h5netcdf") as history:
        numbers = np.rint(history["wavenumber"].values / lowest)
    np.testing.assert_allclose(found[0], [power[kept & (shells == n)].mean() for n in numbers], rtol=1e-10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda u: {"events": [etd.SteadyState(1)]}, "events must be a dict"),
        (lambda u: {"events": {"a": etd.Event(u)}}, "event 'a' must be a Dedalus expression .* one number"),
        (lambda u: {"events": {"a": etd.Event(lambda: u["g"].max() > 1)}}, "write a - b"),
        (lambda u: {"events": {"a": etd.Event(lambda: np.nan)}}, "event 'a' is nan"),
        (lambda u: {"events": {"a": etd.Event(0.5)}}, "condition must be"),
        (lambda u: {"events": {"a": etd.Event(d3.ave(u), direction="up")}}, "direction must be"),
        (lambda u: {"events": {"a": etd.Event(d3.ave(u), action=1)}}, "action must be"),
        (lambda u: {"callback": 1}, "callback must be"),
        (lambda u: {"diagnostics": {"a": lambda: u["g"] * 1j}}, "diagnostic 'a' must return a real"),
        (lambda u: {"diagnostics": {"a": lambda: np.ones(2 + (u["g"][0] > 0.11))}}, r"shape \(3,\) now"),
    ],
)
def test_bad_arguments(options, message):
    solver, u = logistic()
    with pytest.raises(ValueError, match=message):
        etd.evolve(solver, 0.01, stop_time=1, **options(u), **QUIET)
