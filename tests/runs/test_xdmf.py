"""VTK's own reader, which ParaView uses, finds each value of the snapshots at its place and time."""

import dedalus.public as d3
import numpy as np
import pytest

import dedalus_etdms as etd
from tests.support import walls

readers = pytest.importorskip("vtkmodules.vtkIOXdmf2")
to_numpy = pytest.importorskip("vtkmodules.util.numpy_support").vtk_to_numpy


def series(directory):
    """For each time, the coordinates of the points and the fields on them by name."""
    reader = readers.vtkXdmfReader()
    reader.SetFileName(str(directory / "snapshots" / "snapshots.xdmf"))
    reader.UpdateInformation()
    for time in reader.GetOutputInformation(0).Get(reader.GetExecutive().TIME_STEPS()):
        reader.UpdateTimeStep(time)
        grid = reader.GetOutputDataObject(0)
        arrays = map(grid.GetPointData().GetArray, range(grid.GetPointData().GetNumberOfArrays()))
        yield time, to_numpy(grid.GetPoints().GetData()).T, {x.GetName(): to_numpy(x) for x in arrays}


def profile(x, y=0, z=0):
    return np.sin(x) + 2 * np.cos(y) + 3 * np.sin(2 * z)


def job(directory, shape, dtype, stop_time):
    count = len(shape)
    lengths, boundary = (2 * np.pi, np.pi, np.pi)[:count], ("periodic", "no-flux", "periodic")[:count]
    box, factor = (
        etd.Box(shape, lengths, boundary=boundary, dtype=np.dtype(dtype)),
        {"float": 1, "complex": 1 + 2j}[dtype],
    )
    u, tau = box.field("u <&>", lambda *x: factor * profile(*x)), box.dist.Field(name="tau")
    w = box.field("w", lambda x, y=0, z=0: (np.cos(x), np.sin(y), np.cos(2 * z))[:count], rank=1)
    problem = d3.IVP([u, w, tau])
    for field in (u, w, tau):
        problem.add_equation((d3.dt(field) + field, 0))
    solver = problem.build_solver(etd.ETDMS2)
    etd.evolve(solver, 0.25, stop_time=stop_time, snapshots=0.5, output=directory, resume=True, progress=False)


@pytest.mark.parametrize(("shape", "dtype"), [((8,), "float"), ((8, 6), "complex"), ((8, 6, 4), "float")])
def test_a_resumed_run_in_a_box(shape, dtype, tmp_path, on_ranks):
    job(tmp_path, shape, dtype, 0.5)
    on_ranks(2, job, str(tmp_path), shape, dtype, 1) if len(shape) > 1 else job(tmp_path, shape, dtype, 1)
    times = []
    for time, (x, y, z), fields in series(tmp_path):
        times.append(time)
        expected = {"u <&>": profile(*(x, y, z)[: len(shape)]), "w": (np.cos(x), np.sin(y), np.cos(2 * z))}
        assert len(x) == np.prod(shape) and len(fields) == (1 + len(shape)) * (1 + (dtype == "complex"))
        suffix = "_real" * (dtype == "complex")
        np.testing.assert_allclose(fields[f"u <&>{suffix}"], np.exp(-time) * expected["u <&>"], atol=1e-5)
        for axis, values in zip("xyz"[: len(shape)], expected["w"]):
            np.testing.assert_allclose(fields[f"w{suffix}_{axis}"], np.exp(-time) * values, atol=1e-5)
        if suffix:
            np.testing.assert_allclose(fields["u <&>_imag"], 2 * fields["u <&>_real"], atol=1e-5)
    assert times == [0, 0.5, 1]


def test_chebyshev_points_and_no_index_for_a_sphere(tmp_path):
    names = walls.interval(12)
    names["u"]["g"] = np.sin(np.pi * names["z"])
    solver = walls.build(names, "u tau1 tau2", ["dt(u) - uzz = 0", "u(z=0) = 0", "u(z=1) = 0"], etd.ETDMS2)
    etd.evolve(solver, 0.1, stop_time=0.1, output=tmp_path / "layer", progress=False)
    for time, (z, _, _), fields in series(tmp_path / "layer"):
        np.testing.assert_allclose(fields["u"], np.exp(-(np.pi**2) * time) * np.sin(np.pi * z), atol=1e-6)
    assert time == 0.1
    etd.evolve(walls.shallow_water(etd.ETDMS2), 1e-3, stop_time=1e-3, output=tmp_path / "sphere", progress=False)
    assert {path.suffix for path in (tmp_path / "sphere" / "snapshots").iterdir()} == {".h5"}
