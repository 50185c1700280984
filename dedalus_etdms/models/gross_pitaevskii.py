"""The ground state of a Bose-Einstein condensate."""

from __future__ import annotations

import math
from collections.abc import Sequence

import dedalus.public as d3
import numpy as np

from ..adapter.operators.multipliers import multiplier
from ..adapter.types import Expression, Field
from .model import Model, with_shared_documentation


@with_shared_documentation
class GrossPitaevskii(Model):
    """Gross-Pitaevskii in imaginary time: ∂ψ/∂t = ½ Δψ − Vψ − g |ψ|²ψ + μψ.

    E = ∫ ½ |∇ψ|² + V |ψ|² + g/2 |ψ|⁴, where μ keeps ∫ |ψ|² at its first value. The trap V = ½ ω² (x² + a² y² + a² z²)
    is centred in the box, which must be wide enough for ψ to vanish at its sides. The complex field `psi` starts
    as the trap's Gaussian times `mean` and its noise, with the norm 1.

    Parameters
    ----------
    interaction : float
        The g of the equation. It is positive if the atoms repel each other.
    frequency : float
        The trap's frequency ω along x.
    anisotropy : float
        The ratio a of the frequency along the other axes to ω.

    Examples
    --------
    Without interaction the ground state is the Gaussian, with the energy ω/2 for each axis.

    >>> model = etd.models.GrossPitaevskii(shape=(64,), interaction=0, noise=0)
    >>> round(model.box.values(model.energy).item().real, 6)
    0.5
    """

    interaction: float = 200.0
    frequency: float = 1.0
    anisotropy: float = 1.0
    shape: tuple[int, ...] = (96, 96)
    length: float | Sequence[float] = 16.0
    mean: float = 1.0

    field_names = ("psi",)
    dtype = complex
    positive = ("frequency", "anisotropy", "mean")
    typical_time = 20.0

    def _scaled_squares(self, grids: Sequence[np.ndarray], power: int) -> np.ndarray:
        """The sum over the axes of (frequency)^power × (distance from the centre)²."""
        frequencies = self.frequency * np.array([1, self.anisotropy, self.anisotropy])
        return sum(w**power * (x - side / 2) ** 2 for w, x, side in zip(frequencies, grids, self.box.length))

    def _rounding(self, *wavenumbers: np.ndarray) -> np.ndarray:
        """A nine-point filter that keeps parabolas. Without it the trap's kink at the sides would ring everywhere."""
        spacings = np.divide(self.box.length, self.box.shape)
        return math.prod((1 - np.sin(k * h / 2) ** 4) ** 2 for k, h in zip(wavenumbers, spacings))

    def initialize(self, psi: Field) -> None:
        super().initialize(psi)
        gaussian = self.box.field("gaussian", lambda *grids: np.exp(-self._scaled_squares(grids, 1) / 2))
        psi["c"] = (gaussian * psi).evaluate()["c"]
        psi["c"] /= np.sqrt(self.box.values(d3.integ(_density(psi))).item().real)
        psi.change_scales(1)

    def densities(self, psi: Field) -> tuple[Expression, Expression]:
        parabola = self.box.field("V", lambda *grids: self._scaled_squares(grids, 2) / 2)
        rounded = parabola if "wall" in self.box.boundary else multiplier(parabola, self._rounding)
        self.trap = self.box.field("V", self.box.values(rounded))
        kinetic = np.conj(d3.grad(psi)) @ d3.grad(psi) / 2
        return kinetic, self.trap * _density(psi) + self.interaction / 2 * _density(psi) ** 2

    def mobilities(self, psi: Field) -> float:
        return self.mobility / 2  # The gradient for the two real parts is twice the derivative by ψ*.

    def invariants(self, psi: Field) -> list[Expression]:
        return [d3.integ(_density(psi))]

    def observables(self, psi: Field) -> dict[str, Expression]:
        norm, repulsion = d3.integ(_density(psi)), self.interaction / 2 * d3.integ(_density(psi) ** 2)
        return {"norm": norm, "chemical_potential": (self.energy + repulsion) / norm}


def _density(psi: Field) -> Expression:
    return np.conj(psi) * psi
