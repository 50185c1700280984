"""The speed-up of NSS at 512² from one rank to two. Run it with `mpiexec -n 2`."""

import os
import time

import numpy as np
from common import film, report
from mpi4py import MPI

import dedalus_etdms as etd

world = MPI.COMM_WORLD
if world.size != 2:
    raise SystemExit(__doc__)


def wait_idly():
    """A barrier that leaves the core free."""
    request = world.Ibarrier()
    while not request.Test():
        time.sleep(0.005)


def seconds(solver):
    start = time.perf_counter()
    for _ in range(60):
        solver.step(1e-3)
    return time.perf_counter() - start


alone = film(etd.ETDMS2, (512, 512), comm=MPI.COMM_SELF) if world.rank == 0 else None
for route, sharing in (("shared memory", "1"), ("messages, as between nodes", "0")):
    os.environ["DEDALUS_ETDMS_SHARED_MEMORY"] = sharing
    together = film(etd.ETDMS2, (512, 512))
    ratios = []
    for _ in range(12):
        serial = seconds(alone) if alone else 0
        wait_idly()
        ratios.append(serial / seconds(together))
    if world.rank == 0:
        report(f"512×512: 1 rank / 2 ranks, by {route}", np.median(ratios[1:]), at_least=1.4)
