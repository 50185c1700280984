"""Phase ordering without conservation."""

from __future__ import annotations

import numpy as np

from ..adapter.types import Expression, Field
from .measures import phase_diagnostics, slope_squared
from .model import Hypothesis, Model, with_shared_documentation


@with_shared_documentation
class AllenCahn(Model):
    """Allen-Cahn: ∂u/∂t = ε Δu + u − u³.

    E = ∫ ε/2 |∇u|² + ¼ (u² − 1)². The regularization holds while |u| ≤ `bound`.

    Parameters
    ----------
    epsilon : float
        The ε of the equation. The interfaces have a width of about √ε.
    bound : float
        The largest |u| for which `regularization` guarantees stability. A regularized run that exceeds it warns.

    Examples
    --------
    The state u = 0 has the energy ¼ for each unit of area.

    >>> model = etd.models.AllenCahn(shape=(8, 8), length=2, noise=0)
    >>> round(model.energy.evaluate()["g"].item(), 6)
    1.0
    """

    epsilon: float = 0.002
    bound: float = 1.2

    positive = ("epsilon", "bound")
    typical_time = 2000.0

    @property
    def scaling_window(self) -> tuple[float, float] | None:
        """From when the phases have separated until the domains span about a third of the box."""
        return self._coarsening_window(15, min(self.box.length) ** 2 / (60 * self.epsilon))

    def densities(self, u: Field) -> tuple[Expression, Expression]:
        return self.epsilon / 2 * slope_squared(u), (u**2 - 1) ** 2 / 4

    def hypothesis(self, u: Field) -> Hypothesis:
        lipschitz = self.mobility * max(1, 3 * self.bound**2 - 1)
        epsilon = self.mobility * self.epsilon
        return {"epsilon": epsilon, "lipschitz": lipschitz, "beta": 0, "gamma": 0, "bound": (u, self.bound)}

    def observables(self, u: Field) -> dict[str, Expression]:
        return phase_diagnostics(u, self.energy, surface_tension=np.sqrt(8 * self.epsilon) / 3)
