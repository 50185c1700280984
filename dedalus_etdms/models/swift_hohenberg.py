"""Stripes near the onset of an instability."""

from __future__ import annotations

from collections.abc import Sequence

import dedalus.public as d3
import numpy as np

from ..adapter.types import Expression, Field
from .measures import pattern_diagnostics, saddle_splay
from .model import Hypothesis, Model, with_shared_documentation


@with_shared_documentation
class SwiftHohenberg(Model):
    """Swift-Hohenberg: ∂u/∂t = r u − (1 + Δ)²u − u³.

    E = ∫ ½ (u + Δu)² − r/2 u² + ¼ u⁴. The regularization holds while |u| ≤ `bound`.

    Parameters
    ----------
    r : float
        The r of the equation. Patterns grow from u = 0 if it is positive.
    bound : float
        The largest |u| for which `regularization` guarantees stability. A regularized run that exceeds it warns.

    Examples
    --------
    The diagnostic `domain_size` is the wavelength of the stripes.

    >>> model = etd.models.SwiftHohenberg(shape=(8,), length=4 * np.pi)
    >>> model.u.change_scales(1)
    >>> model.u["g"] = np.cos(model.dist.local_grid(model.bases[0]))
    >>> round(model.diagnostics["domain_size"].evaluate()["g"].item(), 4)
    6.2832
    """

    r: float = 0.25
    bound: float = 1.0
    shape: tuple[int, ...] = (128, 128)
    length: float | Sequence[float] = 32 * np.pi

    positive = ("bound",)
    typical_time = 10000.0

    def densities(self, u: Field) -> tuple[Expression, Expression]:
        return ((u + d3.lap(u)) ** 2 + saddle_splay(u)) / 2 - self.r / 2 * u**2, u**4 / 4

    def hypothesis(self, u: Field) -> Hypothesis:
        return {
            "operator": u,
            "lipschitz": 3 * self.mobility * self.bound**2,
            "beta": 0,
            "gamma": 0,
            "bound": (u, self.bound),
        }

    def observables(self, u: Field) -> dict[str, Expression]:
        return pattern_diagnostics(u)
