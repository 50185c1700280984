"""Phase separation that conserves mass."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ._model import Model, phase_diagnostics, slope_squared


@dataclass(kw_only=True, eq=False, repr=False)
class CahnHilliard(Model):
    """Cahn-Hilliard: ∂u/∂t = Δ(f′(u) − ε Δu), with f = barrier ((u − middle)² − half_width²)².

    E = ∫ ε/2 |∇u|² + f(u), and by default f = ¼ (u² − 1)². The regularization holds while
    |u − middle| ≤ `bound` half_width.
    """

    epsilon: float = 0.002
    barrier: float = 0.25
    middle: float = 0.0
    half_width: float = 1.0
    bound: float = 1.2

    typical_time = 2.0
    _is_conserved = True

    def _densities(self, u: Any) -> tuple[Any, Any]:
        return self.epsilon / 2 * slope_squared(u), self.barrier * ((u - self.middle) ** 2 - self.half_width**2) ** 2

    def _hypothesis(self, u: Any) -> dict[str, Any]:
        lipschitz = 4 * self.mobility * self.barrier * self.half_width**2 * max(1, 3 * self.bound**2 - 1)
        bound = ((u - self.middle) / self.half_width, self.bound)
        return {
            "epsilon": self.mobility * self.epsilon,
            "lipschitz": lipschitz,
            "beta": 0.5,
            "gamma": 0.5,
            "bound": bound,
        }

    def _diagnostics(self, u: Any) -> dict[str, Any]:
        surface_tension = 4 / 3 * self.half_width**3 * np.sqrt(2 * self.epsilon * self.barrier)
        return phase_diagnostics(u, self.energy, surface_tension)
