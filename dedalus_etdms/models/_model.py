"""What the models share: the box, the initial noise, and the usual diagnostics."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Mapping
from typing import ClassVar, TypedDict, TypeVar

import dedalus.public as d3
import numpy as np
from mpi4py import MPI

from ..adapter.problems import domain_volume, set_mean
from ..adapter.types import Expression, Field
from ..errors import require_integer, require_number, require_positive
from ..flows import GradientFlow
from ..stepping.timestepper import DupontDouglas

_SHARED_DOCUMENTATION = """\
shape : tuple of int
    The number of modes along each of one to three axes. Each is even, and at least 4.
length : float
    The side of the periodic cube.
dealias : float
    The ratio of grid points to modes along each axis, for the nonlinear terms.
mobility : float
    A factor on the whole right side of the equation above.
mean : float
    The mean of the initial field.
noise : float
    The initial field is uniform noise of this amplitude about its mean.
seed : int
    The seed of the noise. One seed gives the same field on any number of ranks.
mesh : tuple of int, optional
    The process mesh, as for `d3.Distributor`.
comm : MPI communicator, optional
    The ranks that share the problem. The default is all of them.

Attributes
----------
u : Field
    The solution. Assign to `u["g"]` to start from other data.
dist : Distributor
    The distributor of `u`.
bases : list of RealFourier
    The basis along each axis.
problem, energy, fields, diagnostics
    As for `GradientFlow`.
"""


class Hypothesis(TypedDict, total=False):
    """The arguments of `DupontDouglas` that depend on the model: the hypothesis of its stability theorem."""

    epsilon: float
    operator: Expression
    lipschitz: float
    beta: float
    gamma: float
    bound: tuple[Expression, float]


@dataclasses.dataclass(kw_only=True, eq=False, repr=False)
class Model(GradientFlow):
    """A gradient flow of one field `u` on a periodic cube, which starts as uniform noise about `mean`.

    A subclass adds its parameters as dataclass fields, and implements `_densities`, `_hypothesis` and `_diagnostics`.
    `with_shared_documentation` adds the parameters below to its docstring.
    """

    shape: tuple[int, ...] = (256, 256)
    length: float = 2 * np.pi
    dealias: float = 1.5
    mobility: float = 1.0
    mean: float = 0.0
    noise: float = 0.05
    seed: int = 1
    mesh: tuple[int, ...] | None = None
    comm: MPI.Intracomm | None = None

    #: A time by which the default problem has reached its late phase.
    typical_time: ClassVar[float]
    _is_conserved: ClassVar[bool] = False
    #: Parameters that may be zero or negative. All others of type float must be positive.
    _may_be_any_number: ClassVar[tuple[str, ...]] = ("mean", "noise", "r", "middle")

    def __post_init__(self) -> None:
        self._validate()
        coords = d3.CartesianCoordinates(*"xyz"[: len(self.shape)])
        self.dist = d3.Distributor(coords, dtype=np.float64, mesh=self.mesh, comm=self.comm)
        self.bases = [d3.RealFourier(x, n, (0, self.length), self.dealias) for x, n in zip(coords.coords, self.shape)]
        self.u = u = self.dist.Field(name="u", bases=self.bases)
        u.fill_random("g", seed=self.seed, distribution="uniform", low=-self.noise, high=self.noise)
        set_mean(u, self.mean)
        quadratic, nonlinear = self._densities(u)
        GradientFlow.__init__(
            self, u, quadratic=quadratic, nonlinear=nonlinear, mobility=self.mobility, conserved=self._is_conserved
        )
        self.diagnostics.update(self._diagnostics(u))
        self._fixed = frozenset(field.name for field in dataclasses.fields(self))

    def __setattr__(self, name: str, value: object) -> None:
        self._require_changeable(name)
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        self._require_changeable(name)
        super().__delattr__(name)

    def _require_changeable(self, name: str) -> None:
        if name in getattr(self, "_fixed", ()):
            raise AttributeError(
                f"{name} cannot be changed, because the model's equation and fields were built from it. Make a new "
                f"model, with {type(self).__name__}({name}=...) or dataclasses.replace(model, {name}=...)."
            )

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

    @property
    def scaling_laws(self) -> Mapping[str, float]:
        """The slopes against log t that are expected in `scaling_window`, by diagnostic."""
        return {}

    @property
    def scaling_window(self) -> tuple[float, float] | None:
        """The times over which `plot` fits the scaling laws, or None to leave the choice to it."""
        return None

    def _coarsening_window(self, start: float, stop: float) -> tuple[float, float] | None:
        """The window between two times at unit mobility, if a power law has a decade to show. In 1D there is no such law."""
        if len(self.shape) == 1 or stop < 10 * start:
            return None
        return start / self.mobility, stop / self.mobility

    def regularization(self, *, max_ratio: float = 1.25, tau: float | None = None) -> DupontDouglas:
        """The regularization that makes this model energy stable. docs/models.md derives its constants.

        Parameters
        ----------
        max_ratio : float
            The largest growth from one step to the next for which stability is guaranteed.
        tau : float, optional
            A fixed bound on the steps, as in the paper. By default τ is the current step.

        Returns
        -------
        DupontDouglas
            For the argument `regularization` of `ETDMS`.

        Examples
        --------
        >>> model = etd.models.NSS(shape=(8, 8))
        >>> regularization = model.regularization(max_ratio=1.5)
        >>> solver = model.problem.build_solver(etd.ETDMS(2, regularization=regularization))
        >>> regularization.power(2)
        1.0
        """
        return DupontDouglas(**self._hypothesis(self.u), max_ratio=max_ratio, tau=tau)

    def _densities(self, u: Field) -> tuple[Expression, Expression]:
        """The quadratic and the nonlinear part of the energy density."""
        raise NotImplementedError

    def _hypothesis(self, u: Field) -> Hypothesis:
        raise NotImplementedError

    def _diagnostics(self, u: Field) -> dict[str, Expression]:
        """What `evolve` records besides the energy, by name."""
        raise NotImplementedError


_ModelClass = TypeVar("_ModelClass", bound=type[Model])


def with_shared_documentation(model: _ModelClass) -> _ModelClass:
    """Insert the parameters and attributes that all models share into a model's docstring, before its examples."""
    own_parameters, heading, examples = inspect.cleandoc(model.__doc__ or "").partition("\nExamples\n")
    model.__doc__ = own_parameters + _SHARED_DOCUMENTATION + heading + examples
    return model


def slope_squared(u: Field) -> Expression:
    return d3.grad(u) @ d3.grad(u)


def film_diagnostics(u: Field) -> dict[str, Expression]:
    return {"roughness": np.sqrt(d3.ave((u - d3.ave(u)) ** 2)), "slope": np.sqrt(d3.ave(slope_squared(u)))}


def phase_diagnostics(u: Field, energy: Expression, surface_tension: float) -> dict[str, Expression]:
    """The mass, and the size of the domains: the volume divided by the area of the interfaces.

    Nearly all the energy lies in the interfaces, so their area is the energy divided by the surface tension.
    """
    return {"mass": d3.integ(u), "domain_size": surface_tension * domain_volume(u) / energy}


def pattern_diagnostics(u: Field) -> dict[str, Expression]:
    """The mass, and the size of the domains, which for a pattern is its wavelength."""
    wavelength = 2 * np.pi * np.sqrt(d3.ave((u - d3.ave(u)) ** 2) / d3.ave(slope_squared(u)))
    return {"mass": d3.integ(u), "domain_size": wavelength}
