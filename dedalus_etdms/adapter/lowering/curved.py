"""The geometry of a sphere, a disk, an annulus, a shell or a ball, with Dedalus's own matrices for its transforms.

As in a layer, arrays of modes hold the values at the grid's points along the other axes, for each azimuthal wavenumber m.
"""

from __future__ import annotations

import functools
from math import prod

import numpy as np
from dedalus.core.basis import AnnulusBasis, BallBasis, DiskBasis, ShellBasis, SphereBasis
from dedalus.core.distributor import Transpose

from ...compiler.cpu.harmonics import Spin, Stack, TensorTransform
from ...compiler.geometry.axes import Axis, JacobiAxis, RealFourierAxis
from ...parallel.ranks import Ranks
from ..symbolic.trees import tensor_shape
from ..types import Basis, Distributor, Expression
from .periodic_box import PeriodicBox
from .radial import between_two_radii, radial_transform

_KINDS = (SphereBasis, DiskBasis, AnnulusBasis, ShellBasis, BallBasis)


class CurvedDomain(PeriodicBox):
    """Its first axis is the azimuth. Its last runs through the colatitudes and the radii."""

    def __init__(self, dist: Distributor, basis: Basis) -> None:
        self._basis, self._grid_shape = basis, tuple(map(int, basis.grid_shape(basis.dealias)))
        self._maps = sorted(_surface_of(basis).m_maps(dist), key=lambda entry: entry[0])
        #: This rank's m, in order.
        self.orders = np.array([entry[0] for entry in self._maps], int)
        self._spin, self._stack = functools.cache(self._new_spin), functools.cache(self._new_stack)
        super().__init__(dist, [basis], real=True)
        # The matrices of a sphere are large, so one stack serves the spins s and −s, in both directions.
        self._shares = isinstance(basis, SphereBasis)
        #: The quadrature's, where the matrices for the way back lack them.
        self.weights = np.ones(prod(self._grid_shape[1:]))
        if self._shares:
            self.weights = basis.transform_plan(dist, self._grid_shape[1], 0)._quadrature[1].astype(float)

    @classmethod
    def around(cls, operands: list[Expression], dtype: type) -> CurvedDomain | None:
        """The domain in which the operands live, if they are real and it has all of their axes."""
        dist = operands[0].dist
        bases = [x for operand in operands for x in operand.domain.bases if type(x) in _KINDS and x.dim == dist.dim]
        if (bases := [x for x in bases if min(x.shape) > 2]) and dtype == np.float64:
            domain = cls(dist, bases[0])
            return domain if all(map(domain._is_alike, bases)) else None
        return None

    def _is_alike(self, basis: Basis) -> bool:
        own = self._basis
        return type(basis) is type(own) and (tuple(basis.shape), basis.dealias) == (tuple(own.shape), own.dealias)

    def is_covered_by(self, operand: Expression) -> bool:
        """Whether it has a basis for the whole domain, and not only for an edge or a radius."""
        return len(operand.domain.bases) == 1 and self._is_alike(operand.domain.bases[0])

    def holds(self, operand: Expression) -> bool:
        return True

    def transform_obstacle(self) -> str | None:
        if len(self.dist.mesh) > 1:
            return "the mesh of ranks has two dimensions"
        return "a dealias factor is below 1" if min(self.domain.dealias) < 1 else None

    def three_axes(self, data: np.ndarray) -> np.ndarray:
        """Of values on the grid."""
        shape = self.dist.grid_layout.local_shape(self.domain, self.domain.dealias)
        indices = data.shape[: -len(shape)]
        return np.broadcast_to(data, indices + shape).reshape(prod(indices), shape[0], 1, prod(shape[1:]))

    def _place_axes(self) -> dict[int, int]:
        return {0: 0, **dict.fromkeys(range(1, self.dist.dim), 2)}

    def _build_axis(self, axis: int, place: int) -> Axis:
        mine, radii = self.dist.grid_layout.slices(self.domain, self.domain.dealias)[1], prod(self._grid_shape[2:])
        if place:
            points, own = self._grid_shape[1] * radii, (int(mine.start) * radii, int(mine.stop) * radii)
            grid = {"name": self.dist.coords[axis].name, "grid_size": points, "grid_range": own}
            return JacobiAxis(np.arange(points), np.ones(points, bool), **grid, coefficient_count=points)
        comm = next((path.comm_sub for path in self.dist.paths if isinstance(path, Transpose)), None)
        # An m that no rank holds is zero padding.
        carried, highest = np.ones(len(self.orders), bool), int(Ranks(self.comm).max(self.orders.max(initial=0)))
        grid = {
            "name": self.dist.coords[0].name,
            "grid_size": self._grid_shape[0],
            "grid_range": (0, self._grid_shape[0]),
        }
        return RealFourierAxis(self.orders, carried, **grid, spacing=1.0, highest=highest, comm=comm, halved=True)

    def transform_of(self, operand: Expression, first_slot: int, to_modes: bool) -> TensorTransform:
        """Of something that covers the domain."""
        basis, shape = _surface_of(*operand.domain.bases), self.dist.coeff_layout.local_shape(operand.domain, 1)
        spins = [self._spin(basis, int(s), to_modes) for s in basis.spin_weights(operand.tensorsig).flat]
        factors = basis.spin_recombination_factors(operand.tensorsig)
        factors = [np.eye(size) if x is None else x for x, size in zip(factors, tensor_shape(operand))]
        radial = radial_transform(operand, to_modes) if len(shape) == 3 else None
        recombination = functools.reduce(lambda a, b: np.kron(a, b), factors, np.ones((1, 1), complex))
        return TensorTransform(spins, recombination, prod(shape[:2]), shape[1], first_slot, radial)

    def _new_spin(self, basis: Basis, spin: int, to_modes: bool) -> Spin:
        shape = self.dist.coeff_layout.local_shape(self.domain, 1)[:2]
        numbers, matrices = np.arange(prod(shape)).reshape(shape), self._matrices(basis, spin, True)
        places = np.full((len(self.orders), self._basis.shape[1]), -1)
        signs, mirrored = np.ones(places.shape, int), self._shares and spin < 0
        for row, (_, _, pair, along), matrix in zip(places, self._maps, matrices):
            row[: len(matrix)] = numbers[pair, along][0][: len(matrix)]
        for row, own, image in zip(signs, matrices, self._matrices(basis, -spin, True) if mirrored else ()):
            row[: len(own)] = np.sign(np.einsum("ij,ij->i", own, image[:, ::-1]))
        shared = abs(spin) if self._shares else 0 if isinstance(basis, AnnulusBasis) else spin
        return Spin(self._stack(basis, shared, to_modes or self._shares), places, signs, mirrored)

    def _new_stack(self, basis: Basis, spin: int, to_modes: bool) -> Stack:
        return Stack(self._matrices(basis, spin, to_modes), self._grid_shape[1])

    def _matrices(self, basis: Basis, spin: int, to_modes: bool) -> list[np.ndarray]:
        """For each m, indexed by coefficient and point."""
        points, none = self._grid_shape[1], np.zeros((0, self._grid_shape[1]))
        if isinstance(basis, AnnulusBasis):
            return [between_two_radii(self.dist, basis, points, to_modes)] * len(self.orders)
        if isinstance(basis, SphereBasis):
            plan, highest = basis.transform_plan(self.dist, points, spin), basis.Lmax
            matrices = plan._backward_SWSH_matrices if to_modes else plan._forward_SWSH_matrices
        else:
            halfway = self.dist.get_transform_object(1).layout1.local_shape(self.domain, self.domain.dealias)
            plan, highest = basis.transform_plan(self.dist, tuple(halfway), 1, spin), 2 * basis.Nmax
            matrices = plan._backward_matrices if to_modes else plan._forward_matrices
        return [none if m > highest else matrices[m].T if to_modes else matrices[m] for m in self.orders]


def _surface_of(basis: Basis) -> Basis:
    """The basis for its first two axes."""
    return basis.sphere_basis if basis.dim == 3 else basis
