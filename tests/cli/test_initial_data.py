"""Files of initial data give the values that they hold, or one line that says why not."""

import io

import dedalus.public as d3
import h5py
import numpy as np
import pytest
from mpi4py import MPI
from scipy.io import savemat

import dedalus_etdms as etd
from dedalus_etdms.cli import initial_data
from dedalus_etdms.parallel.ranks import Ranks

LENGTH, WALLS = (3.0, 2.0), ("periodic", "no-flux")
X, Y = np.arange(8) * 3 / 8, np.arange(6) / 3


def wave(x, y):
    """It is periodic, has no flux through y = 0 and y = 2, and changes under a transposition or a reversal of x."""
    return (
        0.3 + np.sin(2 * np.pi * x / 3) * (2 + np.cos(np.pi * y)) + 0.1 * np.cos(4 * np.pi * x / 3) + np.cos(np.pi * y)
    )


U = wave(X[:, None], Y)


def unbuilt(shape=(12, 10), boundary="periodic", dtype=float, names=("u",), length=LENGTH):
    """All that the reader needs of a model."""
    model = object.__new__(type("Unbuilt", (etd.models.Model,), {"dtype": dtype, "field_names": names}))
    model.box, model.length = etd.Box(shape, length, boundary=boundary, dtype=dtype), length
    model.fields = [model.box.field(name) for name in names]
    return model


def load(path, changes=None, **options):
    model = unbuilt(**options)
    initial_data.load_into(model, path, Ranks(MPI.COMM_WORLD), changes)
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


def test_snapshots_on_other_bases_and_at_other_resolutions(tmp_path):
    check_snapshots(tmp_path)


@pytest.mark.parametrize(
    ("options", "boundary", "message"),
    [
        ({"basis": d3.Chebyshev}, "periodic", "--boundary periodic,no-flux"),
        ({}, WALLS, "--boundary periodic,periodic"),
        ({"basis": d3.Legendre, "size": 8}, WALLS, "neither evenly spaced nor Chebyshev's"),
        ({"basis": d3.Chebyshev, "layout": "c"}, "periodic", 'layout="g"'),
        ({"basis": d3.Chebyshev, "layout": "c"}, WALLS, 'layout="g"'),
    ],
)
def test_a_snapshot_that_does_not_fit_is_refused(tmp_path, options, boundary, message):
    with pytest.raises(ValueError, match=message):
        load(snapshot(tmp_path / "a", lambda x, y: wave(x, y) + y, **options), boundary=boundary)


def test_a_snapshot_from_a_box_of_another_size_is_stretched_with_a_warning(tmp_path, warnings_logged):
    assert_holds(snapshot(tmp_path / "a", wave), lambda x, y: wave(x / 2, y), length=(6, 2))
    assert ["length=3x2" in line for line in warnings_logged()] == [True]


def test_a_mean_and_noise_are_applied(tmp_path):
    np.save(path := tmp_path / "u.npy", U)
    assert_holds(path, lambda x, y: wave(x, y) - 0.3, changes={"mean": 0})
    values, grids = load(path, {"noise": 0.1})
    added = values - wave(*grids)
    assert abs(added.mean()) < 1e-15 and added.std() == pytest.approx(0.1 / np.sqrt(3), rel=0.25)


def save_matlab_73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            values = np.ascontiguousarray(np.atleast_2d(values).T)
            file[name] = values.view([("real", float), ("imag", float)]) if np.iscomplexobj(values) else values
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_npz(path, variables):
    with path.open("wb") as file:
        np.savez_compressed(file, **variables)


@pytest.mark.parametrize("save", [save_npz, savemat, save_matlab_73])
def test_named_arrays(tmp_path, save):
    path, square = tmp_path / "data.mat", np.meshgrid(X, np.arange(8) / 4)
    ends = np.linspace(0, 3, 9), np.linspace(2, 0, 7)
    for variables in [
        {"c": U, "time": 2.0},
        {"u": U, "other": 2 * U},
        {"c": U.T, "x": X, "y": Y},
        {"c": wave(*square), "X": square[0], "Y": square[1]},
    ]:
        save(path, variables)
        assert_holds(path)
    save(path, {"c": wave(ends[0][:, None], ends[1]), "x": ends[0], "y": ends[1]})
    assert_holds(path)
    assert_holds(path, boundary=WALLS)
    assert initial_data.resolution_of(path, unbuilt(), WALLS) == [8, 6]
    save(path, {"b": 1j * U, "a": U})
    assert_holds(path, lambda x, y: [wave(x, y), 1j * wave(x, y)], names=("a", "b"), dtype=complex)
    with pytest.raises(ValueError, match="or name them u"):
        load(path)
    content = path.read_bytes()
    for size in (0, 3, 140, len(content) // 2, len(content) - 30):
        path.write_bytes(content[:size])
        with pytest.raises(ValueError, match=r"^\S+data.mat [^\n]+$"):
            load(path, names=("a", "b"), dtype=complex)


def text(rows, separator=",", header=""):
    return header + "".join(separator.join(f"{x:.16g}" for x in row) + "\n" for row in rows)


def by_numpy(rows, **options):
    np.savetxt(stream := io.StringIO(), rows, **options)
    return stream.getvalue()


POINTS = np.array([(x, y, wave(x, y)) for y in Y for x in X])
INDEXED = np.c_[np.arange(8), U]
TABLES = {
    "numpy": by_numpy(U, header="made at t = 3"),
    "tabs and a title": text(U, "\t", "Run 7 of 12\n\n").replace("\n", "\r\n"),
    "decimal commas": text(U, ";").replace(".", ","),
    "decimal commas and spaces": text(U, "  ").replace(".", ","),
    "fortran": by_numpy(U).replace("e", "D"),
    "trailing commas": text(U, ", ").replace("\n", ",\n"),
    "pandas": text(INDEXED, header=",0,1,2,3,4,5\n"),
    "pandas without an index": text(U, header="0,1,2,3,4,5\n"),
    "pandas without a header": text(INDEXED),
    "r": text(INDEXED + np.eye(7)[0], " ", '"V1" "V2" "V3" "V4" "V5" "V6"\n'),
    "y down the rows": text(np.c_[Y, U.T], header="y\\x," + text([X])),
    "coordinates around it": text([[0, *Y], *np.c_[X, U]]),
    "points": text(POINTS, " "),
    "points with an index": text(np.c_[np.arange(48), POINTS]),
    "named points": text(POINTS[::-1, ::-1], ";", "c;Y (µm);X (µm)\n"),
    "names in a comment": by_numpy(POINTS[:, [1, 0, 2]], header="y x value", delimiter=","),
    "further columns": text(np.c_[POINTS, POINTS[:, 0]], header="x,y,u,mu\n"),
    "a column of text": "x,y,u,note\n" + text(POINTS).replace("\n", ",checked\n", 5),
    "indices": text([(i + 1, j + 1, U[i, j]) for i, j in np.ndindex(U.shape)], header="i,j,u\n"),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables(tmp_path, name):
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        (path := tmp_path / "u.txt").write_bytes(TABLES[name].encode(encoding))
        assert initial_data.resolution_of(path, unbuilt(), ["periodic"]) == [8, 6]
    assert_holds(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no row of numbers"),
        ("o" + text(U), "line 1 has 'o1.4"),
        ("#DIV/0!" + text(U)[3:], "line 1 has '#DIV/0!'"),
        (text(U)[3:], "line 1 has ''"),
        (text(U[:, 1:], header="a,b,c,d,e,f\n"), "header has 6 entries"),
        (text(U)[:-40], "line 8 has 4 entries"),
        (text(np.c_[X, U]), "first column may hold coordinates"),
        (text([Y, *U]), "first row may hold coordinates"),
        (text(POINTS[1:]), "47 rows do not list each point of the 8x6"),
        (text(np.c_[POINTS[1:, :2], np.zeros(47), POINTS[1:, 2]]), "47 rows"),
        (text(POINTS * 2), "--set length="),
        (text(np.c_[POINTS, POINTS[:, 0]], header="x,y,c,mu\n"), "Name those with the values u"),
        ("1,200\t7\t8\t9\n" * 4, "may or may not be a decimal mark"),
    ],
    ids=lambda x: x[-20:],
)
def test_a_table_in_doubt_is_refused(tmp_path, content, message):
    (path := tmp_path / "u.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        load(path)
