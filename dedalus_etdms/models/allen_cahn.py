"""Phase ordering without conservation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ._model import Model, phase_diagnostics, slope_squared


@dataclass(kw_only=True, eq=False, repr=False)
class AllenCahn(Model):
    """Allen-Cahn: ∂u/∂t = ε Δu + u − u³.

    E = ∫ ε/2 |∇u|² + ¼ (u² − 1)². The regularization holds while |u| ≤ `bound`.
    """

    epsilon: float = 0.002
    bound: float = 1.2

    typical_time = 200.0

    def _densities(self, u: Any) -> tuple[Any, Any]:
        return self.epsilon / 2 * slope_squared(u), (u**2 - 1) ** 2 / 4

    def _hypothesis(self, u: Any) -> dict[str, Any]:
        lipschitz = self.mobility * max(1, 3 * self.bound**2 - 1)
        epsilon = self.mobility * self.epsilon
        return {"epsilon": epsilon, "lipschitz": lipschitz, "beta": 0, "gamma": 0, "bound": (u, self.bound)}

    def _diagnostics(self, u: Any) -> dict[str, Any]:
        return phase_diagnostics(u, self.energy, surface_tension=np.sqrt(8 * self.epsilon) / 3)
