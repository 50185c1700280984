"""Thin-film growth with slope selection."""

from __future__ import annotations

from collections.abc import Sequence

import dedalus.public as d3
import numpy as np

from ..adapter.types import Expression, Field
from .measures import film_diagnostics, saddle_splay, slope_squared
from .model import Hypothesis, Model, with_shared_documentation


@with_shared_documentation
class SlopeSelection(Model):
    """Thin film with slope selection: ∂u/∂t = −ε Δ²u + ∇·((|∇u|² − 1) ∇u).

    E = ∫ ε/2 (Δu)² + ¼ (|∇u|² − 1)². The regularization holds while |∇u| ≤ `bound`.

    Parameters
    ----------
    epsilon : float
        The ε of the equation, which is the strength of surface diffusion.
    bound : float
        The largest |∇u| for which `regularization` guarantees stability. A regularized run that exceeds it warns.

    Examples
    --------
    The root mean square slope of sin x is 1/√2.

    >>> model = etd.models.SlopeSelection(shape=(8,), length=2 * np.pi)
    >>> model.u.change_scales(1)
    >>> model.u["g"] = np.sin(model.dist.local_grid(model.bases[0]))
    >>> round(model.diagnostics["slope"].evaluate()["g"].item(), 4)
    0.7071
    """

    epsilon: float = 0.01
    bound: float = 1.5
    length: float | Sequence[float] = 4 * np.pi
    noise: float = 0.005

    positive = ("epsilon", "bound")
    typical_time = 5000.0

    @property
    def scaling_window(self) -> tuple[float, float] | None:
        """From when the slope has been selected until a few pyramids are left."""
        return self._coarsening_window(100 * self.epsilon, min(self.box.length) ** 3 / (100 * self.epsilon**0.5))

    def densities(self, u: Field) -> tuple[Expression, Expression]:
        return self.epsilon / 2 * (d3.lap(u) ** 2 + saddle_splay(u)), (slope_squared(u) - 1) ** 2 / 4

    def hypothesis(self, u: Field) -> Hypothesis:
        lipschitz = self.mobility * max(1, 3 * self.bound**2 - 1)
        epsilon = self.mobility * self.epsilon
        return {
            "epsilon": epsilon,
            "lipschitz": lipschitz,
            "beta": 0.5,
            "gamma": 0.5,
            "bound": (d3.grad(u), self.bound),
        }

    def observables(self, u: Field) -> dict[str, Expression]:
        return film_diagnostics(u)
