import gc
import logging
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support.on_ranks import Ranks, plan_quickly

settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck), database=None
)
settings.load_profile("seeded")
logging.getLogger("subsystems").setLevel(logging.WARNING)
plan_quickly()

TESTS = Path(__file__).parent


def launcher(ranks):
    return [sys.executable] if ranks == 1 else ["mpiexec", "-n", str(ranks), sys.executable]


def environment(**extra):
    # Let MPI run as root, and with more ranks than cores without spinning.
    mpi = {
        "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    variables = {**os.environ, **mpi, "PYTHONPATH": str(TESTS.parent), **extra}
    variables.pop("PYTHONDONTWRITEBYTECODE", None)  # Otherwise every process compiles the package's source again.
    return variables


def run_python(*arguments, ranks=1, cwd=None, check=True, **variables):
    command = [*launcher(ranks), *map(str, arguments)]
    result = subprocess.run(command, cwd=cwd, env=environment(**variables), capture_output=True, text=True, timeout=280)
    assert not check or result.returncode == 0, result.stdout[-3000:] + result.stderr[-3000:]
    return result


@pytest.fixture(scope="session")
def on_ranks(tmp_path_factory):
    """Call a function of a test module under mpiexec, and return what it returns on each rank.

    Later calls use the same processes. They see the caller's directory and its DEDALUS_ETDMS_ variables.
    """
    waiting = {}

    def call(count, function, *arguments):
        ranks = waiting.pop(count, None) or Ranks(launcher(count), count, environment(), tmp_path_factory.mktemp("mpi"))
        try:
            results, fit = ranks.call(function, arguments, timeout=280)
        except BaseException:
            ranks.abort()
            raise
        if fit:
            waiting[count] = ranks
        else:
            ranks.close()
        return results

    yield call
    for ranks in waiting.values():
        ranks.close()


def pytest_collection_finish():
    """Python would otherwise search all the imported modules for garbage, again and again."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture
def warnings_logged(caplog):
    return lambda: [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]
