"""The geometry of a sphere, a disk, an annulus, a shell or a ball, with Dedalus's own matrices for its transforms.

As in a layer, arrays of modes hold the values at the grid's points along the other axes, for each azimuthal wavenumber m.
"""

from __future__ import annotations

import functools
from math import prod

import numpy as np
from dedalus.core.basis import AnnulusBasis, BallBasis, DiskBasis, ShellBasis, SphereBasis

from ...compiler.cpu.harmonics import Harmonics, Spin, TensorTransform
from ...compiler.cpu.spherical import SphericalGrid, SphericalHarmonics, SphericalTensor
from ...compiler.geometry.axes import Axis, JacobiAxis, RealFourierAxis
from ...parallel.ranks import Ranks
from ..symbolic.trees import tensor_shape
from ..types import Basis, Distributor, Expression
from .radial import between_two_radii, radial_transform
from .region import Region, transposing

_KINDS = (SphereBasis, DiskBasis, AnnulusBasis, ShellBasis, BallBasis)


class CurvedDomain(Region):
    """Its first axis is the azimuth. Its last runs through the colatitudes and the radii."""

    def __init__(self, dist: Distributor, basis: Basis) -> None:
        self._basis, self._grid_shape = basis, tuple(map(int, basis.grid_shape(basis.dealias)))
        self._maps = sorted(_surface_of(basis).m_maps(dist), key=lambda entry: entry[0])
        #: This rank's m, in order.
        self.orders = np.array([entry[0] for entry in self._maps], int)
        self._spin = functools.cache(self._new_spin)
        #: The number of this rank's radii in a shell or a ball, and otherwise 1.
        self._radii = prod(dist.grid_layout.local_shape(basis.domain(dist), basis.dealias)[2:])
        super().__init__(dist, [basis], real=True)
        #: That of this rank's coefficients along the first two axes, once it has all of the second.
        self._surface_shape = dist.get_transform_object(1).layout0.local_shape(self.domain, self.domain.dealias)[:2]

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
        if Ranks(self.comm).any(not self._radii):
            return "some ranks of the mesh have no radius"
        return super().transform_obstacle()

    def three_axes(self, data: np.ndarray) -> np.ndarray:
        """Of values on the grid."""
        shape = self.dist.grid_layout.local_shape(self.domain, self.domain.dealias)
        indices = data.shape[: -len(shape)]
        return np.broadcast_to(data, indices + shape).reshape(prod(indices), shape[0], 1, prod(shape[1:]))

    def _place_axes(self) -> dict[int, int]:
        return {0: 0, **dict.fromkeys(range(1, self.dist.dim), 2)}

    def _build_axis(self, axis: int, place: int) -> Axis:
        mine, radii = self.dist.grid_layout.slices(self.domain, self.domain.dealias)[1], self._radii
        if place:
            points, own = self._grid_shape[1] * radii, (int(mine.start) * radii, int(mine.stop) * radii)
            grid = {"name": self.dist.coords[axis].name, "grid_size": points, "grid_range": own}
            return JacobiAxis(np.arange(points), np.ones(points, bool), **grid, coefficient_count=points)
        comm = transposing(self.dist, 0)
        # An m that no rank holds is zero padding.
        carried, highest = np.ones(len(self.orders), bool), int(Ranks(self.comm).max(self.orders.max(initial=0)))
        grid = {
            "name": self.dist.coords[0].name,
            "grid_size": self._grid_shape[0],
            "grid_range": (0, self._grid_shape[0]),
        }
        return RealFourierAxis(self.orders, carried, **grid, spacing=1.0, highest=highest, comm=comm, halved=True)

    def harmonics(
        self, operands: list[Expression], first_slots: list[int], to_modes: bool
    ) -> Harmonics | SphericalHarmonics:
        """The transform of some things that cover the domain, whose modes start at these slots."""
        if isinstance(self._basis, SphereBasis):
            tensors = [SphericalTensor(*_spin_components(x), first) for x, first in zip(operands, first_slots)]
            return SphericalHarmonics(tensors, self._spherical_grid(), to_modes)
        transforms = [self._transform(x, first, to_modes) for x, first in zip(operands, first_slots)]
        return Harmonics(transforms, self.orders, self.shape[2], to_modes)

    def _places(self) -> list[np.ndarray]:
        """For each m, where the real parts of its coefficients lie in a component, from the lowest degree on."""
        numbers = np.arange(prod(self._surface_shape)).reshape(self._surface_shape)
        return [numbers[pair, along][0] for _, _, pair, along in self._maps]

    def _spherical_grid(self) -> SphericalGrid:
        places = np.zeros((len(self.orders), self._basis.Lmax + 1), int)
        for m, row, own in zip(self.orders, places, self._places()):
            row[m:] = own[: len(row[m:])]
        cosines, weights = self._basis.transform_plan(self.dist, self._grid_shape[1], 0)._quadrature
        points = np.arccos(cosines).astype(float), weights.astype(float)
        return SphericalGrid(self.orders, places, self._surface_shape[1], prod(self._surface_shape), *points)

    def _transform(self, operand: Expression, first_slot: int, to_modes: bool) -> TensorTransform:
        (spins, recombination), shape = _spin_components(operand), self._surface_shape
        basis = _surface_of(*operand.domain.bases)
        parts = [self._spin(basis, spin, to_modes) for spin in spins]
        radial = radial_transform(operand, to_modes) if self.dist.dim == 3 else None
        return TensorTransform(parts, recombination, prod(shape), shape[1], first_slot, radial)

    def _new_spin(self, basis: Basis, spin: int, to_modes: bool) -> Spin:
        if spin and isinstance(basis, AnnulusBasis):  # One matrix serves every spin.
            return self._spin(basis, 0, to_modes)
        matrices = self._matrices(basis, spin, to_modes)
        places = np.full((len(self.orders), self._basis.shape[1]), -1)
        for row, own, matrix in zip(places, self._places(), matrices):
            row[: len(matrix)] = own[: len(matrix)]
        # Zernike's polynomials depend only on m + s. The conversion to a derivative's basis also depends on m itself.
        if isinstance(basis, DiskBasis) and (to_modes or not basis.k):
            return Spin(matrices, basis, self.orders + spin, places)
        return Spin(matrices, (basis, spin), self.orders, places)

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


def _spin_components(operand: Expression) -> tuple[list[int], np.ndarray]:
    """Their spins, and the unitary matrix that makes them from the operand's components."""
    basis = _surface_of(*operand.domain.bases)
    factors = basis.spin_recombination_factors(operand.tensorsig)
    factors = [np.eye(size) if x is None else x for x, size in zip(factors, tensor_shape(operand))]
    recombination = functools.reduce(lambda a, b: np.kron(a, b), factors, np.ones((1, 1), complex))
    return [int(spin) for spin in basis.spin_weights(operand.tensorsig).flat], recombination


def _surface_of(basis: Basis) -> Basis:
    """The basis for its first two axes."""
    return basis.sphere_basis if basis.dim == 3 else basis
