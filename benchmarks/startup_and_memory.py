"""Start-up time with a warm cache, and peak memory, against Dedalus's SBDF2. Each run is a process of its own."""

import json
import sys
import time

started = time.perf_counter()

import numpy as np  # noqa: E402
from common import changing_steps, film, in_new_process, memory_in_use, report  # noqa: E402


def run(scheme, size):
    if scheme == "ETDMS2":
        import dedalus_etdms  # noqa: F401
    solver = film(scheme, (size, size))
    for _ in range(3):
        solver.step(1e-3)
    result = {"start": time.perf_counter() - started}
    step = changing_steps(solver) if scheme == "ETDMS2" else lambda: solver.step(1e-3)
    for name, count in (("early", 20), ("late", 1500 if scheme == "ETDMS2" else 0)):
        for _ in range(count):
            step()
        result[name] = memory_in_use("VmRSS")
    return {**result, "peak": memory_in_use()}


def numba_alone():
    before = memory_in_use()
    import numba

    numba.njit(lambda x: x[0] + 1)(np.zeros(1))
    return memory_in_use() - before


if sys.argv[1:] == ["numba"]:
    print(json.dumps(numba_alone()))
elif sys.argv[1:]:
    print(json.dumps(run(sys.argv[1], int(sys.argv[2]))))
else:
    numba_memory = in_new_process(__file__, "numba")
    report("Numba, imported and used once", numba_memory, unit="MB")
    in_new_process(__file__, "ETDMS2", 256)  # Warms the cache.
    for size in (256, 512):
        stock, ours = (in_new_process(__file__, scheme, size) for scheme in ("SBDF2", "ETDMS2"))
        report(
            f"{size}²: start-up to the third step, beyond SBDF2's", ours["start"] - stock["start"], at_most=2, unit="s"
        )
        report(f"{size}²: peak memory of SBDF2", stock["peak"], unit="MB")
        report(f"{size}²: our peak memory", ours["peak"], at_most=round(stock["peak"] + numba_memory), unit="MB")
        report(f"{size}²: growth over 1500 distinct steps", ours["late"] - ours["early"], at_most=2, unit="MB")
