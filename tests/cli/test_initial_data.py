"""Files of initial data give the values that they hold, or one line that says why not."""

import io

import dedalus.public as d3
import h5py
import numpy as np
import pytest
from scipy.io import savemat

from dedalus_etdms.cli import initial_data
from tests.support.outputs import WALLS, assert_holds, check_snapshots, load, snapshot, unbuilt, wave

X, Y = np.arange(8) * 3 / 8, np.arange(6) / 3


U = wave(X[:, None], Y)


def test_snapshots_on_other_bases_and_at_other_resolutions(tmp_path):
    check_snapshots(tmp_path)


@pytest.mark.parametrize(
    ("options", "boundary", "message"),
    [
        ({"basis": d3.Chebyshev}, "periodic", "--boundary periodic,no-flux"),
        ({}, WALLS, "--boundary periodic,periodic"),
        ({"basis": lambda *axis: d3.Jacobi(*axis, a=2, b=2), "size": 8}, WALLS, "neither evenly spaced nor Chebyshev"),
        ({"basis": d3.Chebyshev, "layout": "c"}, "periodic", 'layout="g"'),
        ({"basis": d3.Chebyshev, "layout": "c"}, WALLS, 'layout="g"'),
    ],
)
def test_a_snapshot_that_does_not_fit_is_refused(tmp_path, options, boundary, message):
    with pytest.raises(ValueError, match=message):
        load(snapshot(tmp_path / "a", lambda x, y: wave(x, y) + y, **options), boundary=boundary)


def test_a_snapshot_from_a_box_of_another_size_is_stretched_with_a_warning(tmp_path, warnings_logged):
    assert_holds(snapshot(tmp_path / "a", wave), lambda x, y: wave(x / 2, y), length=(6, 2))
    assert any("length=3x2" in line for line in warnings_logged())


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
    "content",
    [
        text(U, "\xa0").encode("cp1252"),
        text(U, "\xa0").replace("-", "\u2212").encode(),
        ("\ufeff" + text(U)).encode("utf-16-be"),
        text(U, header="温度、初期値\n").encode("shift-jis"),
        text(U, header="20 °C\n").rstrip().encode("cp1252") + b"\x1a",
    ],
    ids=["no-break spaces", "minus signs", "big-endian", "a title in another encoding", "dos"],
)
def test_the_numbers_survive_the_encoding(tmp_path, content):
    (path := tmp_path / "u.txt").write_bytes(content)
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


TIMES = np.array([0, 0.1, 0.3, 0.4, 0.5])
LINE = {"shape": (8,), "length": (3.0,)}


def drifting(time):
    return lambda x, y=0: wave(x - time, y)


HISTORY = np.array([drifting(time)(X) for time in TIMES])


@pytest.mark.parametrize("save", [save_npz, savemat, save_matlab_73])
def test_a_history_among_arrays(tmp_path, save, caplog):
    path, mesh, planes = tmp_path / "data.mat", np.meshgrid(X, TIMES), [drifting(t)(X[:, None], Y) for t in TIMES]
    for variables, options in [
        ({"x": X, "t": TIMES, "u": HISTORY}, LINE),
        ({"x": X, "tt": TIMES, "uu": HISTORY.T}, LINE),
        ({"Time": TIMES, "usol": HISTORY.T}, LINE),
        ({"X": mesh[0], "T": mesh[1], "U": HISTORY}, LINE),
        ({"x": X, "y": Y, "t": TIMES, "c": np.transpose(planes)}, {}),
    ]:
        save(path, variables)
        with caplog.at_level("INFO"):
            assert_holds(path, drifting(0.5), **options)
        assert "at t = 0.5, the last of 5" in caplog.messages[-1]
        assert_holds(path, drifting(0.3), time=0.27, **options)
    with pytest.raises(ValueError, match=r"times from 0 to 0.5, and --initial-time 7 lies outside"):
        load(path, time=7)
    save(path, {"x": X, "y": Y, "t": X, "c": U, "d": 2 * U})
    assert_holds(path, name="C")
    for options, message in [
        ({}, "--initial-name"),
        ({"name": "e"}, "has no e"),
        ({"name": "c", "time": 1}, "no axis of"),
    ]:
        with pytest.raises(ValueError, match=message):
            load(path, **options)


def test_axes_in_doubt_are_refused_until_they_are_named(tmp_path):
    path, square = tmp_path / "data.npz", np.array([drifting(time)(X) for time in X])
    for variables in [{"x": X, "t": X, "u": square}, {"x": X, "t": np.append(TIMES, 0.6), "u": HISTORY}]:
        save_npz(path, variables)
        with pytest.raises(ValueError, match=r"--initial-name 'u\(t,x\)'.*--initial-time"):
            load(path, **LINE)
    save_npz(path, {"x": X, "t": X, "u": square.T})
    assert_holds(path, drifting(X[2]), name="u(x, t)", time=X[2], **LINE)
    np.save(path := tmp_path / "u.npy", HISTORY)
    assert_holds(path, drifting(0.1), name="(t,x)", time=1, **LINE)


@pytest.mark.parametrize(
    "content",
    [
        text([(t, x, drifting(t)(x)) for t in TIMES for x in X], header="t,x,c\n"),
        text([(x, drifting(t)(x), t) for x in X for t in TIMES], ";", "X;u;Time (s)\n"),
        text(np.c_[TIMES, HISTORY], header="t\\x," + text([X])),
        text(np.c_[X, HISTORY.T], header="x/t," + text([TIMES])),
        text(np.c_[TIMES, HISTORY], header="time," + ",".join(f"u{n}" for n in range(8)) + "\n"),
    ],
    ids=range(5),
)
def test_a_history_in_a_table(tmp_path, content):
    (path := tmp_path / "u.csv").write_text(content)
    assert_holds(path, drifting(0.5), **LINE)
    assert_holds(path, drifting(0.1), time=0.1, **LINE)


COLUMN = text(HISTORY[0, :, None])


@pytest.mark.parametrize(
    "content",
    [
        "Run 7\n\nu\n" + COLUMN + "\n\n",
        "2024-01-05\nU\n[m]\n" + COLUMN,
        "u0\n\n" + COLUMN,
        ("u\n" + COLUMN).replace("\n", "\r\r\n"),
        "u\n---\n" + COLUMN.replace("\n", "\n# checked\n", 1),
    ],
    ids=range(5),
)
def test_a_column(tmp_path, content):
    (path := tmp_path / "u.csv").write_text(content)
    assert_holds(path, drifting(0), **LINE)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("u\n#DIV/0!\n" + COLUMN, "line 2 has '#DIV/0!'"),
        ("#N/A\n" + COLUMN, "line 1 has '#N/A'"),
        ("height\nNA\n" + COLUMN, "line 2 has 'NA'"),
        ("u\nlost\n" + COLUMN, "line 2 has 'lost'"),
        ("O.99\n" + COLUMN, "line 1 has 'O.99'"),
        ("u\n\n" + COLUMN, "line 2 has no value"),
        (COLUMN.replace("\n", "\n\n", 1), "line 2 has no value"),
        (COLUMN + '""\n', "line 9 has no value"),
        ("value\n-\n" + COLUMN, "line 2 has no value"),
    ],
    ids=range(9),
)
def test_a_column_with_a_missing_point_is_refused(tmp_path, content, message):
    (path := tmp_path / "u.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        load(path, **LINE)
