"""The cache of kernels: shared, optional, and never stale or damaged."""

import errno
import fcntl
import logging
import subprocess
import sys
import threading
import types

import pytest

import dedalus_etdms as etd
from dedalus_etdms.jit import cache
from dedalus_etdms.jit import kernels as jit
from tests.conftest import environment
from tests.support.kernel_runs import WITHOUT_DEDALUS
from tests.support.problems import film, march

HELPERS = """
from dedalus_etdms.jit.kernels import helper
FACTOR = 2
@helper
def inner(x):
    return x + 0
@helper
def scaled(x):
    return FACTOR * inner(x)
"""


@pytest.fixture
def builds(tmp_path, monkeypatch):
    """The compilations so far, with an empty cache."""
    monkeypatch.setenv("DEDALUS_ETDMS_CACHE", str(tmp_path / "cache"))
    calls, build = [], jit._build
    monkeypatch.setattr(jit, "_build", lambda *arguments: calls.append(build(*arguments)))
    return calls


def double(x):
    return 2 * x


def test_a_damaged_entry_is_rebuilt_once(builds, tmp_path):
    assert jit.Kernel(double)(1.5) == 3
    (entry,) = (tmp_path / "cache").iterdir()
    good = entry.read_bytes()
    flipped = good[:2000] + bytes([good[2000] ^ 1]) + good[2001:]
    for count, damaged in enumerate([b"", good[:-100], bytes(len(good)), flipped], start=2):
        entry.write_bytes(damaged)
        assert jit.Kernel(double)(1.5) == jit.Kernel(double)(1.5) == 3 and len(builds) == count


def test_it_works_without_flock_and_loads_without_asking_for_it(builds, monkeypatch):
    asked = []

    def unsupported(*arguments):
        asked.append(arguments)
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    assert jit.Kernel(double)(1.5) == jit.Kernel(double)(1.5) == 3
    assert len(builds) == len(asked) == 1


def test_it_works_without_a_folder(builds, tmp_path):
    (tmp_path / "cache").touch()
    assert jit.Kernel(double)(1.5) == 3


def test_an_entry_depends_on_all_that_goes_into_it(builds, monkeypatch):
    def result(helpers, path="here", **options):
        module = types.ModuleType("helpers_of_a_kernel")
        monkeypatch.setitem(sys.modules, module.__name__, module)
        exec(compile(helpers, path, "exec"), vars(module))
        names = {"__name__": __name__, "helpers": module}
        exec("def kernel(x): return helpers.scaled(x)", names)
        return jit.Kernel(names["kernel"], **options)(1.0), len(builds)

    assert result(HELPERS) == result("# Moved down.\n" + HELPERS, "elsewhere") == (2, 1)
    assert result(HELPERS.replace("x + 0", "x + 1")) == (4, 2)
    assert result(HELPERS.replace("FACTOR = 2", "FACTOR = 3")) == (3, 3)
    assert result(HELPERS, reorder_sums=True) == (2, 4)
    monkeypatch.setattr(cache, "_OWN_SOURCE", "another simd.py")
    monkeypatch.setattr(cache, "_toolchain", cache._toolchain.__wrapped__)
    assert result(HELPERS) == (2, 5)


def test_a_long_wait_gets_one_line_while_it_lasts(builds, monkeypatch, caplog, tmp_path):
    caplog.set_level(logging.INFO, "dedalus_etdms")
    monkeypatch.setattr(jit, "_wait", jit._Wait())
    monkeypatch.setattr(jit, "_PATIENCE", 1e3)
    assert jit.Kernel(double)(1.5) == 3 and not caplog.messages

    logged, build = threading.Event(), jit._build
    monkeypatch.setattr(jit, "_PATIENCE", 0)
    monkeypatch.setattr(jit.logger, "filters", [lambda record: logged.set() or True])
    monkeypatch.setattr(jit, "_build", lambda *arguments: logged.wait(60) and build(*arguments))
    assert jit.Kernel(double)(1) == jit.Kernel(double)(1 + 0j) == 2
    (line,) = caplog.messages
    assert line.startswith("Compiling kernels") and str(tmp_path / "cache") in line


def test_python_cannot_call_a_helper():
    with pytest.raises(TypeError, match="only a kernel can call it"):
        jit.helper(double)(1.5)


@pytest.mark.parametrize("shapes", [[(64, 32), (96, 20), (160, 8), (36, 12)], [(1100,), (100,)]], ids=str)
def test_another_size_needs_no_other_kernel(shapes, monkeypatch):
    march(film(etd.ETDMS2, shapes[0])[0], [1e-3] * 3)
    asked, entry = [], cache.Entry
    monkeypatch.setattr(cache, "Entry", lambda *arguments: asked.append(arguments) or entry(*arguments))
    for shape in shapes[1:]:
        march(solver := film(etd.ETDMS2, shape)[0], [1e-3] * 3)
        assert solver.timestepper.rhs.description.startswith("compiled") and not asked


USE_KERNELS = f"""
{WITHOUT_DEDALUS}
import numpy as np
from dedalus_etdms.jit import checksum
from dedalus_etdms.jit import kernels as jit
kernel = jit.kernel_from_source("def kernel(x):\\n    return 2 * x[0]\\n")
assert kernel(np.array([1.5])) == 3 and kernel(np.array([2j])) == 4j
assert checksum.checksum(np.ones(2048, np.uint64))[0] == 2048
print(sum(sum(x._dispatcher.stats.cache_misses.values()) for x in (kernel, checksum._checksum)))
"""


def test_processes_that_start_together_compile_each_kernel_once(tmp_path):
    settings = environment(DEDALUS_ETDMS_CACHE=str(tmp_path))
    together = [
        subprocess.Popen([sys.executable, "-c", USE_KERNELS], env=settings, stdout=subprocess.PIPE) for _ in "ab"
    ]
    assert sum(int(process.communicate()[0]) for process in together) == 3
    assert sorted(path.name.split("-")[0] for path in tmp_path.iterdir()) == ["checksum", "kernel", "kernel"]
