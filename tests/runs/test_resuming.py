"""A run in several jobs equals the run in one."""

from typing import NamedTuple

import dedalus.public as d3
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import dedalus_etdms as etd
from tests.support.outputs import snapshots_in
from tests.support.problems import grid, odes, scalar

SCHEMES = {"ETDMS2": etd.ETDMS2, "ETDMS4": etd.ETDMS4, "ETDRK4": etd.ETDRK4, "implicit": etd.ETDMS(3, implicit=True)}
HABITS = [
    "drive",
    "switch",
    "dose",
    "nudge",
    "stop sooner",
    "shorten",
    "anneal",
    "kick",
    "raise the bar",
    "watch",
    "end",
]


class Script(NamedTuple):
    scheme: str
    steps: str
    extra: str
    habits: tuple[str, ...]


def job(directory, script, last_iteration=-1):
    """All that a user's script does, with nothing carried over from the job before."""
    scheme, steps, extra, habits = script
    box = etd.Box((8, 4), (6, 3))
    u, bar = (
        box.field("u", lambda x, y: 1 + np.cos(np.pi * x / 3) / 2 + np.sin(2 * np.pi * y / 3) / 9),
        box.dist.Field(),
    )
    potential, bar["g"] = box.field("V", lambda x, y: np.sin(np.pi * x / 3)), 0.1
    flow = etd.GradientFlow(
        u,
        quadratic=d3.grad(u) @ d3.grad(u) / 2,
        nonlinear=potential * u**2 + u**4 / 4,
        constraints=[box.integ(u**2)] * (extra == "constraint"),
    )
    solver = flow.problem.build_solver(SCHEMES[scheme])
    noise = etd.WhiteNoise(solver, u, amplitude=0.05) if extra == "noise" else None
    timestep = {
        "fixed": lambda: 0.02,
        "sequence": lambda: 0.02 + np.sin(np.arange(60)) / 200,
        "adaptive": lambda: etd.Adaptive(solver, rtol=1e-3, initial_dt=1e-3),
        "guarded": lambda: etd.Adaptive(solver, rtol=1e-3, initial_dt=1e-3, energy=flow, implicit=True),
        "euler": lambda: etd.EulerComparison(solver),
    }[steps]()

    def callback(solver):
        count, time = solver.iteration, solver.sim_time
        if "drive" in habits and time < 0.6:
            box.assign(potential, lambda x, y: np.sin(np.pi * x / 3 + time))
        if "switch" in habits and count == 11:
            potential["c"] *= 1.5
        if "dose" in habits and count == 14:
            u["c"] *= 1.3
        if "nudge" in habits:
            u["c"] *= 1 + 1e-4
        if "stop sooner" in habits and count == 6:
            solver.stop_sim_time = time + 0.6
        if "shorten" in habits and count == 4 and hasattr(timestep, "max_dt"):
            timestep.max_dt = 0.02
        if "anneal" in habits and noise:
            noise.amplitude *= 0.9
        if count == last_iteration:
            solver.stop_wall_time = 0

    def kick(solver):
        u["c"] += 0.1 * box.field("bump", lambda x, y: np.cos(np.pi * x / 3))["c"]

    def raise_the_bar(solver):
        bar["g"] += 0.17

    cosine = d3.ave(u * box.field("cosine", lambda x, y: np.cos(np.pi * x / 3)))
    events = {
        "kick": etd.Event(cosine - 0.17, terminal=False, action=kick),
        "raise the bar": etd.Event(solver.problem.time - bar, terminal=False, action=raise_the_bar),
        "watch": etd.Event(lambda: box.values(u).max() - 1.3, terminal=False),
        "end": etd.Event(cosine - 0.1),
    }
    events = {name: event for name, event in events.items() if name in habits}
    options = {"output": directory, "resume": True, "snapshots": 0.4, "history_times": 0.1, "progress": False}
    run = etd.evolve(solver, timestep, stop_time=1, events=events, callback=callback, **options)
    counts = [solver.iteration, getattr(timestep, "rejected", 0), getattr(timestep, "orders", 0)]
    return run, counts, box.values(u)


def assert_same(first, second):
    (run, counts, values), (other, other_counts, other_values) = first, second
    assert (run.finished, run.stopped_by, counts) == (other.finished, other.stopped_by, other_counts)
    for ours, theirs in (run.events, other.events), (run.history, other.history), ({0: values}, {0: other_values}):
        for name in ours | theirs:
            np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-8, atol=1e-10, err_msg=name)


@st.composite
def scripts(draw):
    extra = draw(st.sampled_from(["", "constraint", "noise"]))
    schemes, steps = list(SCHEMES), ["fixed", "sequence", "adaptive", "guarded", "euler"]
    if extra == "noise":
        schemes, steps = schemes[:3], steps[:2]
    habits = draw(st.lists(st.sampled_from(HABITS), min_size=2, max_size=6, unique=True))
    return Script(draw(st.sampled_from(schemes)), draw(st.sampled_from(steps)), extra, tuple(habits))


@settings(max_examples=10, phases=[Phase.generate])
@given(script=scripts(), breaks=st.sets(st.integers(1, 20), min_size=1, max_size=2))
def test_a_run_in_several_jobs_equals_the_run_in_one(tmp_path_factory, script, breaks):
    whole, parts = (tmp_path_factory.mktemp(name) for name in ("whole", "parts"))
    for iteration in sorted(breaks):
        job(parts, script, iteration)
    assert_same(job(parts, script), job(whole, script))
    for ours, theirs in zip(snapshots_in(parts), snapshots_in(whole)):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-10)


def test_it_does_when_the_ranks_change_too(on_ranks, tmp_path):
    script = "ETDMS4", "adaptive", "constraint", ("drive", "dose", "stop sooner", "kick", "raise the bar", "watch")
    job(tmp_path / "parts", script, 7)
    on_ranks(2, job, str(tmp_path / "parts"), script, 14)
    assert_same(job(tmp_path / "parts", script), job(tmp_path / "whole", script))


def heating(directory, value=0.0, stop_time=np.inf, until=np.inf):
    """u′ = a − u. At t = 0.5 the callback sets a = 1, and the stop time 2. `value` is the script's own a."""
    solver, u = odes("dt(u) + u = a", etd.ETDMS4, {"a": value}, u=1)
    a = solver.problem.namespace["a"]

    def callback(solver):
        if solver.iteration == 5:
            a["g"], solver.stop_sim_time = 1, 2
        if solver.sim_time > until - 1e-9:
            solver.stop_wall_time = 0

    etd.evolve(solver, 0.1, stop_time=stop_time, output=directory, resume=True, callback=callback, progress=False)
    return solver.sim_time, scalar(u)


def test_what_a_callback_has_set_comes_back_and_what_the_script_changes_wins(tmp_path):
    heating(tmp_path, until=0.5)
    heating(tmp_path, until=1)
    at_2 = 1 + (np.exp(-0.5) - 1) * np.exp(-1.5)
    assert heating(tmp_path) == heating(tmp_path) == pytest.approx((2, at_2))
    heating(tmp_path, value=3, stop_time=4, until=3)
    assert heating(tmp_path, value=3, stop_time=4) == pytest.approx((4, 3 + (at_2 - 3) * np.exp(-2)))


def test_a_script_that_goes_on_with_its_own_solver_may_set_a_parameter_back(tmp_path):
    solver, u = odes("dt(u) = a", etd.ETDMS2, {"a": 0}, u=0)
    a, options = solver.problem.namespace["a"], {"output": tmp_path, "resume": True, "progress": False}
    etd.evolve(solver, 0.5, stop_time=1, callback=lambda solver: a.__setitem__("g", 1), **options)
    before, a["g"] = grid(u), 0
    etd.evolve(solver, 0.5, stop_time=2, **options)
    assert grid(u) == pytest.approx(before)


@pytest.mark.parametrize("terminal", [True, False])
def test_the_event_of_an_edit_survives_a_checkpoint_at_that_step(terminal, tmp_path):
    for until in (5, np.inf):
        solver, u = odes("dt(u) + u = 0", etd.ETDMS4, u=1)
        solver.stop_iteration = until
        dose = lambda solver, u=u: u.__setitem__("g", u["g"] + 2 * (solver.iteration == 5))
        events = {"high": etd.Event(u - 2, direction=1, terminal=terminal)}
        run = etd.evolve(solver, 0.1, stop_time=1, output=tmp_path, resume=True, callback=dose, events=events)
        assert run.events == {"high": [0.5]}
    assert solver.sim_time == (0.5 if terminal else 1)
