"""Stripes near the onset of an instability."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import dedalus.public as d3
import numpy as np

from ._model import Model, pattern_diagnostics


@dataclass(kw_only=True, eq=False, repr=False)
class SwiftHohenberg(Model):
    """Swift-Hohenberg: ∂u/∂t = r u − (1 + Δ)²u − u³.

    E = ∫ ½ (u + Δu)² − r/2 u² + ¼ u⁴. The regularization holds while |u| ≤ `bound`.
    """

    r: float = 0.25
    bound: float = 1.0
    shape: tuple[int, ...] = (128, 128)
    length: float = 32 * np.pi

    typical_time = 500.0

    def _densities(self, u: Any) -> tuple[Any, Any]:
        return (u + d3.lap(u)) ** 2 / 2 - self.r / 2 * u**2, u**4 / 4

    def _hypothesis(self, u: Any) -> dict[str, Any]:
        return {
            "operator": u,
            "lipschitz": 3 * self.mobility * self.bound**2,
            "beta": 0,
            "gamma": 0,
            "bound": (u, self.bound),
        }

    def _diagnostics(self, u: Any) -> dict[str, Any]:
        return pattern_diagnostics(u)
