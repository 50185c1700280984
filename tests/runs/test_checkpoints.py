"""A restarted run is the unbroken one, and a bad file changes nothing."""

import resource
import signal
from pathlib import Path

import dedalus.public as d3
import h5py
import numpy as np
import pytest

import dedalus_etdms as etd
from tests.support import walls
from tests.support.problems import box, film, grid, march, nss_energy, nss_stabilizer, relative_error, solver_for

FIXTURES = Path(__file__).parents[1] / "fixtures"


def guarded_film():
    solver, u = film(etd.ETDMS4, (12, 12))
    return etd.Adaptive(solver, rtol=1e-3, initial_dt=1e-3, energy=nss_energy(u, 0.1))


def regularized_film():
    solver, u = film(etd.ETDMS(4, regularization=nss_stabilizer(0.1)), (12, 12))
    control = etd.Adaptive(solver, rtol=1e-2, initial_dt=1e-3)
    control.modified = etd.ModifiedEnergy(solver, nss_energy(u, 0.1))
    return control


RUNS = {
    "diagonal": guarded_film,
    "regularized": regularized_film,
    "blocks": lambda: etd.EulerComparison(walls.shear_flow(etd.ETDMS3)),
    "pencils": lambda: etd.Adaptive(walls.rayleigh_benard(etd.ETDMS3), atol=1e-6, initial_dt=1e-3, vary_order=False),
    "sphere": lambda: etd.Adaptive(walls.shallow_water(etd.ETDMS3), atol=1e-6, initial_dt=1e-3),
}


def carry_on(control, count):
    """The steps, the modified energies if any, the fields and the counters."""
    steps, energies = [], []
    for _ in range(count):
        energies += [control.modified.value()] if hasattr(control, "modified") else []
        steps.append(control.compute_timestep())
        control.solver.step(steps[-1])
    fields = [grid(field) for field in control.solver.state[:3]]
    return steps, energies, fields, (control.accepted, control.rejected, control.orders, control.solver.iteration)


def assert_same(resumed, unbroken):
    np.testing.assert_allclose(resumed[0], unbroken[0], rtol=1e-10)
    np.testing.assert_allclose(resumed[1], unbroken[1], rtol=1e-12)
    assert max(map(relative_error, resumed[2], unbroken[2])) < 1e-11 and resumed[3] == unbroken[3]


def resume(name, path):
    control = RUNS[name]()
    etd.load_checkpoint(control.solver, path)
    return carry_on(control, 6)


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("before", [1, 7])
def test_restart(name, before, tmp_path):
    control = RUNS[name]()
    carry_on(control, before)
    if before == 7:
        control.compute_timestep()
    etd.save_checkpoint(control.solver, tmp_path / "saved.h5")
    assert_same(resume(name, tmp_path / "saved.h5"), carry_on(control, 6))


def resume_and_save(directory):
    results = {}
    for name in ("regularized", "blocks", "pencils", "sphere"):
        control = RUNS[name]()
        etd.load_checkpoint(control.solver, f"{directory}/{name}.h5")
        carry_on(control, 2)
        etd.save_checkpoint(control.solver, f"{directory}/{name}.h5")
        results[name] = carry_on(control, 6)
    with pytest.raises(OSError, match="Could not write"):
        etd.save_checkpoint(control.solver, f"{directory}/blocks.h5/in a file")
    return results


def test_restart_on_other_ranks(on_ranks, tmp_path):
    unbroken = {}
    for name in ("regularized", "blocks", "pencils", "sphere"):
        control = RUNS[name]()
        carry_on(control, 2)
        etd.save_checkpoint(control.solver, tmp_path / f"{name}.h5")
        carry_on(control, 2)
        unbroken[name] = carry_on(control, 6)
    for name, result in on_ranks(2, resume_and_save, str(tmp_path))[1].items():
        assert_same(result, unbroken[name])
        assert_same(resume(name, tmp_path / f"{name}.h5"), unbroken[name])


def test_controller_made_after_the_load(tmp_path):
    control = guarded_film()
    carry_on(control, 9)
    etd.save_checkpoint(control.solver, tmp_path / "saved.h5")
    solver, u = film(etd.ETDMS4, (12, 12))
    etd.load_checkpoint(solver, tmp_path / "saved.h5")
    assert_same(carry_on(etd.Adaptive(solver, rtol=1e-3, energy=nss_energy(u, 0.1)), 6), carry_on(control, 6))


def test_another_order_restarts_the_history(tmp_path, warnings_logged):
    (first, u), (second, v), (fresh, w) = film(etd.ETDMS2), film(etd.ETDMS4), film(etd.ETDMS4)
    march(first, [0.01] * 5)
    etd.save_checkpoint(first, tmp_path / "saved.h5")
    etd.load_checkpoint(second, tmp_path / "saved.h5")
    w["c"] = u["c"]
    for solver in (second, fresh):
        march(solver, [0.01] * 5)
    assert relative_error(grid(v), grid(w)) < 1e-14 and second.iteration == 10
    assert any("starts afresh" in message for message in warnings_logged())


def truncate(path):
    path.write_bytes(path.read_bytes()[:-700])


def flip_a_bit(path):
    with h5py.File(path) as file:
        offset = file["vectors/1/0"].id.get_chunk_info(0).byte_offset
    data = bytearray(path.read_bytes())
    data[offset + 50] ^= 1
    path.write_bytes(data)


def from_the_future(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99


def other_variables(path):
    space = box((16, 16))
    etd.save_checkpoint(solver_for(space, [space.field("c")], "dt(c) = 0", etd.ETDMS2), path)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (truncate, "truncated"),
        (flip_a_bit, "damaged"),
        (from_the_future, "version 99"),
        (lambda path: h5py.File(path, "w").close(), "not a checkpoint"),
        (lambda path: etd.save_checkpoint(film(etd.ETDMS2, (16, 8))[0], path), "shape=8.*shape=16"),
        (lambda path: etd.save_checkpoint(film(etd.ETDMS2, length=3)[0], path), "bounds=0 3"),
        (other_variables, "variables are c"),
    ],
)
def test_refused_files_change_nothing(spoil, message, tmp_path):
    (solver, u), (twin, v) = film(etd.ETDMS2), film(etd.ETDMS2)
    march(solver, [0.01] * 2)
    etd.save_checkpoint(solver, tmp_path / "saved.h5")
    march(solver, [0.01] * 2)
    spoil(tmp_path / "saved.h5")
    with pytest.raises(etd.FileFormatError, match=message):
        etd.load_checkpoint(solver, tmp_path / "saved.h5")
    solver.step(0.01)
    march(twin, [0.01] * 5)
    assert solver.iteration == 5 and relative_error(grid(u), grid(v)) < 1e-14


def test_full_disk_keeps_the_previous_checkpoint(tmp_path):
    solver, _ = film(etd.ETDMS2)
    solver.step(0.01)
    etd.save_checkpoint(solver, tmp_path / "saved.h5")
    solver.step(0.01)
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limits[1]))
    try:
        with pytest.raises(OSError, match="disk space"):
            etd.save_checkpoint(solver, tmp_path / "saved.h5")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    etd.load_checkpoint(solver, tmp_path / "saved.h5")
    assert solver.sim_time == 0.01 and [path.name for path in tmp_path.iterdir()] == ["saved.h5"]


def fixture_run(output, stop_time, **options):
    """The run that wrote the fixtures, to t = 0.5. Its solution is u = sin(x) cos(y) exp(−t/2) + t²."""
    space = box((4, 4))
    u = space.field()
    u["g"] = np.sin(space.x) * np.cos(space.y)
    stabilizer = etd.DupontDouglas(epsilon=0.25, lipschitz=1, beta=0.5, gamma=0.5, A=0)
    solver = solver_for(space, [u], "dt(u) - lap(u)/4 = 2*t", etd.ETDMS(3, regularization=stabilizer))
    energy = d3.integ((u - d3.ave(u)) ** 2)
    control = etd.Adaptive(solver, initial_dt=0.1, max_dt=0.1, energy=energy)
    diagnostics = {"modified": etd.ModifiedEnergy(solver, energy)}
    run = etd.evolve(
        solver, control, stop_time=stop_time, output=output, diagnostics=diagnostics, history_stride=1, **options
    )
    return run, control, grid(u) - np.sin(space.x) * np.cos(space.y) * np.exp(-stop_time / 2) - stop_time**2


def test_files_of_format_1_open(tmp_path):
    stored = etd.read_history(FIXTURES / "format-1" / "history.h5")
    np.testing.assert_allclose(stored["energy"], np.pi**2 * np.exp(-stored["time"]))
    assert list(stored) == ["time", "iteration", "step", "order", "energy", "modified"] and stored["time"][-1] == 0.5

    (tmp_path / "checkpoint.h5").write_bytes((FIXTURES / "format-1" / "checkpoint.h5").read_bytes())
    run, control, error = fixture_run(tmp_path, 1, resume=True)
    unbroken, _, _ = fixture_run(None, 1, snapshots=[0.5])
    assert abs(error).max() < 1e-14 and control.accepted == run.history["iteration"][-1]
    for name, values in unbroken.history.items():
        np.testing.assert_allclose(run.history[name], values, rtol=1e-12)
