"""What the models share: the box, the initial noise, and the usual diagnostics."""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar

import dedalus.public as d3
import numpy as np

from ..errors import require_integer, require_number, require_positive
from ..flows import GradientFlow
from ..stepping.timestepper import DupontDouglas


@dataclasses.dataclass(kw_only=True, eq=False, repr=False)
class Model(GradientFlow):
    """A gradient flow of one field `u` on a periodic cube, which starts as uniform noise about `mean`.

    Parameters
    ----------
    shape : tuple of int
        The modes along each of one to three axes.
    length, dealias, mobility : float
    mean, noise : float
        The initial mean, and the amplitude of the noise, which is the same on any number of ranks for one `seed`.
    mesh, comm
        As for `d3.Distributor`.
    """

    shape: tuple[int, ...] = (256, 256)
    length: float = 2 * np.pi
    dealias: float = 1.5
    mobility: float = 1.0
    mean: float = 0.0
    noise: float = 0.05
    seed: int = 1
    mesh: tuple[int, ...] | None = None
    comm: Any = None

    #: A time by which the default problem has shown its typical behaviour.
    typical_time: ClassVar[float]
    #: Published slopes against log t, by diagnostic, and the window of times in which they hold.
    scaling_laws: ClassVar[dict[str, float]] = {}
    scaling_window: ClassVar[tuple[float, float] | None] = None
    _is_conserved: ClassVar[bool] = False
    _may_be_any_number: ClassVar[tuple[str, ...]] = ("mean", "noise", "r", "middle")

    def __post_init__(self) -> None:
        self._validate()
        coords = d3.CartesianCoordinates(*"xyz"[: len(self.shape)])
        self.dist = d3.Distributor(coords, dtype=np.float64, mesh=self.mesh, comm=self.comm)
        self.bases = [d3.RealFourier(x, n, (0, self.length), self.dealias) for x, n in zip(coords.coords, self.shape)]
        self.u = u = self.dist.Field(name="u", bases=self.bases)
        u.fill_random("g", seed=self.seed, distribution="uniform", low=-self.noise, high=self.noise)
        u["c"].flat[: self.dist.comm_cart.rank == 0] = self.mean
        quadratic, nonlinear = self._densities(u)
        GradientFlow.__init__(
            self, u, quadratic=quadratic, nonlinear=nonlinear, mobility=self.mobility, conserved=self._is_conserved
        )
        self.diagnostics.update(self._diagnostics(u))

    def _validate(self) -> None:
        if not isinstance(self.shape, list | tuple) or not 1 <= len(self.shape) <= 3:
            raise ValueError(f"shape must list one to three sizes, such as (128, 128), not {self.shape!r}.")
        if any(require_integer("Each size in shape", size, 4) % 2 for size in self.shape):
            raise ValueError(f"The sizes in shape must be even, not {self.shape}.")
        require_integer("seed", self.seed, 0)
        require_number("noise", self.noise, 0)
        for field in dataclasses.fields(self):
            if field.type == "float":
                check = require_number if field.name in self._may_be_any_number else require_positive
                setattr(self, field.name, check(field.name, getattr(self, field.name)))

    def regularization(self, *, max_ratio: float = 1.25, tau: float | None = None) -> DupontDouglas:
        """The regularization that makes this model energy stable. docs/models.md derives its constants."""
        return DupontDouglas(**self._hypothesis(self.u), max_ratio=max_ratio, tau=tau)

    def _densities(self, u: Any) -> tuple[Any, Any]:
        """The quadratic and the nonlinear part of the energy density."""
        raise NotImplementedError

    def _hypothesis(self, u: Any) -> dict[str, Any]:
        """The arguments of DupontDouglas that depend on the model."""
        raise NotImplementedError

    def _diagnostics(self, u: Any) -> dict[str, Any]:
        raise NotImplementedError


def slope_squared(u: Any) -> Any:
    return d3.grad(u) @ d3.grad(u)


def film_diagnostics(u: Any) -> dict[str, Any]:
    return {"roughness": np.sqrt(d3.ave((u - d3.ave(u)) ** 2)), "slope": np.sqrt(d3.ave(slope_squared(u)))}


def phase_diagnostics(u: Any, energy: Any, surface_tension: float) -> dict[str, Any]:
    """The size of the domains is the volume over the area of the interfaces, which hold the energy."""
    return {"mass": d3.integ(u), "domain_size": surface_tension * u.domain.volume / energy}


def pattern_diagnostics(u: Any) -> dict[str, Any]:
    """The size of the domains is the pattern's wavelength."""
    wavelength = 2 * np.pi * np.sqrt(d3.ave((u - d3.ave(u)) ** 2) / d3.ave(slope_squared(u)))
    return {"mass": d3.integ(u), "domain_size": wavelength}
