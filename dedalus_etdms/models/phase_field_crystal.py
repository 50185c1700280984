"""Crystals on diffusive time scales."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import dedalus.public as d3
import numpy as np

from ._model import Model, pattern_diagnostics


@dataclass(kw_only=True, eq=False, repr=False)
class PhaseFieldCrystal(Model):
    """Phase-field crystal: ∂u/∂t = Δ((1 + Δ)²u − r u + u³).

    E = ∫ ½ (u + Δu)² − r/2 u² + ¼ u⁴. The regularization holds while |u| ≤ `bound`.
    """

    r: float = 0.3
    bound: float = 1.2
    mean: float = -0.25
    shape: tuple[int, ...] = (128, 128)
    length: float = 32 * np.pi

    typical_time = 500.0
    _is_conserved = True

    def _densities(self, u: Any) -> tuple[Any, Any]:
        # The curvature of u⁴/4 at the mean joins the quadratic part, which then holds the whole linear instability.
        curvature = 3 * self.mean**2
        return (u + d3.lap(u)) ** 2 / 2 + (curvature - self.r) / 2 * u**2, u**4 / 4 - curvature / 2 * u**2

    def _hypothesis(self, u: Any) -> dict[str, Any]:
        lipschitz = 3 * self.mobility * max(self.mean**2, self.bound**2 - self.mean**2)
        return {
            "operator": d3.lap(d3.lap(u)),
            "lipschitz": lipschitz,
            "beta": 0.5,
            "gamma": 0.5,
            "bound": (u, self.bound),
        }

    def _diagnostics(self, u: Any) -> dict[str, Any]:
        return pattern_diagnostics(u)
