import logging
import os
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck), database=None
)
settings.load_profile("seeded")
logging.getLogger("subsystems").setLevel(logging.WARNING)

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
    return {**os.environ, **mpi, "PYTHONPATH": f"{TESTS.parent}{os.pathsep}{TESTS}", **extra}


def run_python(*arguments, ranks=1, cwd=None, check=True, **variables):
    command = [*launcher(ranks), *map(str, arguments)]
    result = subprocess.run(command, cwd=cwd, env=environment(**variables), capture_output=True, text=True, timeout=280)
    assert not check or result.returncode == 0, result.stdout[-3000:] + result.stderr[-3000:]
    return result


@pytest.fixture
def on_ranks(tmp_path):
    """Call a function of a test module under mpiexec, and return what it returns on each rank."""

    def call(ranks, function, *arguments):
        path = tmp_path / f"{function.__name__}-{ranks}.pickle"
        run_python(
            "-m",
            "mpi4py",
            TESTS / "on_ranks.py",
            function.__module__,
            function.__name__,
            repr(arguments),
            path,
            ranks=ranks,
        )
        return pickle.loads(path.read_bytes())

    return call


@pytest.fixture
def warnings_logged(caplog):
    return lambda: [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]
