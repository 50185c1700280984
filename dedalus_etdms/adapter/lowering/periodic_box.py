"""The geometry of a periodic or mirrored box: which modes and grid points this rank holds."""

from __future__ import annotations

from math import prod

import numpy as np
from dedalus.core.basis import ComplexFourier, RealFourier
from dedalus.core.distributor import Transpose
from dedalus.core.domain import Domain
from dedalus.tools.config import config
from mpi4py import MPI

from ...compiler.geometry.axes import Axis, CosineAxis, RealFourierAxis
from ...compiler.geometry.base import Geometry
from ...compiler.graph.builder import Graph
from ...compiler.graph.values import Value, differentiate
from ..operators.mirror import MirroredFourier, is_odd, walls_of
from ..types import Basis, Distributor, Expression, Field


class PeriodicBox(Geometry):
    """A product of up to three Fourier bases, some of which may be mirrored.

    Arrays of modes always have three axes. A 2D box uses the first and the last, a 1D box the first. A box
    without bases has one mode.
    """

    def __init__(self, dist: Distributor, bases: list[Basis], real: bool) -> None:
        self.dist, self.comm = dist, dist.comm_cart
        self.real = real
        self.domain = Domain(dist, bases)
        #: Maps each of Dedalus's axes that has a basis to one of our three axes.
        self.places = self._place_axes()
        self.axes = [Axis(np.zeros(1, int), np.ones(1, bool))] * 3
        for axis, place in self.places.items():
            self.axes[place] = self._build_axis(axis, place)
        # Dedalus leaves ranks empty along a distributed axis that has no basis.
        local = dist.coeff_layout.local_shape(self.domain, 1)
        if any(size == 0 for axis, size in enumerate(local) if axis not in self.places):
            self.axes[0] = Axis(np.zeros(0, int), np.zeros(0, bool))
        mirrored = [isinstance(basis, MirroredFourier) for basis in self.domain.bases]
        self.walls = sum(1 << place for place, wall in zip(self.places.values(), mirrored) if wall)
        #: Whether the first axis holds only kx ≥ 0. Each mode with kx > 0 then also stands for its conjugate.
        self.halved = real and not self.axes[0].mirrored and bool(bases)
        self.dtype = float if real and all(mirrored) else complex
        #: The components of constant tensors that are taken to stay zero, because the symmetry depends on that.
        self.zero_components: dict[Field, np.ndarray] = {}
        self.planning_flag = "FFTW_" + config["transforms-fftw"]["PLANNING_RIGOR"].upper()

    @classmethod
    def around(cls, operands: list[Expression], dtype: type) -> PeriodicBox | None:
        """The box in which all the operands live, or None if their bases do not make one."""
        bases = list(dict.fromkeys(basis for operand in operands for basis in operand.domain.bases))
        real = not np.issubdtype(dtype, np.complexfloating)
        kind = RealFourier if real else ComplexFourier
        if (
            len(bases) <= 3
            and all(
                type(basis) in (kind, MirroredFourier) and basis.size > 1 and not (real and basis.size % 2)
                for basis in bases
            )
            and len({basis.coord for basis in bases}) == len(bases)
            and all(operand.dtype == dtype for operand in operands)
        ):
            return cls(operands[0].dist, bases, real)
        return None

    def _place_axes(self) -> dict[int, int]:
        places = {0: (), 1: (0,), 2: (0, 2), 3: (0, 1, 2)}[len(self.domain.bases)]
        return dict(zip(map(self.dist.get_basis_axis, self.domain.bases), places))

    def derivative(self, value: Value, place: int, graph: Graph) -> Value:
        return differentiate(value, place)

    def squared_wavenumbers(self) -> np.ndarray:
        """|k|² of each mode."""
        x, y, z = (axis.wavenumbers.astype(float) ** 2 for axis in self.axes)
        return x[:, None, None] + y[:, None] + z

    def parity(self, operand: Expression, index: tuple[int, ...]) -> int:
        """The parity that a component has if the operand continues beyond the walls as its mirror image."""
        odd = [basis for basis in walls_of(operand) if is_odd(operand, index, basis)]
        return sum(1 << self.places[self.dist.get_basis_axis(basis)] for basis in odd)

    def holds(self, operand: Expression) -> bool:
        return all(basis in self.domain.bases for basis in operand.domain.bases)

    def transform_obstacle(self) -> str | None:
        """Why this box cannot use the compiled transforms, if it cannot."""
        if any(scale < 1 for scale in self.domain.dealias):
            return "a dealias factor is below 1"
        if self.dist.comm.size > 1 and len(self.places) < self.dist.dim:
            return "a coordinate has no basis, which MPI runs need"
        return None

    def three_axes(self, data: np.ndarray) -> np.ndarray:
        """A view of a field's local data, indexed by component and our three axes."""
        rank = data.ndim - self.dist.dim
        shape = [1, 1, 1]
        for axis, place in self.places.items():
            shape[place] = data.shape[rank + axis]
        if not data.size and 0 not in shape:
            shape[0] = 0
        # Dedalus's axes may be in another order than ours.
        order = [*self.places.values()]
        order = [0, 1, 2] if order == sorted(order) else [*order, *{0, 1, 2}.difference(order)]
        in_order = data.reshape(prod(data.shape[:rank]), *(shape[place] for place in order))
        return in_order.transpose(0, *(1 + order.index(place) for place in range(3)))

    def _build_axis(self, axis: int, place: int) -> Axis:
        basis, dealias = self.domain.full_bases[axis], self.domain.dealias
        indices = basis.native_wavenumbers[self.dist.coeff_layout.local_elements(self.domain, 1)[axis]]
        highest = (basis.size - 1) // 2
        carried = abs(indices) <= highest
        mirrored = isinstance(basis, MirroredFourier)
        if self.real or mirrored:
            indices, carried = indices[::2], carried[::2]
        points = self.dist.grid_layout.slices(self.domain, dealias)[axis]
        stride = 2 if mirrored else 1
        kind = CosineAxis if mirrored else RealFourierAxis if self.real else Axis
        built = kind(
            indices,
            carried,
            name=basis.coord.name,
            spacing=1 / basis.COV.stretch,
            highest=highest,
            grid_size=int(basis.grid_shape((dealias[axis],))[0]) // stride,
            grid_range=(-(-int(points.start) // stride), -(-int(points.stop) // stride)),
            comm=transposing(self.dist, axis),
            points=slice(points.start % stride, None, stride),
            halved=self.real and not mirrored,
        )
        return built.with_both_signs() if any(earlier.halved for earlier in self.axes) else built


def transposing(dist: Distributor, axis: int) -> MPI.Intracomm | None:
    """The ranks that divide the coefficients along this axis, and the grid points along the next, if any do."""
    return next((path.comm_sub for path in dist.paths if isinstance(path, Transpose) and path.axis == axis), None)
