"""Nothing in a run's directory is lost or mixed, whatever goes wrong around it."""

import errno
import fcntl
import io
import json
import os
import resource
import shutil
import signal
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import dedalus.public as d3
import h5py
import numpy as np
import pytest
import xarray
from mpi4py import MPI

import dedalus_etdms as etd
from dedalus_etdms.adapter.files.equation_text import equation_text
from dedalus_etdms.adapter.files.storage import Piece
from dedalus_etdms.cli import commands, main
from dedalus_etdms.parallel import ranks
from dedalus_etdms.runs import checkpoint, differences, files
from tests.conftest import run_python
from tests.support.outputs import snapshots_in
from tests.support.problems import box, grid, march, relative_error, solver_for

LINE = "run allen-cahn --resolution 8 --dt 0.01 --stop-time 0.03 --snapshots 1 --output run"
#: These tests are about files, so no equation needs to be compiled.
SCHEME = etd.ETDMS(2, compile=False)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(commands, "plot", lambda *_, **__: {})
    monkeypatch.setattr(commands, "ETDMS", lambda *_, **__: SCHEME)

    def run(line, status=0):
        assert main(line.split()) == status
        return "".join(capsys.readouterr())

    return run


def contents(directory):
    return {path: path.read_bytes() for path in Path(directory).rglob("*") if path.is_file()}


def ramp(size=4):
    """u = t."""
    space = box((size, size))
    u = space.field()
    return solver_for(space, [u], "dt(u) = 1", SCHEME), u


def evolve(solver, directory, stop_time, **options):
    return etd.evolve(solver, 0.25, stop_time=stop_time, output=directory, resume=True, progress=False, **options)


def failing(number):
    return mock.Mock(side_effect=OSError(number, os.strerror(number)))


@contextmanager
def files_of_at_most(size):
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def test_a_second_job_changes_nothing(command, warnings_logged):
    command(LINE)
    with open("run/.lock", "w") as other_job:
        fcntl.flock(other_job, fcntl.LOCK_EX)
        before = contents("run")
        assert "Another job" in command(f"{LINE} --seed 2 --overwrite", status=2)
        with pytest.raises(OSError, match="Another job"):
            evolve(ramp()[0], "run", 1)
        assert contents("run") == before
    command(f"{LINE} --resume")  # The file is still there, as after a kill.
    with mock.patch("fcntl.flock", failing(errno.ENOSYS)):
        command(f"{LINE} --resume")
    assert any("cannot be locked" in message for message in warnings_logged())


def test_the_lock_is_held_while_the_run_goes_on(tmp_path):
    def intrude(_):
        with open(tmp_path / ".lock") as other_job:
            fcntl.flock(other_job, fcntl.LOCK_EX | fcntl.LOCK_NB)

    with pytest.raises(BlockingIOError):
        evolve(ramp()[0], tmp_path, 1, callback=intrude)
    assert evolve(ramp()[0], tmp_path, 1).finished


def test_the_command_knows_its_run_from_the_checkpoint(command):
    command(f"{LINE} --set epsilon=0.3")
    path = Path("run/settings.json")
    record = json.loads(path.read_text())
    path.write_text(path.read_text().replace('"epsilon": 0.3', '"epsilon": 0.4'))
    assert "epsilon = 0.3, but" in command("run allen-cahn --output run --resume", status=2)
    path.unlink()
    before = contents("run")
    assert "allen-cahn, not cahn-hilliard" in command("run cahn-hilliard --output run --resume", status=2)
    assert contents("run") == before
    assert "after 5 steps" in command("run allen-cahn --output run --resume --stop-time 0.05")
    assert json.loads(path.read_text())["settings"] == record["settings"] | {"stop_time": 0.05}

    evolve(etd.models.AllenCahn(shape=(8, 8)).problem.build_solver(SCHEME), "script", 0)
    assert "other equations" in command("run cahn-hilliard --resolution 8 --output script --resume", status=2)


def test_a_kill_at_any_moment_of_overwriting_can_be_resumed(command):
    command(LINE)
    shutil.copytree("run", "old")
    unlink, left = Path.unlink, []

    def watched(path, **options):
        unlink(path, **options)
        if not any(contents(x).keys() == {x / y.relative_to("run") for y in contents("run")} for x in left):
            left.append(shutil.copytree("run", Path(f"killed{len(left)}")))

    with mock.patch.object(Path, "unlink", watched):
        command(f"{LINE} --overwrite")
    assert len(left) >= 6
    for directory in left:
        assert "after 3 steps" in command(f"{LINE} --resume --output {directory}")
    Path("old/checkpoint.h5").unlink()
    assert "no checkpoint, so use --overwrite" in command(f"{LINE} --resume --output old", status=2)


def test_continuation_warns_and_forgets_the_old_right_side(tmp_path, warnings_logged):
    space = box((4,))
    march(first := solver_for(space, [space.field()], "dt(u) = 1", SCHEME), [0.25] * 4)
    etd.save_checkpoint(first, tmp_path / "saved.h5")
    second = solver_for(space, [u := space.field()], "dt(u) = 3", SCHEME)
    etd.load_checkpoint(second, tmp_path / "saved.h5")
    march(second, [0.25] * 4)
    message = "\n".join(warnings_logged())
    assert '"dt(u) = 1" there, and "dt(u) = 3" here' in message and grid(u) == pytest.approx(4, abs=1e-14)


def text_of(equation="dt(u) - a*lap(u) = b*u + K(u) + np.sin(dx(u))", a=1.0, b=1.0, width=1.0):
    space = box((8, 8))
    left, right = space.field("a", ()), space.field(None)
    left["g"], right["g"] = a, b * np.cos(space.x)
    kernel = lambda u: etd.multiplier(u, lambda kx, ky: 1 / (1 + width * kx**2 + ky**4))
    return equation_text(
        solver_for(space, [space.field()], equation, SCHEME, a=left, b=right, K=kernel).timestepper.adapter
    )


def test_what_counts_as_another_equation():
    usual = text_of()
    assert not differences.in_equations(usual, text_of(b=2))
    assert "a has other values" in differences.in_equations(usual, text_of(a=1 + 1e-9))
    assert "symbol" in differences.in_equations(usual, text_of(width=1 + 1e-9))
    for one, other in [
        ("np.sin(u)", "np.cos(u)"),
        ("dx(u)", "dy(u)"),
        ("0.1*u", "0.1000000000001*u"),
        ("u(x=1)", "u(x=2)"),
    ]:
        assert differences.in_equations(text_of(f"dt(u) = {one}"), text_of(f"dt(u) = {other}"))


def test_another_reference_mobility_is_the_same_flow(tmp_path, warnings_logged):
    def flow(amplitude):
        u = etd.Box((8,), 2 * np.pi).field("u", lambda x: amplitude * np.cos(x))
        flow = etd.GradientFlow(u, quadratic=d3.grad(u) @ d3.grad(u), nonlinear=0, mobility=1 + u * u)
        return flow.problem.build_solver(SCHEME), u

    (first, u), (second, v), (fresh, w) = flow(1), flow(0), flow(0)
    march(first, [0.01] * 3)
    etd.save_checkpoint(first, tmp_path / "saved.h5")
    etd.load_checkpoint(second, tmp_path / "saved.h5")
    w["c"] = u["c"]
    for solver in (second, fresh):
        march(solver, [0.01] * 3)
    assert relative_error(grid(v), grid(w)) < 1e-14 and not warnings_logged()


def test_a_second_call_keeps_an_edit_and_tells_of_lost_steps(tmp_path, warnings_logged):
    solver, u = ramp()
    evolve(solver, tmp_path, 1)
    u["g"] += 10
    assert list(evolve(solver, tmp_path, 2).history["iteration"]) == list(range(9))
    assert grid(u) == pytest.approx(12) and not warnings_logged()
    solver.step(0.5)
    evolve(solver, tmp_path, 3)
    assert grid(u) == pytest.approx(13) and any("t = 2.5, step 9, back to t = 2," in x for x in warnings_logged())


def handler_after_a_crash(directory, mode="append", inside=True):
    """The times and values that a handler has in the end. The checkpoint is at t = 0.5, and the crash at t = 2."""

    def crash(solver):
        if solver.sim_time == 2:
            raise RuntimeError

    base = Path(directory, "run/mine" if inside else "mine")
    for stop, callback in (0.5, None), (3, crash), (3, None):
        solver, u = ramp()
        solver.evaluator.add_file_handler(base, sim_dt=0.25, max_writes=4, mode=mode).add_task(u)
        try:
            evolve(solver, Path(directory, "run"), stop, callback=callback)
        except RuntimeError:
            assert callback
    MPI.COMM_WORLD.Barrier()
    found = []
    for path in sorted(base.glob("*.h5")):
        with h5py.File(path) as file:
            found += zip(file["scales/write_number"], file["scales/sim_time"], file["tasks/u"][:, -1, -1], strict=True)
    return np.array(found)


EVERY_WRITE_ONCE = [(n + 1, n / 4, n / 4) for n in range(13)]


def test_a_users_handler_loses_and_doubles_nothing(tmp_path, warnings_logged):
    np.testing.assert_allclose(handler_after_a_crash(tmp_path / "a"), EVERY_WRITE_ONCE, atol=1e-14)
    assert not warnings_logged()
    assert len(handler_after_a_crash(tmp_path / "b", inside=False)) > 13 and "twice" in warnings_logged()[-1]
    handler_after_a_crash(tmp_path / "c", mode="overwrite")
    assert 'mode="append"' in warnings_logged()[-1]


def test_a_handler_may_not_be_named_snapshots(tmp_path):
    solver, u = ramp()
    solver.evaluator.add_file_handler(tmp_path / "snapshots", iter=1).add_task(u)
    with pytest.raises(ValueError, match="another name"):
        evolve(solver, tmp_path, 1)


@pytest.mark.parametrize("reserve", [os.posix_fallocate, failing(errno.EOPNOTSUPP)], ids=["reserved", "unsupported"])
def test_a_disk_that_fills_during_a_snapshot(reserve, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "posix_fallocate", reserve)
    limit = files_of_at_most(30000)
    with pytest.raises(OSError, match=r"snapshots_s2.*disk space"):
        try:
            evolve(ramp(64)[0], tmp_path, 0.25, callback=lambda _: limit.__enter__())
        finally:
            limit.__exit__(None, None, None)
    assert [path.name for path in (tmp_path / "snapshots").iterdir()] == ["snapshots_s1.h5"]
    (tmp_path / "snapshots" / "snapshots_s2.h5").touch()
    evolve(ramp(64)[0], tmp_path, 1)
    assert snapshots_in(tmp_path)[2][:, 0, 0] == pytest.approx([0, 1])
    (tmp_path / "snapshots" / "snapshots_s2.h5").write_bytes(b"")
    assert evolve(ramp(64)[0], tmp_path, 2).finished


def test_messages_fit_their_causes(tmp_path, warnings_logged):
    solver, _ = ramp()
    evolve(solver, tmp_path, 1)
    with xarray.open_dataset(tmp_path / "history.h5"), h5py.File(tmp_path / "checkpoint.h5"):
        assert etd.read_history(tmp_path)["time"][-1] == 1 and evolve(ramp()[0], tmp_path, 2).finished
    with mock.patch("os.replace", failing(errno.EACCES)), pytest.raises(PermissionError, match="check the permissions"):
        etd.save_checkpoint(solver, tmp_path / "saved.h5")
    etd.evolve(solver, 0.25, stop_time=2, snapshots=0.5)
    assert any("Give output=" in message for message in warnings_logged())


def test_copies_that_mpi_does_not_connect(command, monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "64")
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "64")
    assert "--mpi=pmix" in command(LINE, status=2)
    with pytest.raises(ValueError, match="64 tasks, but MPI connects only 1"):
        evolve(ramp()[0], "run", 1)
    assert not Path("run").exists()
    monkeypatch.delenv("SLURM_STEP_NUM_TASKS")
    assert evolve(ramp()[0], "run", 1).finished


@pytest.mark.parametrize("slabs", [1, 3, 1024])
def test_a_checkpoint_writes_each_byte_once(slabs, tmp_path):
    field, values = box((2048, 1024)).field(), np.arange(2048.0)[:, None] * np.ones(1024)
    rows, written = -(-2048 // slabs), []
    pieces = (Piece("u", (slice(n, n + rows),), values[n : n + rows]) for n in range(0, 2048, rows))

    def counted(file, data):
        written.append(len(data))
        return io.FileIO.write(file, data)

    with mock.patch.object(files._Draft, "write", counted):
        checkpoint._write(tmp_path / "saved.h5", "{}", {"u": field}, pieces)
    with h5py.File(tmp_path / "saved.h5") as file:
        assert (file["u"][:] == values).all() and values.nbytes < sum(written) < 1.02 * values.nbytes


def between_walls():
    model = etd.models.AllenCahn(shape=(12, 8), boundary="no-flux")
    return model, model.problem.build_solver(SCHEME)


def on_two_ranks(directory):
    """It ends with an error on one rank."""
    directory, rank = Path(directory), MPI.COMM_WORLD.rank
    np.testing.assert_allclose(handler_after_a_crash(directory), EVERY_WRITE_ONCE, atol=1e-14)
    evolve(between_walls()[1], directory / "walls", 1)
    assert not differences.in_equations(json.loads((directory / "text.json").read_text()), text_of())
    with (
        mock.patch("dedalus_etdms.runs.folder.creating", failing(errno.ENOSPC)),
        pytest.raises(OSError, match="No space"),
    ):
        evolve(ramp()[0], directory / "full", 1)
    ranks._PATIENCE = 0.3
    evolve(ramp()[0], directory / "failed", 1, callback=lambda _: 1 / (1 - rank))


def test_under_mpiexec(tmp_path, warnings_logged):
    (tmp_path / "text.json").write_text(json.dumps(text_of()))
    (model, solver), (unbroken, twin) = between_walls(), between_walls()
    evolve(between_walls()[1], tmp_path / "walls", 0.5)
    result = run_python(
        "-c", f"from tests.runs import test_folder; test_folder.on_two_ranks({str(tmp_path)!r})", ranks=2, check=False
    )
    assert result.returncode and "ZeroDivisionError" in result.stderr and "Rank 1 has failed" in result.stderr, (
        result.stderr
    )

    evolve(solver, tmp_path / "walls", 1.5)
    march(twin, [0.25] * 4)
    np.testing.assert_allclose(snapshots_in(tmp_path / "walls")[2][2], unbroken.box.values(unbroken.u), atol=1e-14)
    march(twin, [0.25] * 2)
    assert relative_error(grid(model.u), grid(unbroken.u)) < 1e-13 and not warnings_logged()
    with h5py.File(tmp_path / "walls" / "checkpoint.h5") as file:
        assert file["vectors/0/0"].shape == (12, 8)
