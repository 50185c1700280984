"""Microphase separation in a melt of diblock copolymers."""

from __future__ import annotations

import dedalus.public as d3

from ..adapter.operators.multipliers import fractional_laplacian
from ..adapter.types import Expression, Field
from .measures import pattern_diagnostics, slope_squared
from .model import Hypothesis, Model, with_shared_documentation


@with_shared_documentation
class OhtaKawasaki(Model):
    """Ohta-Kawasaki: ∂u/∂t = Δ(u³ − u − ε Δu) − σ (u − ū).

    E = ∫ ε/2 |∇u|² + ¼ (u² − 1)² + σ/2 (u − ū) (−Δ)⁻¹(u − ū). The last term stops the coarsening, at lamellae if the
    mean ū is near 0 and otherwise at drops. The regularization holds while |u| ≤ `bound`.

    Parameters
    ----------
    epsilon : float
        The ε of the equation. The interfaces have a width of about √ε.
    sigma : float
        The σ of the equation. Patterns grow from u = ū if 4εσ < (1 − 3ū²)².
    bound : float
        The largest |u| for which `regularization` guarantees stability. A regularized run that exceeds it warns.

    Examples
    --------
    The last term adds σ/4 to the energy of cos x for each unit of length.

    >>> model = etd.models.OhtaKawasaki(shape=(16,), epsilon=1, sigma=8)
    >>> model.box.assign(model.u, np.cos)
    >>> round(model.box.values(model.energy).item() / model.length - 11 / 32, 6)
    2.0
    """

    epsilon: float = 0.004
    sigma: float = 25.0
    bound: float = 1.2
    shape: tuple[int, ...] = (128, 128)

    conserved = True
    positive = ("epsilon", "sigma", "bound")
    typical_time = 100.0

    def densities(self, u: Field) -> tuple[Expression, Expression]:
        repulsion = self.sigma / 2 * u * fractional_laplacian(u, -1)
        return self.epsilon / 2 * slope_squared(u) + repulsion, (u**2 - 1) ** 2 / 4

    def hypothesis(self, u: Field) -> Hypothesis:
        lipschitz = self.mobility * max(1, 3 * self.bound**2 - 1)
        operator = d3.lap(d3.lap(u))
        return {"operator": operator, "lipschitz": lipschitz, "beta": 0.5, "gamma": 0.5, "bound": (u, self.bound)}

    def observables(self, u: Field) -> dict[str, Expression]:
        return pattern_diagnostics(u)
