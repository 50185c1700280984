"""Thin-film growth without slope selection."""

from __future__ import annotations

from collections.abc import Sequence

import dedalus.public as d3
import numpy as np

from ..adapter.types import Expression, Field
from .measures import film_diagnostics, saddle_splay, slope_squared
from .model import Hypothesis, Model, with_shared_documentation


@with_shared_documentation
class NSS(Model):
    """Thin film without slope selection: ∂u/∂t = −ε Δ²u − ∇·(∇u/(1 + |∇u|²)).

    E = ∫ ε/2 (Δu)² − ½ log(1 + |∇u|²). The defaults are the coarsening problem of Chen, Fu, Wang and Wang.

    Parameters
    ----------
    epsilon : float
        The ε of the equation, which is the strength of surface diffusion.

    Examples
    --------
    A model prints as the equation that it derived from its energy.

    >>> model = etd.models.NSS(shape=(8, 8), epsilon=0.1)
    >>> print(model)
    dt(u) + 0.1*lap(lap(u)) = -div((1 + (grad(u)@grad(u)))**-1*grad(u))
    """

    epsilon: float = 0.005
    length: float | Sequence[float] = 4 * np.pi
    dealias: float = 1.0

    positive = ("epsilon",)
    typical_time = 40000.0
    scaling_laws = {"energy": -39.93, "roughness": 0.5414, "slope": 0.2705}  # noqa: RUF012
    scaling_window = (1.0, 400.0)

    def densities(self, u: Field) -> tuple[Expression, Expression]:
        return self.epsilon / 2 * (d3.lap(u) ** 2 + saddle_splay(u)), -np.log(1 + slope_squared(u)) / 2

    def hypothesis(self, u: Field) -> Hypothesis:
        return {"epsilon": self.mobility * self.epsilon, "lipschitz": self.mobility, "beta": 0.5, "gamma": 0.5}

    def observables(self, u: Field) -> dict[str, Expression]:
        return film_diagnostics(u)
