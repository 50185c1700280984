"""Thin-film growth without slope selection."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import dedalus.public as d3
import numpy as np

from ._model import Model, film_diagnostics, slope_squared


@dataclass(kw_only=True, eq=False, repr=False)
class NSS(Model):
    """Thin film without slope selection: ∂u/∂t = −ε Δ²u − ∇·(∇u/(1 + |∇u|²)).

    E = ∫ ε/2 (Δu)² − ½ log(1 + |∇u|²). The defaults are the coarsening problem of Chen, Fu, Wang and Wang.
    """

    epsilon: float = 0.005
    length: float = 4 * np.pi
    dealias: float = 1.0

    typical_time = 40000.0
    scaling_laws: ClassVar[dict[str, float]] = {"energy": -39.93, "roughness": 0.5414, "slope": 0.2705}
    scaling_window = (1.0, 400.0)

    def _densities(self, u: Any) -> tuple[Any, Any]:
        return self.epsilon / 2 * d3.lap(u) ** 2, -np.log(1 + slope_squared(u)) / 2

    def _hypothesis(self, u: Any) -> dict[str, Any]:
        return {"epsilon": self.mobility * self.epsilon, "lipschitz": self.mobility, "beta": 0.5, "gamma": 0.5}

    def _diagnostics(self, u: Any) -> dict[str, Any]:
        return film_diagnostics(u)
