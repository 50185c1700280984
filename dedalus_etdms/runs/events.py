"""The events that a user can ask `evolve` to find."""

from __future__ import annotations

from collections.abc import Callable

from ..adapter.symbolic.trees import is_expression
from ..adapter.types import Expression, Solver
from ..errors import require_positive


class Event:
    """The moments at which a number passes through zero.

    Parameters
    ----------
    condition : Dedalus expression or function
        An expression whose value is one real number, such as `d3.ave(u**2) - 0.5`. Or a function without arguments,
        which is called on every rank while the solver's fields and time are those of the moment in question.
    direction : {0, 1, -1}
        Whether every passage counts, only those from below, or only those from above.
    terminal : bool
        Whether the run ends at the first one, with the fields at its time.
    action : function, optional
        It is called with the solver at each occurrence, on every rank, with the fields at that time. It may do all that
        a callback may. Give `terminal=False` to go on afterwards.

    Examples
    --------
    The solution of u′ = u − u³ from 0.1 reaches 0.5 at t = ½ log 33.

    >>> model = etd.models.AllenCahn(shape=(8,), mean=0.1, noise=0)
    >>> solver = model.problem.build_solver(etd.ETDMS4)
    >>> half = etd.Event(d3.ave(model.u) - 0.5)
    >>> run = etd.evolve(solver, 0.01, stop_time=10, events={"half": half}, progress=False)
    >>> round(run.events["half"][0], 5)
    1.74825
    """

    def __init__(
        self,
        condition: Expression | Callable[[], float],
        *,
        direction: int = 0,
        terminal: bool = True,
        action: Callable[[Solver], object] | None = None,
    ) -> None:
        if not (is_expression(condition) or callable(condition)):
            raise ValueError(
                f"condition must be a Dedalus expression or a function without arguments, not {condition!r}. "
                "Write the difference that passes through zero, such as d3.ave(u) - 0.5."
            )
        if direction not in (-1, 0, 1):
            raise ValueError(f"direction must be 0, 1 or -1, not {direction!r}.")
        if not (action is None or callable(action)):
            raise ValueError(f"action must be a function that takes the solver, not {action!r}.")
        self.condition, self.direction, self.terminal, self.action = condition, direction, _flag(terminal), action


class SteadyState:
    """The moment at which the root mean square of ∂u/∂t falls below a tolerance in every variable that evolves.

    If it is below from the start, that is the start. A slow phase, as between two mergers, can pass for the end.

    Parameters
    ----------
    tolerance : float
        In units of the variables, divided by the unit of time.
    terminal : bool
        Whether the run ends there.

    Examples
    --------
    >>> solver = etd.models.AllenCahn(shape=(8,), mean=0.5, noise=0).problem.build_solver(etd.ETDMS4)
    >>> run = etd.evolve(solver, 0.01, events={"rest": etd.SteadyState(1e-6)}, progress=False)
    >>> run.stopped_by, round(solver.sim_time, 2)
    ('rest', 7.46)
    """

    direction, action = -1, None

    def __init__(self, tolerance: float, *, terminal: bool = True) -> None:
        self.tolerance, self.terminal = require_positive("tolerance", tolerance), _flag(terminal)


def _flag(terminal: object) -> bool:
    if terminal not in (True, False):
        raise ValueError(f"terminal must be True or False, not {terminal!r}.")
    return bool(terminal)
