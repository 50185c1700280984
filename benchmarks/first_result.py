"""The wait for a first result: with empty caches, at another size, and from the command line.

Each run is a process of its own, timed from its launch to its end. The script's least time counts, and the
command's median ratio.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import report

README = (Path(__file__).parent.parent / "README.md").read_text(encoding="utf-8")
SCRIPT = re.search(r"```python\n(.*?)```", README, re.DOTALL)[1]
STOCK = SCRIPT.partition("solver = ")[0].replace("import dedalus_etdms as etd", "")
STOCK += "problem.build_solver(d3.SBDF2).step(1e-3)"

#: The command, with a clock on the two calls that find and take a step. So both times meet the same noise.
COMMAND = """
import time
from dedalus_etdms.cli import main
from dedalus_etdms.timestepper import Timestepper
from dedalus_etdms.timestepper.controllers import SolverController

seconds = []

def timed(method):
    def call(*arguments):
        start, result = time.perf_counter(), method(*arguments)
        seconds.append(time.perf_counter() - start)
        return result
    return call

Timestepper.step, SolverController.step_toward = timed(Timestepper.step), timed(SolverController.step_toward)
main()
print(sum(seconds[1:]))  # The first call is mostly set-up.
"""


def python(cache, *arguments):
    """The seconds that it takes, and what it prints."""
    start, variables = time.perf_counter(), {**os.environ, "DEDALUS_ETDMS_CACHE": cache}
    variables.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
    result = subprocess.run([sys.executable, *arguments], env=variables, capture_output=True, text=True)
    if result.returncode:
        sys.exit(result.stdout + result.stderr)
    return time.perf_counter() - start, result.stdout


def one_round(cache):
    seconds = {"stock": python(cache, "-c", STOCK)[0], "cold": python(cache, "-c", SCRIPT)[0]}
    seconds["warm"], kernels = python(cache, "-c", SCRIPT)[0], len(os.listdir(cache))
    assert SCRIPT.count("128") == 1
    python(cache, "-c", SCRIPT.replace("128", "96"))
    return seconds, len(os.listdir(cache)) - kernels


def command_line(cache, output):
    whole, printed = python(cache, "-c", COMMAND, "run", "nss", "--overwrite", "--output", output)
    stepping = float(printed.splitlines()[-1])
    return whole / stepping, whole, stepping


with tempfile.TemporaryDirectory() as folder:
    rounds = [one_round(f"{folder}/cache-{number}") for number in range(3)]
    stock, cold, warm = (min(seconds[name] for seconds, _ in rounds) for name in ("stock", "cold", "warm"))
    report("A stock script's start-up and first step", stock, unit="s")
    report("The README's script with a warm cache", warm, unit="s")
    report("The README's script with an empty cache", cold, unit="s")
    report("  / the stock script", cold / stock, at_most=4)
    report("Kernels that it then compiles at 96²", max(count for _, count in rounds), at_most=0)

    _, *warm_runs = (command_line(f"{folder}/cache-0", f"{folder}/nss") for _ in range(6))
    _, whole, stepping = sorted(warm_runs)[2]
    report("dedalus-etdms run nss, warm", whole, unit="s")
    report("Its stepping alone", stepping, unit="s")
    report("  the whole / the stepping", whole / stepping, at_most=3)
