"""The two promises to users: programs for a release keep working, and its files keep opening."""

import inspect
import json
import shutil
from operator import attrgetter

import numpy as np
import pytest

import dedalus_etdms as etd
from dedalus_etdms.cli import main
from tests.conftest import TESTS
from tests.support.stored_runs import COMMAND, RUNS, sequel

FIXTURES = TESTS / "fixtures"
FORMATS = pytest.mark.parametrize("stored", sorted(FIXTURES.glob("format-*")), ids=lambda path: path.name)
FLAGS = {
    "run": "output order dt rtol regularize resolution dimensions stop-time seed set initial snapshots "
    "checkpoint-interval wall-time resume overwrite",
    "plot": "field window",
}


def test_released_signatures_stand():
    for name, released in json.loads((FIXTURES / "released-signatures.json").read_text()).items():
        parameters = inspect.signature(attrgetter(name)(etd)).parameters.values()
        present = [[x.name, x.kind.name, None if x.default is x.empty else repr(x.default)] for x in parameters]
        if name == "Adaptive":  # That default held a unit, and gave wrong results in others.
            released[released.index(["atol", "KEYWORD_ONLY", "1e-12"])][2] = "None"
        positional = [entry for entry in released if entry[1] != "KEYWORD_ONLY"]
        assert present[: len(positional)] == positional, name
        assert all(entry in present for entry in released), name
        assert all(entry[2] is not None for entry in present if entry not in released), name


@pytest.mark.parametrize(
    ("error", "bases"),
    [
        (etd.UnsupportedProblemError, (ValueError, NotImplementedError)),
        (etd.NonFiniteStateError, (FloatingPointError, RuntimeError)),
        (etd.StepSizeError, (RuntimeError,)),
        (etd.EnergyRiseError, (etd.StepSizeError,)),
        (etd.FileFormatError, (ValueError, OSError)),
    ],
)
def test_released_errors_are_caught_as_before(error, bases):
    assert all(issubclass(error, base) for base in bases)


@pytest.mark.parametrize("command", FLAGS)
def test_released_flags_stand(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert {f"--{flag}" for flag in FLAGS[command].split()} <= set(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("format-*/*.json")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_stored_checkpoints_go_on_as_in_their_release(path, warnings_logged):
    stored, name = path.parent, path.stem
    control, modified = RUNS[name]()
    etd.load_checkpoint(control.solver, stored / f"{name}.h5")
    found = json.loads(json.dumps(sequel(control, modified)))
    for key, expected in json.loads((stored / f"{name}.json").read_text()).items():
        np.testing.assert_allclose(found[key], expected, rtol=1e-11, atol=1e-12, err_msg=key)
    assert not warnings_logged()


@FORMATS
def test_stored_runs_of_the_command_resume(stored, tmp_path):
    shutil.copytree(stored / "command", tmp_path / "resumed")
    before = etd.read_history(tmp_path / "resumed")
    assert main(["run", "allen-cahn", "--resume", "--stop-time", "1", "--output", str(tmp_path / "resumed")]) == 0
    assert main([*COMMAND.split(), "--stop-time", "1", "--output", str(tmp_path / "unbroken")]) == 0
    after, unbroken = (etd.read_history(tmp_path / name) for name in ("resumed", "unbroken"))
    for name, values in before.items():
        np.testing.assert_array_equal(after[name][: len(values)], values)
    assert after["time"][-1] == 1 and after["energy"][-1] == pytest.approx(unbroken["energy"][-1], rel=1e-4)
