"""The geometry of a layer: Fourier axes, and then one axis of Chebyshev, Legendre or other Jacobi polynomials.

Across the layer, arrays of modes hold the values at the dealiased grid's points. So the Fourier transforms pass over that
axis, and whatever happens along it is a product with a small matrix.
"""

from __future__ import annotations

import functools

import numpy as np
from dedalus.core.basis import (
    ComplexFourier,
    DifferentiateJacobi,
    IntegrateJacobi,
    InterpolateJacobi,
    Jacobi,
    RealFourier,
)

from ..numerics.expressions import Profile
from .periodic_box import Axis, PeriodicBox
from .types import Basis, Distributor, Expression

#: Beyond this size a dense matrix is slower than Dedalus's fast transforms.
_MOST_POLYNOMIALS = 384


class Layer(PeriodicBox):
    """The last of its three axes is the one across the layer. In 1D it has no other."""

    def __init__(self, dist: Distributor, bases: list[Basis], real: bool) -> None:
        self._across: Basis = bases[-1]
        super().__init__(dist, bases, real)
        self.grid_points //= self.axes[2].grid_size  # Only the Fourier transforms need a normalization.
        self.polynomials = Polynomials(dist, self._across, self.axes[2].grid_size)

    @classmethod
    def around(cls, operands: list[Expression], dtype: type) -> Layer | None:
        """The layer in which all the operands live, or None if their bases do not make one."""
        bases = {basis: None for operand in operands for basis in operand.domain.bases}
        real, dist = not np.issubdtype(dtype, np.complexfloating), operands[0].dist
        periodic = [basis for basis in bases if type(basis) is (RealFourier if real else ComplexFourier)]
        across = next((basis.clone_with(a=basis.a0, b=basis.b0) for basis in bases if type(basis) is Jacobi), None)
        if (
            across is not None
            and across.size > 1
            and all(basis in periodic or _same_grid(basis, across) for basis in bases)
            and all(basis.size > 1 and not (real and basis.size % 2) for basis in periodic)
            and len({basis.coord for basis in [*periodic, across]}) == len(periodic) + 1 <= 3
            and all(dist.get_basis_axis(basis) < dist.get_basis_axis(across) for basis in periodic)
            and all(operand.dtype == dtype for operand in operands)
        ):
            return cls(dist, [*periodic, across], real)
        return None

    @staticmethod
    def _places(count: int) -> tuple[int, ...]:
        return {1: (2,), 2: (0, 2), 3: (0, 1, 2)}[count]

    def basis_across(self, operand: Expression) -> Basis | None:
        return operand.domain.get_basis(self._across.coord)

    def holds(self, operand: Expression) -> bool:
        return all(basis in self.domain.bases or _same_grid(basis, self._across) for basis in operand.domain.bases)

    def transform_obstacle(self) -> str | None:
        if self._across.size > _MOST_POLYNOMIALS:
            return f"its transforms are faster for more than {_MOST_POLYNOMIALS} polynomials"
        return super().transform_obstacle()

    def _build_axis(self, axis: int, place: int) -> Axis:
        if place < 2:
            return super()._build_axis(axis, place)
        basis, dealias = self._across, self.domain.dealias
        size, points = (
            int(basis.grid_shape((dealias[axis],))[0]),
            self.dist.grid_layout.slices(self.domain, dealias)[axis],
        )
        return Axis(
            np.arange(size),
            np.ones(size, bool),
            name=basis.coord.name,
            grid_size=size,
            grid_range=(int(points.start), int(points.stop)),
            polynomials=basis.size,
        )


def _same_grid(basis: Basis, across: Basis) -> bool:
    return type(basis) is Jacobi and basis.clone_with(a=across.a, b=across.b) is across


class Polynomials:
    """Makes the profiles across a layer, each once.

    They compose in coefficient space, where a derivative is exact. On the grid it would amplify round-off.
    """

    def __init__(self, dist: Distributor, basis: Basis, points: int) -> None:
        self._dist, self._points, self._name = dist, points, basis.coord.name
        #: For each profile, its basis and the matrix that gives its coefficients in it. A constant has no basis.
        self._series: dict[Profile, tuple[Basis | None, np.ndarray]] = {}
        self.of_coefficients, self.derivative = (
            functools.cache(self._of_coefficients),
            functools.cache(self._derivative),
        )
        self.integral, self.value = functools.cache(self._integral), functools.cache(self._value)
        self.to_coefficients, self._to_values = functools.cache(self._forward), functools.cache(self._backward)
        #: Of values on the grid, as much as the basis holds.
        self.truncation = self._profile("truncate", basis, self.to_coefficients(basis))

    def _profile(self, name: str, basis: Basis | None, series: np.ndarray, plain: bool = False) -> Profile:
        values = np.ones((self._points, 1)) if basis is None else self._to_values(basis)
        profile = Profile(name, np.asarray(values @ series, float), plain)
        self._series[profile] = basis, series
        return profile

    def _forward(self, basis: Basis) -> np.ndarray:
        matrix = np.zeros((self._points, basis.size))
        basis.transform_plan(self._dist, self._points).forward(np.eye(self._points), matrix, 1)
        return matrix.T

    def _backward(self, basis: Basis) -> np.ndarray:
        matrix = np.zeros((basis.size, self._points))
        basis.transform_plan(self._dist, self._points).backward(np.eye(basis.size), matrix, 1)
        return matrix.T

    def _of_coefficients(self, basis: Basis | None) -> Profile:
        return self._profile("values", basis, np.eye(basis.size if basis else 1), plain=True)

    def _derivative(self, profile: Profile) -> Profile | None:
        """None if it is zero."""
        basis, series = self._series[profile]
        if basis is None:
            return None
        raised = basis.derivative_basis(1)
        return self._profile(
            f"d{self._name}_{profile.name}", raised, DifferentiateJacobi._full_matrix(basis, raised) @ series
        )

    def _integral(self, profile: Profile) -> Profile:
        """Divided by the thickness."""
        basis, series = self._series[profile]
        if basis is None:
            return profile
        return self._profile(
            f"mean_{profile.name}", None, IntegrateJacobi._full_matrix(basis, None) @ series / basis.volume
        )

    def _value(self, profile: Profile, position: float | str) -> Profile:
        basis, series = self._series[profile]
        if basis is None:
            return profile
        return self._profile(f"at_{profile.name}", None, InterpolateJacobi._full_matrix(basis, None, position) @ series)
