"""One solver for many runs."""

from __future__ import annotations

from ..adapter.symbolic.problems import QuickIVP
from ..adapter.types import Solver
from ..errors import require_integer, require_number
from .timestepper import timestepper_of


def start_over(solver: Solver, *, seed: int | None = None, time: float = 0) -> None:
    """Begin a new run with a solver that has run before, without building or compiling anything. Call it on every rank.

    The run is that of a new solver. The clock, the iteration, the scheme's past, controllers, a modified energy, the
    values that constraints keep, the noise and the schedules of handlers all start afresh. Parameter fields and the
    solver's stop conditions stay as they are.

    Parameters
    ----------
    solver : InitialValueSolver
        Built with a scheme of this package.
    seed : int, optional
        The new seed of a model's initial data, and of all noise. Without it, or without a model, the fields keep their
        values, at scale 1: set them before or after this call. Without it the noise repeats its latest path.
    time : float
        The time at which the run starts.

    Examples
    --------
    >>> model = etd.models.AllenCahn(shape=(16,))
    >>> solver = model.problem.build_solver(etd.ETDMS4)
    >>> energies = []
    >>> for seed in (1, 2, 1):
    ...     etd.start_over(solver, seed=seed)
    ...     run = etd.evolve(solver, etd.Adaptive(solver), stop_time=1, progress=False)
    ...     energies.append(round(run.history["energy"][-1], 12))
    >>> bool(energies[0] == energies[2] != energies[1])
    True
    """
    timestepper, time = timestepper_of(solver, "start_over"), require_number("time", time)
    if seed is not None:
        seed = require_integer("seed", seed, 0)
        if isinstance(solver.problem, QuickIVP) and solver.problem.reseed:
            timestepper.synchronize()  # An interrupt may have left a trial state, which would replace the new one.
            solver.problem.reseed(seed)
        elif not timestepper.is_noisy:
            raise ValueError(
                "seed would change nothing, because the solver has neither a model nor noise. Leave it out, and draw "
                'the fields yourself, as in u.fill_random("g", seed=seed).'
            )
    timestepper.start_over(time, seed)
