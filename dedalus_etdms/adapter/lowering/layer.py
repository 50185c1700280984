"""The geometry of a layer: Fourier or no-flux axes, and one axis of Chebyshev, Legendre or other Jacobi polynomials.

Across the layer, arrays of modes hold the values at the dealiased grid's points. So the Fourier transforms pass over that
axis, and whatever happens along it is one linear map.
"""

from __future__ import annotations

import numpy as np
from dedalus.core.basis import ComplexFourier, Jacobi, RealFourier

from ...compiler.geometry.axes import Axis, JacobiAxis
from ...compiler.graph.builder import Graph
from ...compiler.graph.values import Value
from ..operators.mirror import MirroredFourier
from ..types import Basis, Distributor, Expression
from .periodic_box import PeriodicBox
from .polynomials import Polynomials, map_profiles


class Layer(PeriodicBox):
    """The last of its three axes is the one across the layer. In 1D it has no other."""

    def __init__(self, dist: Distributor, bases: list[Basis], real: bool) -> None:
        self._across: Basis = bases[-1]
        self._points = int(self._across.grid_shape(self._across.dealias)[0])
        self.polynomials = Polynomials(dist, self._across, self._points)
        super().__init__(dist, bases, real)
        places = [*self.places.values()]
        #: The axes of `three_axes` in the order in which Dedalus stores them.
        self._order = [0, *(1 + place for place in (*places, *{0, 1, 2}.difference(places)))]
        self._inverse_order = np.argsort(self._order).tolist()

    @classmethod
    def around(cls, operands: list[Expression], dtype: type) -> Layer | None:
        """The layer in which all the operands live, or None if their bases do not make one."""
        bases = {basis: None for operand in operands for basis in operand.domain.bases}
        real, dist = not np.issubdtype(dtype, np.complexfloating), operands[0].dist
        periodic = [
            basis for basis in bases if type(basis) in (RealFourier if real else ComplexFourier, MirroredFourier)
        ]
        across = next((basis.clone_with(a=basis.a0, b=basis.b0) for basis in bases if type(basis) is Jacobi), None)
        if (
            across is not None
            and across.size > 1
            and all(basis in periodic or _same_grid(basis, across) for basis in bases)
            and all(basis.size > 1 and not (real and basis.size % 2) for basis in periodic)
            and len({basis.coord for basis in [*periodic, across]}) == len(periodic) + 1 <= 3
            and all(operand.dtype == dtype for operand in operands)
        ):
            return cls(dist, [*periodic, across], real)
        return None

    def _place_axes(self) -> dict[int, int]:
        others = iter((0, 1))
        return {self.dist.get_basis_axis(x): 2 if x is self._across else next(others) for x in self.domain.bases}

    def transform_obstacle(self) -> str | None:
        if self.comm.size > 1 and self.domain.bases[-1] is not self._across:
            return "under MPI the Jacobi axis must be the last"
        return super().transform_obstacle()

    def derivative(self, value: Value, place: int, graph: Graph) -> Value:
        if place < 2:
            return super().derivative(value, place, graph)
        return map_profiles(graph, value, self.polynomials.derivative, keeps_constants=False)

    def arranged(self, data: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The axis across the layer need not be Dedalus's last."""
        return data.reshape([shape[axis] for axis in self._order]).transpose(self._inverse_order)

    def basis_across(self, operand: Expression) -> Basis | None:
        return operand.domain.get_basis(self._across.coord)

    def holds(self, operand: Expression) -> bool:
        return all(basis in self.domain.bases or _same_grid(basis, self._across) for basis in operand.domain.bases)

    def _build_axis(self, axis: int, place: int) -> Axis:
        if place < 2:
            return super()._build_axis(axis, place)
        mine = self.dist.grid_layout.slices(self.domain, self.domain.dealias)[axis]
        return JacobiAxis(
            np.arange(self._points),
            np.ones(self._points, bool),
            name=self._across.coord.name,
            grid_size=self._points,
            grid_range=(int(mine.start), int(mine.stop)),
            coefficient_count=self.polynomials.count,
        )


def _same_grid(basis: Basis, across: Basis) -> bool:
    return type(basis) is Jacobi and basis.clone_with(a=across.a, b=across.b) is across
