"""States at which the problem stands still."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..adapter.types import Solver
from ..errors import ConvergenceError, require_integer, require_positive
from .call import Call, borrowing
from .newton import Search, seek_by_newton
from .relaxation import seek_by_relaxation
from .spectra import prepare_for_rates, undamped_rates
from .survey import surveyed

#: The searches in one call. A reversed flow that keeps growing has no saddle to go to, so it is given up sooner.
_MOST_SURVEYS, _MOST_REVERSED_SURVEYS = 8, 3
#: A result below this part of the size at the start of its search is refined in its own size.
_SHRUNK = 1e-2
#: A result below this part of the guess counts as 0.
_VANISHED = 1e-8


class Equilibrium:
    """The result of `find_equilibrium`."""

    def __init__(self, search: Search) -> None:
        terrain = search.terrain
        self.residual, self.evaluations = search.error, terrain.call.evaluations
        self.solver, self.state = terrain.call.timestepper.solver, terrain.state(search.point)
        self._space = terrain.space

    def assign(self) -> None:
        """Put it in the solver's fields."""
        self._space.assign(self.state)

    def __repr__(self) -> str:
        return f"Equilibrium(residual={self.residual:.1e}, evaluations={self.evaluations})"


def find_equilibrium(solver: Solver, *, unstable: int | None = None, tolerance: float = 1e-10) -> Equilibrium:
    """Find an equilibrium from the present fields, and leave them at it.

    It has the present values of all that the problem conserves, such as a mass or a flow's constraints. The time and
    the parameters are held as they are, and noise is left out. Ctrl-C leaves the fields at the latest iterate.

    Parameters
    ----------
    solver : InitialValueSolver
        Built with one of our schemes. Its fields hold the guess.
    unstable : int, optional
        How many unstable directions the equilibrium must have. With 0 the search follows the flow to a stable state,
        and with 1 it finds a pass between two of those. By default it takes the nearest equilibrium of any kind, and
        follows the flow only if there is none.
    tolerance : float
        The largest residual, as a change of the state relative to its size.

    Returns
    -------
    Equilibrium
        `.residual` is what is left of the equations, and `.evaluations` counts those of the right side and the products
        with its Jacobian. `.assign()` puts the equilibrium in the fields again.

    Raises
    ------
    ConvergenceError
        If none is found. The fields are then as they were.

    Examples
    --------
    >>> box = etd.Box((32,), 1, boundary="no-flux")
    >>> u = box.field("u", 0.2)
    >>> problem = d3.IVP([u])
    >>> equation = problem.add_equation("dt(u) - lap(u) = u - u**3")
    >>> solver = problem.build_solver(etd.ETDMS4)
    >>> found = etd.find_equilibrium(solver, unstable=0)
    >>> np.allclose(box.values(u), 1)
    True
    """
    index = None if unstable is None else require_integer("unstable", unstable, 0)
    tolerance, search = require_positive("tolerance", tolerance), None
    try:
        with borrowing(solver, "find_equilibrium") as call:
            for search in searches(call, tolerance, index):  # noqa: B007
                pass
    except KeyboardInterrupt:
        if search:
            Equilibrium(search).assign()
        raise
    assert search
    found = Equilibrium(search)
    found.assign()
    return found


def searches(call: Call, tolerance: float, index: int | None) -> Iterator[Search]:
    """Yields each search as it starts, so that Ctrl-C finds its latest point. The last one is at the equilibrium.

    A tolerance counts in the sizes at the start of a search. So where those no longer fit, a new one goes on.
    """
    state, arrived, failure = call.state, None, None
    for _ in range(_MOST_REVERSED_SURVEYS if index else _MOST_SURVEYS):
        search, only_refines = None, True
        try:
            terrain = surveyed(call, state)
            yield (search := Search(terrain, terrain.origin, tolerance))
            only_refines = search.error < _SHRUNK
            seek(search, index)
        except ConvergenceError as error:
            if arrived and only_refines:  # In smaller sizes round-off may be above the tolerance.
                yield arrived
                return
            arrived, failure = None, failure or error
            if not (search and search.has_outgrown and search.error < math.inf):
                break
        else:
            size, of_guess = terrain.norm(search.point), terrain.norm(terrain.vector(call.state))
            if size <= _VANISHED * of_guess:
                return _clear_remains(search)
            if not (search.has_outgrown or size < _SHRUNK):
                return
            arrived = search
        state = terrain.state(search.point)
    if failure and not arrived:
        raise failure


def _clear_remains(search: Search) -> None:
    """What is left of a state that has gone to 0 would pass for its size in the next call."""
    terrain, kept = search.terrain, search.point - search.terrain.allowed(search.point)
    if terrain.norm(residual := terrain.residual(kept)) <= search.error:
        search.move_to(kept, residual)


def seek(search: Search, index: int | None) -> None:
    """Move the search to an equilibrium with so many unstable directions, or raise ConvergenceError."""
    terrain, guess, least, found = search.terrain, search.point, search.error, None
    if index != 0:
        seek_by_newton(search)
        if search.is_done and index is not None:
            prepare_for_rates(terrain, search.point)
            found = search.index(undamped_rates(terrain, index))
        if search.is_done and found == index:
            return
        least = search.error
        search.move_to(guess)
    last = seek_by_relaxation(search, index)
    if search.is_done and last == index:
        return
    if (found := found if last is None else last) is not None:
        raise ConvergenceError(
            f"No equilibrium with {index} unstable directions was found, only one with {found} and a residual below "
            f"{search.tolerance:.1e}. Start from a guess that has the shape of the state that you want, on a grid that "
            "resolves it. The fields are as they were."
        )
    least = float(np.fmin(least, search.error))
    remedy = "Start from a better guess, such as the end of a run in time. If such a run never rests, there may be none"
    raise ConvergenceError(
        f"No equilibrium was found: the residual stays at {least:.1e}, above the tolerance of {search.tolerance:.1e}. "
        f"{'That is round-off, so raise tolerance' if least < 1e-11 else remedy}. The fields are as they were."
    )
