"""Phase separation that conserves mass."""

from __future__ import annotations

import numpy as np

from ..adapter.types import Expression, Field
from .measures import phase_diagnostics, slope_squared
from .model import Hypothesis, Model, with_shared_documentation


@with_shared_documentation
class CahnHilliard(Model):
    """Cahn-Hilliard: ∂u/∂t = Δ(f′(u) − ε Δu), with f = barrier ((u − middle)² − half_width²)².

    E = ∫ ε/2 |∇u|² + f(u), and by default f = ¼ (u² − 1)². The regularization holds while
    |u − middle| ≤ `bound` half_width.

    Parameters
    ----------
    epsilon : float
        The ε of the equation. The interfaces have a width of about √ε.
    barrier : float
        The factor in front of the double well f.
    middle : float
        The value of u halfway between the two wells.
    half_width : float
        The distance from `middle` to each well.
    bound : float
        The largest |u − middle|/half_width for which `regularization` guarantees stability.
        A regularized run that exceeds it warns.

    Examples
    --------
    The mass, which the flow conserves, is the mean times the area.

    >>> model = etd.models.CahnHilliard(shape=(8, 8), length=2, mean=0.2)
    >>> round(model.diagnostics["mass"].evaluate()["g"].item(), 6)
    0.8
    """

    epsilon: float = 0.002
    barrier: float = 0.25
    middle: float = 0.0
    half_width: float = 1.0
    bound: float = 1.2

    positive = ("epsilon", "barrier", "half_width", "bound")
    typical_time = 500.0
    conserved = True

    @property
    def scaling_laws(self) -> dict[str, float]:
        """Lifshitz and Slyozov's law, where the box has room for it."""
        return {"domain_size": 1 / 3} if self.scaling_window else {}

    @property
    def scaling_window(self) -> tuple[float, float] | None:
        """From when the phases have separated until the domains span about a quarter of the box."""
        curvature = 4 * self.barrier * self.half_width**2  # −f″ at the middle
        instability = 1 - 3 * ((self.mean - self.middle) / self.half_width) ** 2
        if instability <= 0:
            return None
        width, time = (self.epsilon / curvature) ** 0.5, self.epsilon / curvature**2
        return self._coarsening_window(50 * time / instability**2, time * (min(self.box.length) / (6.5 * width)) ** 3)

    def densities(self, u: Field) -> tuple[Expression, Expression]:
        return self.epsilon / 2 * slope_squared(u), self.barrier * ((u - self.middle) ** 2 - self.half_width**2) ** 2

    def hypothesis(self, u: Field) -> Hypothesis:
        lipschitz = 4 * self.mobility * self.barrier * self.half_width**2 * max(1, 3 * self.bound**2 - 1)
        bound = ((u - self.middle) / self.half_width, self.bound)
        return {
            "epsilon": self.mobility * self.epsilon,
            "lipschitz": lipschitz,
            "beta": 0.5,
            "gamma": 0.5,
            "bound": bound,
        }

    def observables(self, u: Field) -> dict[str, Expression]:
        surface_tension = 4 / 3 * self.half_width**3 * np.sqrt(2 * self.epsilon * self.barrier)
        return phase_diagnostics(u, self.energy, surface_tension)
