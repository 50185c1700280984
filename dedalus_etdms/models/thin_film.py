"""A liquid film on a solid, in the lubrication approximation."""

from __future__ import annotations

from collections.abc import Sequence

import dedalus.public as d3
import numpy as np

from ..adapter.types import Expression, Field
from ..errors import require_number
from .measures import slope_squared
from .model import Model, with_shared_documentation


@with_shared_documentation
class ThinFilm(Model):
    """The thin-film equation for the height u: ∂u/∂t = ∇·(u³ ∇(−tension Δu − Π(u))).

    The disjoining pressure is Π = hamaker (precursor³/u⁶ − 1/u³). It breaks a flat film up into drops, which sit on a
    film of about the height `precursor`. E = ∫ tension/2 |∇u|² + hamaker (precursor³/(5u⁵) − 1/(2u²)).

    Parameters
    ----------
    tension : float
        The surface tension.
    hamaker : float
        The strength of the disjoining pressure. With 0 a drop only spreads.
    precursor : float
        The height at which that pressure vanishes. The grid must resolve a length of precursor² √(tension/hamaker).

    Examples
    --------
    >>> model = etd.models.ThinFilm(shape=(16,), length=20)
    >>> solver = model.problem.build_solver(etd.ETDMS4)
    >>> run = etd.evolve(solver, etd.Adaptive(solver, energy=model), stop_time=1e4, progress=False)
    >>> round(float(model.box.values(model.u).min()), 1), round(float(run.history["mass"][-1]), 9)
    (0.5, 20.0)
    """

    tension: float = 1.0
    hamaker: float = 0.1
    precursor: float = 0.5
    shape: tuple[int, ...] = (96, 96)
    length: float | Sequence[float] = 60.0
    mean: float = 1.0
    noise: float = 0.01

    positive = ("tension", "precursor", "mean")
    typical_time = 5000.0
    conserved = True

    def densities(self, u: Field) -> tuple[Expression, Expression]:
        wetting = self.precursor**3 / 5 * u**-5 - u**-2 / 2
        return self.tension / 2 * slope_squared(u), require_number("hamaker", self.hamaker, 0) * wetting

    def mobilities(self, u: Field) -> Expression:
        return self.mobility * u**3

    def observables(self, u: Field) -> dict[str, Expression]:
        return {"mass": d3.integ(u), "roughness": np.sqrt(d3.ave((u - d3.ave(u)) ** 2))}
