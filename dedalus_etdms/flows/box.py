"""A rectangular box whose axes are periodic or end at walls."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import dedalus.public as d3
import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, DTypeLike

from ..adapter.lowering.symmetry import require_symmetry
from ..adapter.operators.boxes import box_basis, global_grids, global_values, is_shared, set_values
from ..adapter.operators.mirror import cropped
from ..adapter.symbolic.trees import is_expression
from ..adapter.symbolic.variation import integral
from ..adapter.types import Expression, Field
from ..errors import require_integer, require_positive

BOUNDARIES = ("periodic", "no-flux", "wall")
Values: TypeAlias = ArrayLike | Callable[..., ArrayLike]
_Value = TypeVar("_Value")


class Box:
    """The box [0, Lx] × [0, Ly] × [0, Lz], or its like in one or two dimensions, and the fields on it.

    Across a no-flux wall all odd derivatives of a scalar vanish, and so does a vector's normal component. Such an axis
    uses a cosine series. Dedalus holds the field with its mirror image, so `field["g"]` is twice as long there, and
    only the first half counts. `d3.integ` and the members below cover the physical box.

    One axis may be "wall". It uses Legendre polynomials, and `GradientFlow` derives its conditions from the energy.

    Parameters
    ----------
    shape : tuple of int
        The number of modes along each of one to three axes. It must be even along a periodic axis of a real box.
    length : float, or one for each axis
        The size of the box.
    boundary : {"periodic", "no-flux", "wall"}, or one for each axis
        The condition at both ends of the axis.
    dealias : float
        The ratio of grid points to modes along each axis, for the nonlinear terms.
    dtype : float or complex
        The type of the fields.
    mesh : tuple of int, optional
        The process mesh, as for `d3.Distributor`.
    comm : MPI communicator, optional
        The ranks that share the box. The default is all of them.

    Attributes
    ----------
    grids : tuple of ndarray
        The coordinates of the points of `values`, shaped to broadcast. Between no-flux walls they are the centres of the
        cells, and on a "wall" axis they are Gauss's points.
    dist : Distributor
        For fields and problems on the box.
    coords : CartesianCoordinates
        They are named x, y and z.
    bases : list of Basis
        The basis along each axis.
    shape, length, boundary : tuple
        One entry for each axis.

    Examples
    --------
    Heat between insulating walls:

    >>> box = etd.Box((16,), np.pi, boundary="no-flux")
    >>> u = box.field("u", lambda x: 1 + np.cos(x))
    >>> problem = d3.IVP([u])
    >>> equation = problem.add_equation("dt(u) - lap(u) = 0")
    >>> problem.build_solver(etd.ETDMS2).step(1.0)
    >>> np.allclose(box.values(u), 1 + np.cos(box.grids[0]) / np.e)
    True
    """

    def __init__(
        self,
        shape: Sequence[int],
        length: float | Sequence[float],
        *,
        boundary: str | Sequence[str] = "periodic",
        dealias: float = 1.5,
        dtype: DTypeLike = float,
        mesh: Sequence[int] | None = None,
        comm: MPI.Intracomm | None = None,
    ) -> None:
        if not isinstance(shape, list | tuple) or not 1 <= len(shape) <= 3:
            raise ValueError(f"shape must list one to three sizes, such as (128, 128), not {shape!r}.")
        self.shape = tuple(require_integer("Each size in shape", size, 2) for size in shape)
        self.length = tuple(require_positive("length", x) for x in self._by_axis("length", length))
        self.boundary: tuple[str, ...] = self._by_axis("boundary", boundary)
        if any(kind not in BOUNDARIES for kind in self.boundary):
            raise ValueError(
                f'boundary must be "periodic", "no-flux" or "wall", or one of them for each axis, not {boundary!r}.'
            )
        if self.boundary.count("wall") > 1:
            fitting = (*("no-flux" if kind == "wall" else kind for kind in self.boundary[:-1]), "wall")
            raise ValueError(f'Only one axis can have boundary="wall". Give one for each axis, as in {fitting}.')
        if dtype not in (float, complex, np.float64, np.complex128):
            raise ValueError(f"dtype must be float or complex, not {dtype!r}.")
        number_type, dealias = np.dtype(dtype).type, require_positive("dealias", dealias)
        if number_type is np.float64 and any(
            size % 2 and kind == "periodic" for size, kind in zip(self.shape, self.boundary)
        ):
            raise ValueError(f"The sizes in shape must be even along periodic axes, not {self.shape}.")
        if len(shape) == 1 and (comm or MPI.COMM_WORLD).size > 1:
            raise ValueError("Dedalus cannot share one dimension among ranks. Run on one, or give comm=MPI.COMM_SELF.")
        self.coords = d3.CartesianCoordinates(*"xyz"[: len(shape)])
        self.dist = d3.Distributor(self.coords, dtype=number_type, mesh=mesh, comm=comm)
        if "wall" in self.boundary and is_shared(self.dist, self.boundary.index("wall")):
            fitting = (*(kind for kind in self.boundary if kind != "wall"), "wall")
            raise ValueError(
                f'Dedalus cannot share the "wall" axis among ranks, as it would here. Order the axes as {fitting}.'
            )
        axes = zip(self.coords.coords, self.shape, self.length, self.boundary)
        self.bases = [box_basis(*axis, dealias, number_type) for axis in axes]
        self.grids = global_grids(self.dist, self.bases)

    def _by_axis(self, name: str, value: _Value | Sequence[_Value]) -> tuple[_Value, ...]:
        values = (
            tuple(value)
            if isinstance(value, list | tuple | np.ndarray) and np.ndim(value)
            else (value,) * len(self.shape)
        )
        if len(values) != len(self.shape):
            raise ValueError(f"{name} lists {len(values)} values, but the box has {len(self.shape)} axes.")
        return values  # type: ignore[return-value]

    def field(self, name: str, values: Values = 0, *, rank: int = 0) -> Field:
        """A new field on the box.

        Parameters
        ----------
        name : str
            Its name in equations and files.
        values : number, array or function
            As for `assign`.
        rank : int
            0 for a scalar, 1 for a vector, and so on.

        Returns
        -------
        Field

        Examples
        --------
        >>> box = etd.Box((8, 4), 1, boundary="no-flux")
        >>> w = box.field("w", lambda x, y: (np.sin(np.pi * x), 0), rank=1)
        >>> box.values(w).shape
        (2, 8, 4)
        """
        if not isinstance(name, str):
            raise ValueError(f'name must be a string, as in box.field("u", values), not {name!r}.')
        indices = (self.coords,) * require_integer("rank", rank, 0)
        field = self.dist.Field(name=name, bases=self.bases, tensorsig=indices)
        self.assign(field, values)
        return field

    def assign(self, field: Field, values: Values) -> None:
        """Give a field new values.

        Parameters
        ----------
        field : Field
            A field of this box.
        values : number, array or function
            An array covers the whole box, at the points of `grids`. A function takes arrays of the coordinates, and
            each rank calls it for its own points. For a tensor, both give a sequence of components.

        Examples
        --------
        >>> box = etd.Box((4,), 1, boundary="no-flux")
        >>> u = box.field("u")
        >>> box.assign(u, [1, 2, 4, 8])
        >>> box.values(u).round(12)
        array([1., 2., 4., 8.])
        """
        if not isinstance(self._own(field), Field):
            raise ValueError(f"Only a field can be given values, and {field} is an expression.")
        set_values(field, values)

    def values(self, field: Expression) -> np.ndarray:
        """The values on the whole box, on every rank. The field itself is left as it is.

        Parameters
        ----------
        field : Field or Dedalus expression
            On this box.

        Returns
        -------
        ndarray
            Indexed by the components, if any, and then by the points of `grids`.

        Examples
        --------
        >>> box = etd.Box((2,), np.pi, boundary="no-flux")
        >>> box.values(d3.grad(box.field("u", np.cos))).round(4)
        array([[-0.7071, -0.7071]])
        """
        return global_values(self._own(field))

    def integ(self, expression: Expression | float) -> Expression:
        """The integral over the box. Unlike `d3.integ`, it refuses an integrand that is odd about a wall.

        Parameters
        ----------
        expression : Dedalus expression or number
            The integrand.

        Returns
        -------
        Dedalus expression
            Its value is one number, so it can be a diagnostic or a constraint.

        Examples
        --------
        >>> box = etd.Box((8, 8), (2, 3), boundary="no-flux")
        >>> round(box.values(box.integ(box.field("u", 1))).item(), 12)
        6.0
        """
        integrand = self._own(expression) if is_expression(expression) else self.field("one", 1) * expression
        result = integral(integrand, self.dist.Field(bases=self.bases))
        require_symmetry([result])
        return result

    def crop(self, expression: Expression) -> Expression:
        """An output task that leaves out the mirror images.

        Parameters
        ----------
        expression : Field or Dedalus expression
            On this box.

        Returns
        -------
        Dedalus expression
            For a handler's `add_task`. No further operator applies to it.

        Examples
        --------
        >>> box = etd.Box((8,), 1, boundary="no-flux")
        >>> box.crop(box.field("u")).evaluate()["g", 1].shape
        (8,)
        """
        require_symmetry([self._own(expression)])
        return cropped(expression)

    def _own(self, expression: Expression) -> Expression:
        if not is_expression(expression) or expression.dist is not self.dist:
            raise ValueError(f"{expression} is not a field or an expression of this box.")
        return expression
