"""The base class of the models: a box, initial data and a gradient flow, built from parameters."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, TypedDict, TypeVar

import numpy as np
from mpi4py import MPI

from ..adapter.files.storage import fill_with_noise
from ..adapter.types import Expression, Field
from ..errors import UnsupportedProblemError, require_integer, require_number, require_positive
from ..flows import Box, GradientFlow
from ..flows.mobility import Mobilities
from ..flows.walls import WallValues
from ..timestepper import DupontDouglas

if TYPE_CHECKING:
    from typing_extensions import dataclass_transform
else:  # Python 3.10 lacks this decorator. Only type checkers use it, so one that does nothing will do.
    dataclass_transform = lambda **_: lambda model: model

_SHARED_DOCUMENTATION = """\
shape : tuple of int
    The number of modes along each of one to three axes. Each is at least 4, and even along a periodic axis.
length : float, or one for each axis
    The size of the box.
boundary : {"periodic", "no-flux", "wall"}, or one for each axis
    The condition at both ends of the axis.
dealias : float
    The ratio of grid points to modes along each axis, for the nonlinear terms.
mobility : float
    A factor on the whole right side of the equation.
temperature : float
    Adds thermal noise, as for `GradientFlow`. The steps must then be fixed.
mean : float
    The mean of the initial field.
noise : float
    The initial field is uniform noise of this amplitude about its mean.
seed : int
    The seed of the initial and the thermal noise. One seed gives the same run on any number of ranks.
mesh : tuple of int, optional
    The process mesh, as for `d3.Distributor`.
comm : MPI communicator, optional
    The ranks that share the problem. The default is all of them.

Attributes
----------
box : Box
    The domain. `box.assign(field, values)` sets other initial data, and `box.values(field)` reads a field.
u : Field
    The solution. A model with other `field_names` has an attribute for each.
dist, bases
    Those of the box.
problem, energy, fields, diagnostics
    As for `GradientFlow`.
"""
_ModelClass = TypeVar("_ModelClass", bound="type[Model]")


def with_shared_documentation(model: _ModelClass) -> _ModelClass:
    """Insert the parameters and attributes that all models share into a model's docstring, before its examples."""
    own_parameters, heading, examples = inspect.cleandoc(model.__doc__ or "").partition("\nExamples\n")
    model.__doc__ = own_parameters.rstrip() + "\n" + _SHARED_DOCUMENTATION + heading + examples
    return model


def type_name(parameter: dataclasses.Field[object]) -> str:
    """The annotation as text, whether or not its module postpones annotations."""
    return getattr(parameter.type, "__name__", str(parameter.type))


class Hypothesis(TypedDict, total=False):
    """The arguments of `DupontDouglas` that depend on the model: the hypothesis of its stability theorem."""

    epsilon: float
    operator: Expression
    lipschitz: float
    beta: float
    gamma: float
    bound: tuple[Expression, float]


class WallTerms(TypedDict, total=False):
    """The arguments of `GradientFlow` that belong to walls."""

    wall_energy: Mapping[str, Expression | float]
    wall_values: WallValues
    wall_mobility: Mapping[str, float]


@with_shared_documentation
@dataclass_transform(kw_only_default=True, eq_default=False)
@dataclasses.dataclass(kw_only=True, eq=False, repr=False)
class Model(GradientFlow):
    """The base class of a gradient flow with parameters, which `dedalus-etdms run my_model.py` can run.

    A subclass lists its parameters as annotated attributes with defaults, as a dataclass does, and defines
    `densities`. It may give new defaults to the parameters below, and override the other hooks: `initialize`,
    `mobilities`, `invariants`, `wall_terms`, `observables` and `hypothesis`. Each takes the fields in the order of
    `field_names`.

    Parameters
    ----------

    Examples
    --------
    >>> class Binary(etd.models.Model):
    ...     width: float = 0.5
    ...     conserved = True
    ...
    ...     def densities(self, u):
    ...         return self.width**2 / 2 * d3.grad(u) @ d3.grad(u), u**4 / 4 - u**2 / 2
    >>> print(Binary(shape=(8, 8), boundary="no-flux", width=2))
    dt(u) - lap(-4*div(grad(u))) = lap(-u + u**3)
    """

    shape: tuple[int, ...] = (256, 256)
    length: float | Sequence[float] = 2 * np.pi
    boundary: str | Sequence[str] = "periodic"
    dealias: float = 1.5
    mobility: float = 1.0
    temperature: float = 0.0
    mean: float = 0.0
    noise: float = 0.05
    seed: int = 1
    mesh: tuple[int, ...] | None = None
    comm: MPI.Intracomm | None = None

    #: The type of the fields, float or complex.
    dtype: ClassVar[type] = float
    #: Whether the flow conserves the integral of the fields, or a list with one answer for each.
    conserved: ClassVar[bool | Sequence[bool]] = False
    #: The subclass's parameters that must be positive.
    positive: ClassVar[tuple[str, ...]] = ()
    #: Whether `evolve` records the structure factor with the model's diagnostics.
    records_structure_factor: ClassVar[bool] = True
    #: A time by which the default problem has reached its late phase. The command stops there by default.
    typical_time: ClassVar[float | None] = None

    if TYPE_CHECKING:
        u: ClassVar[Field]

    def __init_subclass__(cls) -> None:
        # A dataclass would silently ignore `length = 10` without an annotation, and keep the inherited default.
        inherited = {x.name: x.type for x in dataclasses.fields(cls) if x.name in vars(cls)}
        cls.__annotations__ = inherited | inspect.get_annotations(cls)
        if "__init__" not in vars(cls):
            dataclasses.dataclass(cls, kw_only=True, eq=False, repr=False)  # type: ignore[call-overload]

    def __post_init__(self) -> None:
        self._validate()
        self.box = box = Box(
            self.shape,
            self.length,
            boundary=self.boundary,
            dealias=self.dealias,
            dtype=self.dtype,
            mesh=self.mesh,
            comm=self.comm,
        )
        self.dist, self.bases = box.dist, box.bases
        self.fields = fields = [self._new_field(name) for name in self.field_names]
        self.initialize(*fields)
        densities = self.densities(*fields)
        if not isinstance(densities, tuple | list) or len(densities) != 2:
            raise ValueError(
                f"{type(self).__name__}.densities must return two densities: the quadratic one, and the rest."
            )
        GradientFlow.__init__(
            self,
            fields,
            quadratic=densities[0],
            nonlinear=densities[1],
            mobility=self.mobilities(*fields),
            conserved=list(self.conserved) if isinstance(self.conserved, Sequence) else self.conserved,
            constraints=self.invariants(*fields),
            temperature=self.temperature,
            seed=self.seed,
            **self.wall_terms(*fields),
        )
        self.diagnostics.update(self.observables(*fields))
        self.problem.reseed = self._reseed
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

    def _reseed(self, seed: int) -> None:
        """Give the fields the initial data of a model with this seed, for `start_over`. Collective."""
        name, remedy = type(self).__name__, "Build a new model and solver for each seed."
        for hook in (self.densities, self.mobilities, self.invariants, self.wall_terms, self.observables):
            if "seed" in inspect.unwrap(hook).__code__.co_names:
                raise UnsupportedProblemError(
                    f"{name}.{hook.__name__} uses the seed, which start_over cannot change there. {remedy}"
                )
        before = {key: value for key, value in vars(self).items() if isinstance(value, Field)}
        vars(self)["seed"] = seed
        for field in self.fields:
            self.box.assign(field, 0)
            field.change_scales(1)
        self.initialize(*self.fields)
        if replaced := [key for key, field in before.items() if getattr(self, key) is not field]:
            vars(self).update(before)
            raise UnsupportedProblemError(
                f"{name}.initialize makes a new field {replaced[0]}, and the equations keep the old one. Make it only "
                "if it does not exist yet, and give it its values with self.box.assign."
            )

    def _validate(self) -> None:
        for size in self.shape if isinstance(self.shape, list | tuple) else ():
            require_integer("Each size in shape", size, 4)
        require_integer("seed", self.seed, 0)
        require_number("noise", self.noise, 0)
        for parameter in dataclasses.fields(self):
            name = parameter.name
            if type_name(parameter) == "float" and name != "length" and getattr(self, name) is not None:
                setattr(self, name, require_number(name, getattr(self, name)))
        for name in ("mobility", *self.positive):
            require_positive(name, getattr(self, name))
        if isinstance(self.field_names, str):
            raise ValueError(f"field_names must be a list, such as [{self.field_names!r}].")

    def _new_field(self, name: str) -> Field:
        if hasattr(self, name) or name in ("fields", "energy", "problem", "diagnostics"):
            raise ValueError(f"{type(self).__name__} uses the name {name!r} already. Give the field another one.")
        setattr(self, name, field := self.box.field(name))
        return field

    @property
    def field_names(self) -> Sequence[str]:
        """The names of the scalar fields. A subclass may set a list, or compute one from its parameters."""
        return ["u"]

    def densities(self, *fields: Field) -> tuple[Expression, Expression]:
        """The `quadratic` and the `nonlinear` part of the energy density, as for `GradientFlow`."""
        raise UnsupportedProblemError(
            f"{type(self).__name__} needs a method densities(self, {', '.join(self.field_names)}) that returns the "
            "quadratic part of the energy density, and the rest."
        )

    def initialize(self, *fields: Field) -> None:
        """Set the initial data, with `self.box.assign`. By default each field is independent noise about `mean`."""
        for index, field in enumerate(fields):
            fill_with_noise(field, self.mean, self.noise, [self.seed, index] if index else self.seed)

    def mobilities(self, *fields: Field) -> Mobilities:
        """The `mobility` of `GradientFlow`: a number or an expression, one for each field, or a matrix."""
        return self.mobility

    def invariants(self, *fields: Field) -> Sequence[Expression]:
        """The `constraints` of `GradientFlow`: integrals that keep their first values."""
        return ()

    def wall_terms(self, *fields: Field) -> WallTerms:
        """The arguments `wall_energy`, `wall_values` and `wall_mobility` of `GradientFlow`, for a "wall" axis."""
        return {}

    def observables(self, *fields: Field) -> Mapping[str, Expression]:
        """What `evolve` records besides the energy, by name. Each has one number as its value."""
        return {}

    def hypothesis(self, *fields: Field) -> Hypothesis:
        """The arguments of `DupontDouglas` that depend on the model, for `regularization`."""
        raise UnsupportedProblemError(
            f"{type(self).__name__} has no regularization, because it defines no hypothesis. Adaptive steps with "
            "energy= keep the energy from rising without one."
        )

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
        """The regularization that makes this model energy stable. docs/energy-stability.md has its constants.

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
        return DupontDouglas(**self.hypothesis(*self.fields), max_ratio=max_ratio, tau=tau)
