"""Returning a Dedalus solver to the start of a run."""

from __future__ import annotations

from ..types import Solver


def rewind(solver: Solver, time: float) -> None:
    """Set the clock, the iteration, the handlers' schedules and the fields' scales as a new solver has them."""
    solver.sim_time = solver.initial_sim_time = time
    solver.iteration = solver.initial_iteration = 0
    vars(solver).pop("dt", None)
    for handler in solver.evaluator.handlers:
        handler.last_wall_div = handler.last_sim_div = handler.last_iter_div = -1
    for field in solver.state:
        field.change_scales(1)
