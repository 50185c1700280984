"""Whether the processes that a launcher started have found each other."""

from __future__ import annotations

import os

from mpi4py import MPI

#: Where launchers state how many processes they started. `mpiexec` comes first, because it may use `srun` to reach the
#: nodes. SLURM_NTASKS is of no use: it counts the whole allocation, in which a serial run is fine.
_COUNTS = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")


def unconnected_copies() -> str | None:
    """If the launcher started more processes than MPI knows of, a message with the remedy."""
    name = next((name for name in _COUNTS if os.environ.get(name, "").isdecimal()), None)
    if name is None or (count := int(os.environ[name])) <= MPI.COMM_WORLD.size:
        return None
    if name.startswith("SLURM") and "SLURM_PTY_PORT" in os.environ:  # `srun --pty` gives a shell to one task alone.
        return None
    return (
        f"The launcher started {count} tasks, but MPI connects only {MPI.COMM_WORLD.size}, so they are separate copies "
        "of one run. Use srun --mpi=pmix or --mpi=pmi2 (srun --mpi=list shows the choice), or the mpiexec of the MPI "
        f"that mpi4py was built with. For separate runs, each with its own directory, unset {name} in the tasks."
    )
