"""Writing snapshots, and reading them back as results or as initial data."""

import dedalus.public as d3
import h5py
import numpy as np
from mpi4py import MPI

import dedalus_etdms as etd
from dedalus_etdms.cli import initial_data
from dedalus_etdms.cli.selection import Selection
from dedalus_etdms.parallel.ranks import Ranks

LENGTH, WALLS = (3.0, 2.0), ("periodic", "no-flux")


def snapshots_in(directory):
    found = []
    for path in sorted((directory / "snapshots").glob("*.h5"), key=lambda path: int(path.stem.split("_s")[-1])):
        with h5py.File(path) as file:
            found.append((file["scales/write_number"][0], file["scales/sim_time"][0], file["tasks/u"][0]))
    return [np.array(column) for column in zip(*found)]


def wave(x, y):
    """It is periodic, has no flux through y = 0 and y = 2, and changes under a transposition or a reversal of x."""
    return (
        0.3 + np.sin(2 * np.pi * x / 3) * (2 + np.cos(np.pi * y)) + 0.1 * np.cos(4 * np.pi * x / 3) + np.cos(np.pi * y)
    )


def unbuilt(shape=(12, 10), boundary="periodic", dtype=float, names=("u",), length=LENGTH):
    """All that the reader needs of a model."""
    model = object.__new__(type("Unbuilt", (etd.models.Model,), {"dtype": dtype, "field_names": names}))
    model.box, model.length = etd.Box(shape, length, boundary=boundary, dtype=dtype), length
    model.fields = [model.box.field(name) for name in names]
    return model


def load(path, changes=None, name=None, time=None, **options):
    model = unbuilt(**options)
    initial_data.load_into(model, path, Ranks(MPI.COMM_WORLD), changes, Selection.parse(name, time))
    return np.squeeze([model.box.values(field) for field in model.fields]), model.box.grids


def assert_holds(path, function=wave, atol=1e-13, **options):
    values, grids = load(path, **options)
    np.testing.assert_allclose(values, function(*grids), atol=atol, rtol=0)


def snapshot(directory, function, basis=None, layout="g", dtype=np.float64, size=24, scales=1):
    coords = d3.CartesianCoordinates("x", "y")
    dist = d3.Distributor(coords, dtype=dtype, comm=MPI.COMM_SELF)
    along_y = basis(coords["y"], size, (-1, 1)) if basis else d3.Fourier(coords["y"], size, (0, 2), dtype=dtype)
    bases = [d3.Fourier(coords["x"], 8, (0, 3), dtype=dtype), along_y]
    u, (x, y) = dist.Field(name="u", bases=bases), dist.local_grids(*bases)
    u["g"] = function(x, y + bool(basis))
    problem = d3.IVP([u])
    problem.add_equation("dt(u) = 0")
    solver = problem.build_solver(d3.RK111)
    handler = solver.evaluator.add_file_handler(directory, iter=1)
    handler.add_task(u, layout=layout, scales=scales)
    solver.evaluate_handlers([handler])
    return directory / f"{directory.name}_s1.h5"


def check_snapshots(directory):
    """Also run under MPI, where each rank writes its own files."""
    sloped = lambda x, y: wave(x, y) + y**3
    assert_holds(snapshot(directory / "a", sloped, d3.Chebyshev, scales=1.5), sloped, boundary=WALLS)
    spiral = lambda x, y: wave(x, y) + np.exp(-2j * np.pi * (x / 3 + y))
    real = snapshot(directory / "b", wave, layout="c", size=8)
    complex_ = snapshot(directory / "c", spiral, layout="c", dtype=np.complex128, size=8)
    for shape in [(6, 6), (8, 8), (20, 10)]:
        assert_holds(real, shape=shape)
        assert_holds(complex_, spiral, shape=shape, dtype=complex)
