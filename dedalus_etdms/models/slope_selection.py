"""Thin-film growth with slope selection."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import dedalus.public as d3
import numpy as np

from ._model import Model, film_diagnostics, slope_squared


@dataclass(kw_only=True, eq=False, repr=False)
class SlopeSelection(Model):
    """Thin film with slope selection: ∂u/∂t = −ε Δ²u + ∇·((|∇u|² − 1) ∇u).

    E = ∫ ε/2 (Δu)² + ¼ (|∇u|² − 1)². The regularization holds while |∇u| ≤ `bound`.
    """

    epsilon: float = 0.01
    bound: float = 1.5
    length: float = 4 * np.pi
    noise: float = 0.005

    typical_time = 50.0

    def _densities(self, u: Any) -> tuple[Any, Any]:
        return self.epsilon / 2 * d3.lap(u) ** 2, (slope_squared(u) - 1) ** 2 / 4

    def _hypothesis(self, u: Any) -> dict[str, Any]:
        lipschitz = self.mobility * max(1, 3 * self.bound**2 - 1)
        epsilon = self.mobility * self.epsilon
        return {
            "epsilon": epsilon,
            "lipschitz": lipschitz,
            "beta": 0.5,
            "gamma": 0.5,
            "bound": (d3.grad(u), self.bound),
        }

    def _diagnostics(self, u: Any) -> dict[str, Any]:
        return film_diagnostics(u)
