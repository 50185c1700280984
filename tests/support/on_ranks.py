"""Processes under mpiexec that call one function after another, so that the tests need not start Dedalus for each."""

import ast
import gc
import importlib
import os
import pickle
import subprocess
import sys
import threading
from contextlib import ExitStack, suppress
from pathlib import Path

DONE = "The call has returned on all ranks."


class Ranks:
    """Each rank waits at a pipe of its own, because one that waits in MPI keeps a core busy."""

    def __init__(self, launcher, count, environment, directory):
        self._result, self._pipes, self._stack = directory / "result", [], ExitStack()
        for rank in range(count):
            os.mkfifo(directory / str(rank))
            self._pipes.append(self._stack.enter_context(open(directory / str(rank), "r+b", buffering=0)))  # noqa: SIM115
        command = [*launcher, "-m", "mpi4py", __file__, directory]
        streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        self._process = subprocess.Popen(command, env=environment, text=True, **streams)

    def call(self, function, arguments, timeout):
        """The results of all ranks, and whether they are fit for another call. An exception on any rank ends them all."""
        variables = {name: value for name, value in os.environ.items() if name.startswith("DEDALUS_ETDMS_")}
        request = function.__module__, function.__name__, arguments, os.getcwd(), variables
        for pipe in self._pipes:
            pipe.write(f"{request!r}\n".encode())
        watchdog, output = threading.Timer(timeout, self._process.terminate), ""
        watchdog.start()
        try:
            for line in self._process.stdout:
                if DONE in line:
                    return pickle.loads(self._result.read_bytes())
                output += line
        finally:
            watchdog.cancel()
        raise AssertionError(output[-6000:])

    def close(self):
        """The ranks must end cleanly."""
        self._stack.close()
        output, _ = self._process.communicate(timeout=60)
        assert self._process.returncode == 0, output[-6000:]

    def abort(self):
        self._stack.close()
        self._process.terminate()
        self._process.communicate(timeout=60)


def has_communicators(mpi):
    """Dedalus never frees its communicators, and MPICH has only 2048. A call uses up to 750."""
    taken = []
    with suppress(mpi.Exception):
        while len(taken) < 1400:
            taken.append(mpi.COMM_SELF.Dup())
    for comm in taken:
        comm.Free()
    return len(taken) >= 1400


def plan_quickly():
    """Timing FFTW's ways to transform and to transpose takes longer than most tests, above all on a shared core."""
    from dedalus.tools.config import config

    config["transforms-fftw"]["PLANNING_RIGOR"] = config["parallelism-fftw"]["PLANNING_RIGOR"] = "estimate"


def serve(directory):
    from mpi4py import MPI

    plan_quickly()
    world = MPI.COMM_WORLD
    gc.set_threshold(50_000)
    with open(directory / str(world.rank), encoding="utf-8") as requests:
        for request in requests:
            module, function, arguments, folder, variables = ast.literal_eval(request)
            os.chdir(folder)
            for name in [name for name in os.environ if name.startswith("DEDALUS_ETDMS_")]:
                del os.environ[name]
            os.environ.update(variables)
            results = world.gather(getattr(importlib.import_module(module), function)(*arguments))
            fit = all(world.allgather(has_communicators(MPI)))
            if results:
                (directory / "result").write_bytes(pickle.dumps((results, fit)))
                print(DONE, flush=True)


if __name__ == "__main__":
    serve(Path(sys.argv[1]))
