"""How small disturbances of the present fields grow."""

from __future__ import annotations

import numpy as np

from ..adapter.types import Solver
from ..errors import require_index, require_integer
from .call import borrowing
from .newton import Search
from .spectra import EXACT, Spectrum, leading_rates, prepare_for_rates
from .survey import surveyed
from .terrain import Terrain


class Stability:
    """The result of `stability`."""

    def __init__(self, terrain: Terrain, spectrum: Spectrum, count: int) -> None:
        self.rates, self.unstable = spectrum.rates[:count], min(spectrum.unstable, count)
        self.residual = Search(terrain, terrain.origin, 0).error
        self.evaluations, self._space = terrain.call.evaluations, terrain.space
        modes = [terrain.state(spectrum.mode(index)) for index in range(len(self.rates))]
        self._modes = [mode / terrain.root_mean_square(mode) for mode in modes]

    def assign(self, n: int) -> None:
        """Put the mode of `rates[n]` in the fields."""
        self._space.assign(self._modes[require_index("n", n, len(self._modes))])

    def __repr__(self) -> str:
        rates = np.array2string(self.rates, precision=6)
        return f"Stability(unstable={self.unstable}, rates={rates}, residual={self.residual:.1e})"


def stability(solver: Solver, *, count: int = 6) -> Stability:
    """The leading growth rates of the problem, linearized about the present fields.

    Disturbances obey the conditions at the walls and the algebraic equations, and change nothing that is conserved.
    The fields stay as they are.

    Parameters
    ----------
    solver : InitialValueSolver
        Built with one of our schemes. Its fields are usually at an equilibrium.
    count : int
        How many rates to find. A repeated rate counts as often as it occurs, and a complex pair twice.

    Returns
    -------
    Stability
        `.rates` are the complex growth rates, largest real part first. `.unstable` counts those that grow, and not
        neutral ones such as translations. `.assign(n)` puts a mode in the fields, with a root mean square of 1. Of a
        complex pair, the first gives the real part and the second the imaginary one. `.residual` is as for
        `find_equilibrium`, and shows how far the fields are from an equilibrium.

    Raises
    ------
    ConvergenceError
        If the rates cannot be found.

    Examples
    --------
    >>> u = etd.Box((16,), np.pi, boundary="no-flux").field("u")
    >>> problem = d3.IVP([u])
    >>> equation = problem.add_equation("dt(u) - lap(u) = 2*u - u**3")
    >>> found = etd.stability(problem.build_solver(etd.ETDMS4), count=3)
    >>> found.rates.real.round(8), found.unstable
    (array([ 2.,  1., -2.]), 2)
    """
    count = require_integer("count", count, 1)
    with borrowing(solver, "stability") as call:
        terrain = surveyed(call, call.state)
        prepare_for_rates(terrain, terrain.origin)
        call.status = f"looking for {count} rates"
        found = Stability(terrain, leading_rates(terrain, count, EXACT), count)
    if found.unstable == count:
        terrain.ranks.warn(f"All {count} rates that were asked for grow, so there may be more that do. Raise count.")
    return found
