"""Crystals on diffusive time scales."""

from __future__ import annotations

from collections.abc import Sequence

import dedalus.public as d3
import numpy as np

from ..adapter.types import Expression, Field
from .measures import pattern_diagnostics, saddle_splay
from .model import Hypothesis, Model, with_shared_documentation


@with_shared_documentation
class PhaseFieldCrystal(Model):
    """Phase-field crystal: ∂u/∂t = Δ((1 + Δ)²u − r u + u³).

    E = ∫ ½ (u + Δu)² − r/2 u² + ¼ u⁴. The regularization holds while |u| ≤ `bound`.

    Parameters
    ----------
    r : float
        The r of the equation. Patterns grow from u = 0 if it is positive.
    bound : float
        The largest |u| for which `regularization` guarantees stability. A regularized run that exceeds it warns.

    Examples
    --------
    A uniform liquid has the energy density (1 − r)/2 u² + ¼ u⁴.

    >>> model = etd.models.PhaseFieldCrystal(shape=(8, 8), length=1, r=0.5, mean=-1, noise=0)
    >>> round(model.energy.evaluate()["g"].item(), 6)
    0.5
    """

    r: float = 0.3
    bound: float = 1.2
    mean: float = -0.25
    shape: tuple[int, ...] = (128, 128)
    length: float | Sequence[float] = 32 * np.pi

    positive = ("bound",)
    typical_time = 20000.0
    conserved = True

    def densities(self, u: Field) -> tuple[Expression, Expression]:
        # Move the curvature of u⁴/4 at the mean into the quadratic part. The left side is then the whole equation
        # linearized about the mean, so small perturbations grow at exactly the right rate.
        curvature = 3 * self.mean**2
        stiffness = ((u + d3.lap(u)) ** 2 + saddle_splay(u)) / 2
        return stiffness + (curvature - self.r) / 2 * u**2, u**4 / 4 - curvature / 2 * u**2

    def hypothesis(self, u: Field) -> Hypothesis:
        lipschitz = 3 * self.mobility * max(self.mean**2, self.bound**2 - self.mean**2)
        return {
            "operator": d3.lap(d3.lap(u)),
            "lipschitz": lipschitz,
            "beta": 0.5,
            "gamma": 0.5,
            "bound": (u, self.bound),
        }

    def observables(self, u: Field) -> dict[str, Expression]:
        return pattern_diagnostics(u)
