"""The main loop: its times, its files, and runs that are killed."""

import logging
import os
import signal
import subprocess
from contextlib import suppress

import dedalus.public as d3
import h5py
import numpy as np
import pytest
import xarray
from mpi4py import MPI
from PIL import Image

import dedalus_etdms as etd
from dedalus_etdms.runs import plots
from dedalus_etdms.runs.history_file import is_recorded
from tests.conftest import TESTS, environment, launcher
from tests.support import slow_run, walls
from tests.support.outputs import snapshots_in
from tests.support.problems import box, film, grid, march, relative_error, scalar, solver_for


def test_fixed_steps_land_exactly_and_files_open(tmp_path):
    (solver, u), (bare, v) = film(etd.ETDMS3), film(etd.ETDMS3)
    solver.evaluator.add_file_handler(tmp_path / "mine", sim_dt=0.5).add_task(u)
    run = etd.evolve(
        solver, 0.1, stop_time=1, output=tmp_path, snapshots=0.3, diagnostics={"mean": d3.ave(u * u)}, history_stride=2
    )
    march(bare, [0.1] * 10)
    assert run.finished and solver.sim_time == 1 and relative_error(grid(u), grid(v)) < 1e-13
    _, times, fields = snapshots_in(tmp_path)
    np.testing.assert_allclose(times, [0, 0.3, 0.6, 0.9, 1], rtol=1e-15)
    assert relative_error(fields[-1], grid(u)) < 1e-14
    with xarray.open_dataset(tmp_path / "history.h5") as history, h5py.File(tmp_path / "mine" / "mine_s1.h5") as mine:
        assert list(history["iteration"]) == [0, 2, 3, 4, 6, 8, 9, 10] and list(mine["scales/sim_time"]) == [0, 0.5, 1]
        assert history["mean"].sel(time=1) == pytest.approx(scalar(d3.ave(u * u))) and history["order"][-1] == 3
    bare.load_state(tmp_path / "snapshots" / "snapshots_s2.h5")
    assert bare.iteration == 3


@pytest.mark.parametrize(
    ("timestep", "options", "expected"),
    [
        (0.3, {"stop_time": 1}, [0.25] * 4),
        (0.3, {"stop_time": 1, "snapshots": [0.6]}, [0.3, 0.3, 0.2, 0.2]),
        ([0.1, 0.3, 0.2], {}, [0.1, 0.3, 0.2]),
        ([0.1, 0.3, 0.2, 0.5], {"stop_time": 0.7, "snapshots": [0.3, 0.4]}, [0.1, 0.2, 0.1, 0.2, 0.1]),
        (lambda: 0.4, {"stop_time": 1}, [0.4, 0.3, 0.3]),
        (0.1, {"stop_time": 0}, []),
    ],
)
def test_steps_taken(timestep, options, expected):
    space = box((4,))
    u = space.field()
    history = etd.evolve(solver_for(space, [u], "dt(u) = 2*t", etd.ETDMS2), timestep, **options).history
    np.testing.assert_allclose(history["step"][1:], expected, rtol=1e-14)
    np.testing.assert_allclose(grid(u), sum(expected) ** 2, rtol=1e-14)


def test_the_clock_does_not_drift():
    space = box((4,))
    solver = solver_for(space, [space.field()], "dt(u) = 0", etd.ETDMS2)
    solver.sim_time = 39990
    history = etd.evolve(solver, 0.001, stop_time=40000, history_times=2.5).history
    assert solver.iteration == 10000 and list(history["time"]) == [39990, 39992.5, 39995, 39997.5, 40000]
    assert set(history["step"][1:]) == {0.001} and solver.timestepper.rhs.evaluations < 10010


def test_history_is_bounded():
    sampled = np.random.default_rng(0).integers(1, 40_000_000, 200_000)
    assert sum(is_recorded(n, 1) for n in range(2**17)) < 512 * 9 + 1
    assert np.mean([is_recorded(int(n), 1) for n in sampled if n > 2**17]) * 4e7 < 8000


def test_wall_time_resume_and_overwrite(tmp_path, caplog):
    def run(wall_time=np.inf, **options):
        solver, _ = film(etd.ETDMS3)
        solver.stop_wall_time = wall_time
        return etd.evolve(solver, [0.01, 0.02, 0.03] * 4, output=tmp_path, snapshots=0.1, **options)

    unbroken = run()
    with pytest.raises(FileExistsError, match="already holds results"):
        run()
    assert not run(0, overwrite=True).finished and len(snapshots_in(tmp_path)[1]) == 1
    with pytest.raises(etd.FileFormatError, match="same diagnostics"):
        run(resume=True, diagnostics={"one": lambda: 1})
    caplog.set_level(logging.INFO)
    for _ in range(2):
        resumed = run(resume=True)
        assert resumed.finished and list(snapshots_in(tmp_path)[0]) == [1, 2, 3, 4]
        for name, values in unbroken.history.items():
            np.testing.assert_array_equal(etd.read_history(tmp_path)[name], values)
    assert "t = 0.24, step 14" in caplog.text


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_failure_leaves_the_history(tmp_path):
    space = box((4,))
    solver = solver_for(space, [space.field()], "dt(u) = 1 + u**2", etd.ETDMS1)
    with pytest.raises(etd.NonFiniteStateError):
        etd.evolve(solver, 0.1, stop_time=9, output=tmp_path)
    assert etd.read_history(tmp_path)["time"][-1] == solver.sim_time > 1.5


@pytest.mark.parametrize(
    "bad",
    [{"timestep": -1}, {"timestep": [0.1, 0]}, {"timestep": [0.1]}, {"timestep": "0.1"}, {"stop_time": -1},
     {"stop_time": None}, {"snapshots": 0}, {"snapshots": "log"}, {"diagnostics": {"time": 1}},
     {"history_stride": 0}, {"resume": True}],
)  # fmt: skip
def test_bad_arguments(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        etd.evolve(film(etd.ETDMS1)[0], **{"timestep": 0.1, "stop_time": 1, **bad})


def interrupt(directory, ranks, step, number):
    """Resume the slow run, and send a signal once it has reached the step."""
    command = [*launcher(ranks), TESTS / "support" / "slow_run.py", directory]
    with subprocess.Popen(
        command, env=environment(), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:
        output, processes = "", set()
        for line in process.stdout:
            output += line
            if line.startswith("at "):
                processes.add(int(line.split()[2]))
                if int(line.split()[1]) >= step and len(processes) == ranks:
                    break
        assert len(processes) == ranks, output
        # One rank is enough to stop them all. MPICH's mpiexec passes a signal on, but Open MPI's kills the ranks.
        through_launcher = step > 50 and MPI.get_vendor()[0] == "MPICH"
        for target in processes if number == signal.SIGKILL else [process.pid if through_launcher else max(processes)]:
            with suppress(ProcessLookupError):
                os.kill(target, number)
        return process.communicate(timeout=60)[0]


@pytest.mark.parametrize("ranks", [1, 2])
def test_killed_runs_lose_nothing(ranks, tmp_path):
    unbroken = slow_run.run(tmp_path / "unbroken", pause=0).history
    assert len(unbroken["time"]) > 90
    for step, number in [
        (1, signal.SIGKILL),
        (20, signal.SIGTERM),
        (45, signal.SIGKILL),
        (60, signal.SIGINT if ranks == 1 else signal.SIGTERM),
    ]:
        output = interrupt(tmp_path / "killed", ranks, step, number)
        if number != signal.SIGKILL:
            assert "Stopped at" in output and step <= etd.read_history(tmp_path / "killed")["iteration"][-1] < 90
    slow_run.run(tmp_path / "killed", pause=0)
    for name, values in etd.read_history(tmp_path / "killed").items():
        np.testing.assert_allclose(values, unbroken[name], rtol=1e-10, atol=1e-13)
    for killed, whole in zip(snapshots_in(tmp_path / "killed"), snapshots_in(tmp_path / "unbroken")):
        np.testing.assert_allclose(killed, whole, atol=1e-10)


def test_pictures_of_a_flow_between_walls(tmp_path):
    solver = walls.rayleigh_benard(etd.ETDMS2)
    cfl = d3.CFL(solver, initial_dt=0.05, max_dt=0.05)
    cfl.add_velocity(solver.state[1])
    etd.evolve(solver, cfl, stop_time=0.2, output=tmp_path, snapshots=0.1)
    assert etd.plot(tmp_path, field="u") == {}
    with Image.open(tmp_path / "evolution.gif") as animation:
        assert animation.n_frames == 3
    with pytest.raises(ValueError, match="hold b, p"):
        etd.plot(tmp_path, field="c")


def test_resuming_keeps_the_users_handlers_on_schedule_and_saves_unnamed_fields(tmp_path):
    for iterations in (13, np.inf, np.inf):
        space = box((4,))
        u = space.field(None)
        solver = solver_for(space, [u, space.field("v")], [(d3.dt(u), 1), "dt(v) = 0"], etd.ETDMS2)
        solver.evaluator.add_file_handler(tmp_path / "mine", sim_dt=1, mode="append").add_task(u, name="u")
        solver.stop_iteration = iterations
        etd.evolve(solver, 0.1, stop_time=3, output=tmp_path, resume=True)
    times = [h5py.File(path)["scales/sim_time"][:] for path in sorted(tmp_path.glob("mine/*.h5"))]
    assert list(np.concatenate(times)) == [0, 1, 2, 3]
    with h5py.File(tmp_path / "snapshots" / "snapshots_s1.h5") as file:
        assert set(file["tasks"]) == {"variable_0", "v"}


@pytest.mark.parametrize(("window", "earliest"), [((100, 1e3), 10), (None, 0.01), ((1e4, 1e5), 0.01)])
def test_the_panels_skip_the_time_before_a_pattern_forms(window, earliest):
    frames = [plots._Frame(time, "", [None]) for time in (0, *10.0 ** np.arange(-2, 3.1, 0.25))]
    times = [frame.time for frame in plots._for_panel(frames, {"scaling_window": window})]
    assert len(set(times)) == 6 and (times[0], times[-1]) == (0, 1000) and earliest <= times[1] <= 10 * earliest
