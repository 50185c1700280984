"""The geometry of a periodic or mirrored box: which modes and grid points this rank holds."""

from __future__ import annotations

from math import prod

import numpy as np
from dedalus.core.basis import ComplexFourier, RealFourier

from ...compiler.geometry.axes import Axis, CosineAxis, RealFourierAxis
from ..operators.mirror import MirroredFourier
from ..types import Expression
from .region import Region, transposing


class PeriodicBox(Region):
    """A product of up to three Fourier bases, some of which may be mirrored.

    Of the three axes a 2D box uses the first and the last, and a 1D box the first. A box without bases has one mode.
    """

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

    def squared_wavenumbers(self) -> np.ndarray:
        """|k|² of each mode."""
        x, y, z = (axis.wavenumbers.astype(float) ** 2 for axis in self.axes)
        return x[:, None, None] + y[:, None] + z

    def holds(self, operand: Expression) -> bool:
        return all(basis in self.domain.bases for basis in operand.domain.bases)

    def transform_obstacle(self) -> str | None:
        if self.dist.comm.size > 1 and len(self.places) < self.dist.dim:
            return "a coordinate has no basis, which MPI runs need"
        return super().transform_obstacle()

    def three_axes(self, data: np.ndarray) -> np.ndarray:
        """A view, of values or of coefficients."""
        rank = data.ndim - self.dist.dim
        shape = [1, 1, 1]
        for axis, place in self.places.items():
            shape[place] = data.shape[rank + axis]
        if not data.size and 0 not in shape:
            shape[0] = 0
        return self.arranged(data, (prod(data.shape[:rank]), *shape))

    def arranged(self, data: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """As `three_axes`, but faster, for a caller that knows the shape of the result."""
        return data.reshape(shape)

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
