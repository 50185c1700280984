"""The coarsening of a polycrystal."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..adapter.types import Expression, Field
from ..errors import require_integer
from .measures import slope_squared
from .model import Model, with_shared_documentation


@with_shared_documentation
class GrainGrowth(Model):
    """Grain growth: ∂ηᵢ/∂t = ε Δηᵢ + ηᵢ − ηᵢ³ − 2γ ηᵢ Σⱼ≠ᵢ ηⱼ².

    E = ∫ ¼ + Σᵢ (ε/2 |∇ηᵢ|² − ½ ηᵢ² + ¼ ηᵢ⁴) + γ Σᵢ<ⱼ ηᵢ² ηⱼ², after Fan and Chen. The fields are `eta1`, `eta2` and so
    on. In a grain one of them is ±1 and the others vanish. Grains of one kind merge when they meet.

    Parameters
    ----------
    order_parameters : int
        The number of fields.
    epsilon : float
        The ε of the equation. The grain boundaries have a width of about √ε.
    gamma : float
        The γ of the equation, which is the cost of an overlap. Grains form only if it exceeds ½.

    Examples
    --------
    A single grain has no energy.

    >>> model = etd.models.GrainGrowth(shape=(8, 8), order_parameters=3, noise=0)
    >>> model.box.assign(model.eta2, 1)
    >>> abs(round(model.box.values(model.energy).item(), 9))
    0.0
    """

    order_parameters: int = 8
    epsilon: float = 1.0
    gamma: float = 1.5
    shape: tuple[int, ...] = (192, 192)
    length: float | Sequence[float] = 192.0

    positive = ("epsilon",)
    typical_time = 1000.0

    @property
    def field_names(self) -> list[str]:
        return [f"eta{n + 1}" for n in range(require_integer("order_parameters", self.order_parameters, 1))]

    @property
    def scaling_laws(self) -> dict[str, float]:
        """The law of motion by curvature, where the box has room for it."""
        return {"domain_size": 1 / 2} if self.scaling_window else {}

    @property
    def scaling_window(self) -> tuple[float, float] | None:
        """From when the grains have formed until a few are left."""
        return self._coarsening_window(100, min(self.box.length) ** 2 / (36 * self.epsilon))

    def densities(self, *etas: Field) -> tuple[Expression, Expression]:
        if self.gamma <= 0.5:
            raise ValueError(
                f"gamma must exceed 0.5, or the order parameters mix and form no grains. It is {self.gamma}."
            )
        # The sum over pairs follows from these two, so the cost is linear in the number of fields.
        squares, fourth_powers = sum(eta**2 for eta in etas), sum(eta**4 for eta in etas)
        wells = 1 / 4 - squares / 2 + (1 / 4 - self.gamma / 2) * fourth_powers + self.gamma / 2 * squares**2
        return self.epsilon / 2 * sum(map(slope_squared, etas)), wells

    def observables(self, *etas: Field) -> dict[str, Expression]:
        # The tension follows from the height of the saddle between two wells. That is exact for γ = 3/2.
        saddle = (2 * self.gamma - 1) / (4 * (2 * self.gamma + 1))
        tension = 4 / 3 * np.sqrt(self.epsilon * saddle)
        return {"domain_size": tension * np.prod(self.box.length) / self.energy}
