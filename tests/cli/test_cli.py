"""The command line, in this process and under mpiexec."""

import io
import json
import logging
import sys

import h5py
import numpy as np
import pytest

import dedalus_etdms as etd
from dedalus_etdms.cli import commands, main
from dedalus_etdms.runs import plots
from dedalus_etdms.runs.history_file import read_history_and_notes, write_history
from tests.conftest import TESTS, run_python
from tests.support.outputs import snapshots_in

SMALL = "--resolution 16 --set epsilon=0.1 --snapshots 2"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0, pictures=False):
        with monkeypatch.context() as patch:
            if not pictures:
                patch.setattr(commands, "plot", lambda *_, **__: {})
            assert main(line.split()) == status
        return "".join(capsys.readouterr())

    return run


def test_the_papers_problem_with_no_options(command, tmp_path):
    output = command("run nss", pictures=True)
    directory = tmp_path / "output" / "nss"
    history = etd.read_history(directory)
    assert history["time"][-1] == 40000 and history["iteration"][-1] < 2000
    assert history["energy"][-1] == pytest.approx(-434.6, abs=0.05) and (np.diff(history["energy"]) < 1e-10).all()
    fits = [line.replace("t^", "").split() for line in output.splitlines() if "the paper" in line]
    assert [float(words[2]) for words in fits] == pytest.approx([-39.93, 0.5414, 0.2705], rel=0.12)
    assert {path.name for path in directory.glob("*.png")} == set(plots.PICTURES) - {"evolution.gif"}
    record = json.loads((directory / "settings.json").read_text())
    assert record["settings"]["resolution"] == [256, 256] and record["versions"]["dedalus_etdms"] == etd.__version__


def test_cahn_hilliard_coarsens_to_one_domain_by_the_law_of_a_third(command, tmp_path):
    output = command("run cahn-hilliard --resolution 96 --set length=3 --snapshots 1 --output run", pictures=True)
    history = etd.read_history(tmp_path / "run")
    assert history["implicit"].any() and history["iteration"][-1] < 2000
    # A diagonal band gives 0.35 of the side, a drop 0.4, and a straight band 0.5.
    assert 0.35 < history["domain_size"][-1] / 3 < 0.51
    (line,) = [line for line in output.splitlines() if "(theory: 0.3333)" in line]
    assert float(line.split()[2].removeprefix("t^")) == pytest.approx(1 / 3, abs=0.07) and "the paper" not in output


def test_a_history_without_the_kind_of_its_steps_is_drawn(command, tmp_path):
    command(f"run cahn-hilliard {SMALL} --stop-time 1 --output run")
    series, _ = read_history_and_notes(tmp_path / "run")
    del series["implicit"]
    write_history(tmp_path / "run" / "history.h5", series, {"scaling_laws": {}, "scaling_window": None})
    assert "domain_size ~" in command("plot run", pictures=True)


def test_resume_needs_no_options_and_results_are_safe(command, tmp_path):
    line = f"run nss {SMALL} --dt 0.01 --regularize --order 3 --seed 4 --stop-time 0.2"
    command(f"{line} --output whole")
    assert "--resume" in command(f"{line} --output parts --wall-time 0")
    assert "already holds results" in command(f"{line} --output parts", status=2)
    assert "seed = 4, not 5" in command("run nss --output parts --resume --seed 5", status=2)
    assert "--stop-time" in command("run nss --output parts --resume --stop-time 0.001", status=2)
    command("run nss --output parts --resume")
    np.testing.assert_allclose(snapshots_in(tmp_path / "parts")[2], snapshots_in(tmp_path / "whole")[2], atol=1e-14)
    command("run nss --output parts --resume --stop-time 0.3")
    assert etd.read_history(tmp_path / "parts")["iteration"][-1] == 30
    command(f"run allen-cahn {SMALL} --stop-time 0.1 --output parts --overwrite")
    assert "mass" in etd.read_history(tmp_path / "parts") and list(
        snapshots_in(tmp_path / "parts")[1]
    ) == pytest.approx([0, 1e-5, 0.1])


def test_settings_keep_their_format_and_damage_is_named(command, tmp_path):
    stored = json.loads((TESTS / "fixtures" / "format-1" / "command" / "settings.json").read_text())
    options = "--resolution 8 --set noise=0.5 --set epsilon=0.5 --stop-time 0.5 --snapshots 1"
    command(f"run allen-cahn {options} --output run --wall-time 0")
    path = tmp_path / "run" / "settings.json"
    parameters = stored["settings"]["parameters"] | {"temperature": 0}
    added = {
        "initial_name": None,
        "initial_time": None,
        "until_steady": None,
        "boundary": ["periodic"] * 2,
        "source": None,
        "initial_changes": {},
        "parameters": parameters,
    }
    assert json.loads(path.read_text())["settings"] == stored["settings"] | added
    good = json.loads(path.read_text())
    edited = lambda **changes: {**good, "settings": good["settings"] | changes}
    for record, message in [
        (edited(dt="0.01"), '"dt" cannot be "0.01"'),
        (edited(dt=0.01), "exactly one of dt and rtol"),
        (edited(stoptime=2), 'is it "stop_time"'),
        (edited(stop_time=float("nan")), "stop_time must be a positive finite number"),
        (edited(regularize="false"), '"regularize" cannot be "false"'),
        (edited(order=True), '"order" cannot be true'),
        (edited(parameters=parameters | {"epsilon": float("inf")}), '"epsilon" cannot be Infinity'),
        (edited(resolution=8), '"resolution" cannot be 8'),
        (edited(snapshots=10**9), "at most"),
        (edited(parameters=parameters | {"epsilom": 1}), 'is it "epsilon"'),
        (edited(parameters={"epsilon": 1}), '"length" is missing'),
        ([], "no entries"),
        ({"format_version": 99, "settings": {}}, "too new"),
        ({**stored, "settings": {"model": "allen-cahn", "parameters": {}}}, "damaged"),
        ({**stored, "settings": {**stored["settings"], "parameters": None}}, "damaged"),
    ]:
        path.write_text(json.dumps(record))
        (line,) = command("run allen-cahn --output run --resume", status=2).splitlines()
        assert message in line


def test_initial_data_as_coefficients(command, tmp_path):
    model = etd.models.NSS(shape=(8, 8))
    solver = model.problem.build_solver(etd.ETDMS1)
    solver.evaluator.add_file_handler(tmp_path / "modes", iter=1).add_task(model.u, layout="c")
    expected = model.u["g"].copy()
    solver.step(0.01)
    command("run nss --initial modes/modes_s1.h5 --stop-time 0.01 --snapshots 1 --output run")
    np.testing.assert_allclose(snapshots_in(tmp_path / "run")[2][0], expected, atol=1e-14)


def test_initial_data(command, tmp_path):
    wave = lambda size: np.sin(2 * np.pi * np.arange(size) / size)[:, None] * np.ones(size)
    np.save("wave.npy", wave(14).astype(np.float32))
    command("run nss --initial wave.npy --stop-time 0.01 --snapshots 1 --output first")
    command("run nss --initial wave.npy --resolution 50 --stop-time 0.01 --snapshots 1 --output finer")
    command("run nss --initial first/snapshots/snapshots_s2.h5 --stop-time 0.01 --snapshots 1 --output next")
    first, finer, following = (snapshots_in(tmp_path / name)[2] for name in ("first", "finer", "next"))
    np.testing.assert_allclose(first[0], wave(14), atol=1e-7)
    np.testing.assert_allclose(finer[0], wave(50), atol=1e-7)
    np.testing.assert_allclose(following[0], first[-1], atol=1e-14)
    np.savetxt("raised.csv", 1 + wave(14), delimiter=",")
    for option, mean in [("", 1), ("--set mean=0", 0)]:
        command(f"run nss --initial raised.csv {option} --stop-time 0.01 --snapshots 1 --output moved --overwrite")
        np.testing.assert_allclose(snapshots_in(tmp_path / "moved")[2][0], mean + wave(14), atol=1e-14)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run film", "The models are nss, allen-cahn"),
        ("run nss --set eps=1", "Its parameters are length"),
        ("run nss --set epsilon=0,1", "NAME=NUMBER"),
        ("run nss --resolution 16 --set epsilon=-1", "epsilon must be"),
        ("run nss --resolution 1e3", "--resolution"),
        ("run nss --resolution 100000x100000x100000", "GB of memory"),
        ("run nss --resolution 16 --order 0", "order"),
        ("run nss --dt -1", "--dt"),
        ("run nss --snapshots 1000000000", "at most 100000"),
        ("run nss --initial missing.npy", "no file"),
        ("run nss --initial text.npy", "neither"),
        ("run nss --initial nan.npy", "not finite"),
        ("run nss --initial nan.npy --resolution 8x8x8", "2 axes"),
        ("run nss --boundary fixed", "periodic, no-flux or wall"),
        ("run nss --boundary wall", "Only one axis"),
        ("run nss --boundary periodic,no-flux,no-flux", "3 axes"),
        ("run nss --set length=1,5", "length=200x100"),
        ("run nss --set length=1x2x3", "3 values"),
        ("run nss --set boundary=no-flux", "--boundary"),
        ("run nss --set temperature=1", "Give --dt"),
        ("run grain-growth --set order-parameters=2.5", "INTEGER"),
        ("run grain-growth --set order-parameters=100000", "GB of memory"),
        ("run grain-growth --resolution 8 --set gamma=0.5", "gamma must exceed"),
        ("run grain-growth --resolution 8 --regularize", "no regularization"),
        ("run grain-growth --set order_parameters=2 --initial nan.npy", "stack eta1, eta2"),
        ("run missing.py", "no file missing.py"),
        ("plot nowhere", "no history file"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(command, line, message, tmp_path):
    np.save("nan.npy", np.full((8, 8), np.nan))
    (tmp_path / "text.npy").write_text("1 2 3")
    assert message in command(line, status=2, pictures=True) and not (tmp_path / "output").exists()


def test_models_are_listed(command):
    listing = command("models")
    assert listing.count("/∂t") == len(set(etd.models.__all__) - {"Model"}) and "phase-field-crystal" in listing


@pytest.mark.parametrize("encoding", ["latin-1", "ascii"])
def test_a_terminal_without_our_symbols(encoding, monkeypatch, caplog, tmp_path):
    monkeypatch.setattr(sys, "stdout", terminal := io.TextIOWrapper(io.BytesIO(), encoding, write_through=True))
    logging.getLogger("dedalus_etdms").warning("%s ≤ 1", "ε")
    assert caplog.messages == ["epsilon <= 1"]
    monkeypatch.setattr(commands, "plot", lambda *_, **__: {"energy": etd.Fit(1, 0, True, (1, 2), None)})
    assert main(["models"]) == main(["plot", str(tmp_path)]) == 0
    assert b"du/dt = epsilon Deltau" in terminal.buffer.getvalue() and b"1 <= t <= 2" in terminal.buffer.getvalue()


def test_large_fields_are_drawn_from_the_means_of_blocks(tmp_path):
    x, y, z = np.arange(1000.0), np.arange(770.0), np.arange(3.0)
    with h5py.File(path := tmp_path / "large.h5", "w") as file:
        file["scales/sim_time"] = [0.0]
        data = file.create_dataset("tasks/u", data=(x[:, None, None] + 2 * y[:, None] + z)[None])
        data.attrs["grid_space"] = [True] * 3
        for axis, name, points in zip(list(data.dims)[1:], "xyz", (x, y, z)):
            axis.attach_scale(file.create_dataset(name, data=points))
    values, across, up = plots._read_frame(path, None).views[0]
    assert values.shape == (334, 257) and list(across.points[[0, -2, -1]]) == [1, 997, 999]
    np.testing.assert_allclose(values, across.points[:, None] + 2 * up.points + 1, rtol=1e-14)


def test_array_diagnostics_are_drawn_at_several_times():
    times, k = np.arange(101.0), np.arange(5.0)
    rows = np.where(times[:, None] < 3, np.nan, times[:, None] / (1 + k))
    notes = {"axes": {"structure_factor": {"name": "wavenumber", "values": list(k)}}}
    spectrum, profile = plots._draw_spectra(times, {"structure_factor": rows, "profile": -rows}, notes).axes
    assert [x.get_xscale() + x.get_yscale() for x in (spectrum, profile)] == ["loglog", "linearlinear"]
    assert [spectrum.lines[n].get_label() for n in (0, -1)] == ["t = 3", "t = 100"] and len(spectrum.lines) == 7
    np.testing.assert_array_equal(spectrum.lines[-1].get_xydata().T, [k[1:], 100 / (1 + k[1:])])


def test_three_dimensions_under_mpiexec(command, tmp_path):
    line = "run CahnHilliard --resolution 8 --dimensions 3 --set epsilon=0.3 --stop-time 0.1 --snapshots 1"
    output = run_python("-m", "dedalus_etdms", *line.split(), "--output", "two", ranks=2, cwd=tmp_path).stdout
    command(f"{line} --output one")
    assert output.count("The pictures are in") == 1
    np.testing.assert_allclose(snapshots_in(tmp_path / "two")[2], snapshots_in(tmp_path / "one")[2], atol=1e-13)
    assert "over 0.01 ≤ t ≤ 0.1" in command("plot one --window 0.01 0.1", pictures=True)


def last_snapshot(directory):
    path = max(directory.glob("snapshots/*.h5"), key=lambda path: int(path.stem.rpartition("_s")[2]))
    with h5py.File(path) as file:
        return path, {name: data[0] for name, data in file["tasks"].items()}


def first_snapshot(directory):
    with h5py.File(directory / "snapshots" / "snapshots_s1.h5") as file:
        return {name: data[0] for name, data in file["tasks"].items()}


def test_initial_data_between_walls(command, tmp_path):
    wave = lambda nx, ny: np.cos(np.pi * (np.arange(nx) + 0.5) / nx)[:, None] * np.sin(2 * np.pi * np.arange(ny) / ny)
    np.save("wave.npy", wave(7, 8))
    line = "run allen-cahn --set length=3x1 --stop-time 0.01 --snapshots 1"
    command(f"{line} --boundary No_Flux, periodic --initial wave.npy --resolution 12x16 --output first", pictures=True)
    np.testing.assert_allclose(first_snapshot(tmp_path / "first")["u"], wave(12, 16), atol=1e-14)
    path, last = last_snapshot(tmp_path / "first")
    assert "--boundary no-flux,periodic" in command(f"{line} --initial {path} --output next", status=2)
    command(f"{line} --initial {path} --boundary no-flux periodic --output next")
    np.testing.assert_allclose(first_snapshot(tmp_path / "next")["u"], last["u"], atol=1e-14)
    assert "boundary =" in command("run allen-cahn --output next --resume --boundary no-flux", status=2)
    command("run allen-cahn --output next --resume --boundary no-flux,periodic --set length=3x1 --stop-time 0.02")


def test_numbered_and_complex_fields_are_read_and_drawn(command, tmp_path):
    values = np.array([3.0, 4.0])[:, None, None] * np.ones((8, 8)) / 10
    np.save("etas.npy", values)
    np.save("psi.npy", values[0] + 1j * values[1])
    options = "--stop-time 0.001 --snapshots 1 --boundary no-flux"
    command(f"run grain-growth --set order_parameters=2 --initial etas.npy {options} --output eta")
    command(f"run gross-pitaevskii --initial psi.npy {options} --output psi")
    for name, field, title, value in [
        ("eta", None, "|eta|", 0.5),
        ("eta", "eta2", "eta2", 0.4),
        ("psi", None, "|psi|", 0.5),
    ]:
        frame = plots._read_frame(tmp_path / name / "snapshots" / "snapshots_s1.h5", field)
        assert frame.title == f"{title} at t = 0" and frame.views[0].values == pytest.approx(np.full((8, 8), value))


OWN = """\
import numpy as np
import dedalus_etdms as etd
from dedalus_etdms.models import NSS

class Decay(etd.models.Model):
    rate: float = 1
    doubled: bool = False
    shape = (8, 8)
    length = (np.pi, 1)
    boundary = "no-flux"
    conserved = True
    typical_time = 0.5

    def initialize(self, u):
        self.box.assign(u, lambda x, y: np.cos(x))

    def densities(self, u):
        return self.rate * (1 + self.doubled) * u**2 / 2, 0
"""


def test_a_model_from_a_file(command, tmp_path, warnings_logged):
    (tmp_path / "own.py").write_text(OWN)
    line = "run own.py --set rate=1.5 --set doubled=True --snapshots 1"
    output = run_python("-m", "dedalus_etdms", *line.split(), ranks=2, cwd=tmp_path).stdout
    assert output.count("The pictures are in output/own") == 1
    (tmp_path / "own.py").write_text(OWN + "class Other(Decay): pass")
    assert "not own.py:Other" in command("run own.py:Other --resume", status=2)
    command(f"run {tmp_path}/own.py:Decay --resume --stop-time 1")
    assert any("has changed" in message for message in warnings_logged())
    exact = np.exp(-3) * np.cos(np.pi * (np.arange(8) + 0.5) / 8)[:, None] * np.ones(8)
    np.testing.assert_allclose(last_snapshot(tmp_path / "output" / "own")[1]["u"], exact, atol=1e-12)


def test_a_run_with_a_temperature_resumes_on_its_path(command, tmp_path):
    line = f"run allen-cahn {SMALL} --set temperature=0.01 --set noise=0 --dt 0.01 --stop-time 0.2"
    command(f"{line} --output whole")
    command(f"{line} --output parts --wall-time 0")
    command("run allen-cahn --output parts --resume")
    whole, parts = (last_snapshot(tmp_path / name)[1]["u"] for name in ("whole", "parts"))
    assert whole.std() > 0.01 and abs(whole - parts).max() < 1e-13


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("from dedalus_etdms.models import NSS", "own.py defines no model"),
        (OWN + "class Other(Decay): pass", "Choose one, as in own.py:Other"),
        (OWN + "def (", "own.py, line 19: SyntaxError"),
        (OWN + "raise SystemExit", "line 19: SystemExit: the file exits"),
        ("import no_such_module", "line 1: ModuleNotFoundError"),
        (OWN.replace("self.rate", "rate"), "line 18: NameError: name 'rate'"),
        (OWN.replace("densities(self, u)", "densities(self)"), "own.py: TypeError: Decay.densities()"),
        (OWN.replace("u**2", "u**3"), "not quadratic"),
        (OWN.replace("float = 1", "float"), "--set rate="),
        (OWN.replace("typical_time", "last_time"), "Give --stop-time"),
    ],
    ids=lambda text: text[-25:],
)
def test_a_faulty_file_gets_one_line(command, tmp_path, source, message):
    (tmp_path / "own.py").write_text(source)
    (line,) = command("run own.py", status=2).splitlines()
    assert message in line and not (tmp_path / "output").exists()


def test_until_steady(command, tmp_path):
    line = "run allen-cahn --resolution 8 --set mean=0.5 --set noise=0 --snapshots 3 --output run"
    assert "not yet steady" in command(f"{line} --until-steady 1e-6 --stop-time 1")
    assert "It is steady to 1e-06" in command(f"{line} --resume --stop-time 100 --rtol 1e-4")
    times = [etd.read_history(tmp_path / "run")["time"][-1]]
    steps = etd.read_history(tmp_path / "run")["iteration"][-1]
    for options in ("", "--until-steady"):
        assert (f"after {steps} steps" in command(f"{line} --resume {options}")) != bool(options)
        times.append(etd.read_history(tmp_path / "run")["time"][-1])
    assert 6 < times[0] == times[1] < times[2] < 20


def test_initial_data_from_a_history(command, tmp_path):
    x, t = np.arange(16) / 8, np.linspace(0, 1, 6)
    np.savez(tmp_path / "data.npz", x=x, tt=t, uu=np.outer(np.sin(np.pi * x), t), other=np.zeros((16, 6)))
    line = "run allen-cahn --initial data.npz --set length=2 --stop-time 0.01 --snapshots 1 --output run"
    assert "--initial-name" in command(line, status=2)
    assert "has 1 axes, not 2" in command(f"{line} --initial-name uu --dimensions 2", status=2)
    command(f"{line} --initial-name uu --initial-time 0.4 --dimensions 1")
    np.testing.assert_allclose(snapshots_in(tmp_path / "run")[2][0], 0.4 * np.sin(np.pi * x), atol=1e-14)
    command("run allen-cahn --output run --resume --dimensions 1 --stop-time 0.02")
    assert "initial_time = 0.4, not 1" in command("run allen-cahn --output run --resume --initial-time 1", status=2)
    command("run allen-cahn --initial run/snapshots/snapshots_s1.h5 --initial-time 0 --set length=2 --stop-time 0.01")
    assert "Give it with --initial" in command("run nss --initial-time 1", status=2)
