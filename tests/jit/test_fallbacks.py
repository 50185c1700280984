"""Kernels without Numba's compiler, and without its internals."""

from typing import NamedTuple

import numpy as np
import pytest

from dedalus_etdms.jit.checksum import checksum
from dedalus_etdms.jit.interpreter import interpret
from tests.conftest import run_python
from tests.support import kernel_runs
from tests.support.problems import relative_error

needs_numpy_2 = pytest.mark.skipif(np.lib.NumpyVersion(np.__version__) < "2.0.0", reason="NumPy 1 cannot run kernels")


@needs_numpy_2
def test_whole_runs_agree_with_the_jit_disabled(tmp_path):
    cache = tmp_path / "cache"
    variables = {"NUMBA_DISABLE_JIT": "1", "DEDALUS_ETDMS_CACHE": str(cache)}
    log = run_python("-m", kernel_runs.__name__, tmp_path, **variables).stdout
    assert "because NUMBA_DISABLE_JIT is set" in log and "Dedalus's evaluator" not in log and not cache.exists()
    assert all(f"{kind} propagator" in log for kind in ("diagonal", "block", "pencil"))
    with np.load(tmp_path / "results.npz") as interpreted:
        for name, compiled in kernel_runs.results(tmp_path).items():
            assert relative_error(interpreted[name], compiled) < 1e-9, name


class Record(NamedTuple):
    size: float
    shrinks: bool


@needs_numpy_2
def test_an_interpreted_kernel_treats_numbers_as_a_compiled_one_does():
    result = interpret(lambda record, divisor: Record(record.size / divisor, divisor > 1), Record(1.0, True), 0.0)
    assert result == (np.inf, False) and type(result.size) is float and result.shrinks is False


USE_KERNELS = """
import numpy as np
from dedalus_etdms.jit.checksum import checksum
from dedalus_etdms.jit.kernels import Kernel, helper
double = helper(lambda x: 2 * x)
assert Kernel(lambda x, y: double(x) + y).bind(1.5, then=(0.0,))(1.0) == 4
print(checksum(np.arange(2048.0)))
"""


@pytest.mark.parametrize(
    ("removal", "name"),
    [
        ("import numba.core.compiler as c; del c.CompileResult._reduce", "_reduce"),
        ("import numba.core.compiler as c, numba.core.compiler_machinery as m; del m.PassManager", "PassManager"),
    ],
    ids=["a member", "a class"],
)
def test_a_missing_internal_leads_to_the_public_api(removal, name, tmp_path):
    script = "\n".join([removal, kernel_runs.WITHOUT_DEDALUS, USE_KERNELS])
    result = run_python("-c", script, DEDALUS_ETDMS_CACHE=str(tmp_path))
    assert result.stdout.strip() == str(checksum(np.arange(2048.0)))
    assert result.stderr.count("Falling back to Numba's public API") == 1 and name in result.stderr
